"""The methods and the certificate of leader-follower games."""
