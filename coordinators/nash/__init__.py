"""The methods and the certificate of Nash games."""
