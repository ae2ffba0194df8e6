"""Behaviours: the rules by which a player turns an observation into an action."""
