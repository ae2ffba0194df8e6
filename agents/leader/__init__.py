"""The actor of a leader, who solves its problem subject to the followers' equilibrium."""
