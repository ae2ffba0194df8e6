"""Mathematical programs with complementarity constraints: a leader's problem, and the followers' reaction."""
