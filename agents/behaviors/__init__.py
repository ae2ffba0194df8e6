"""How a player turns what it observes into an action."""
