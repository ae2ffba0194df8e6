"""The actor of a player who solves its own optimization problem."""
