"""The clearing of power markets."""
