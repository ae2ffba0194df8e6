"""The agent of a player who solves its own optimization problem. `sim.tracing` defines the terms.

`agent` dispatches the requests. `derivatives` evaluates the KKT conditions, `subproblem` computes best
responses, and `deviation` and `block_deviation` supply the player's part of a certificate. For a player
with complementarity conditions in place of a problem, `complements` does that.

A *context* is the parameters of a member's problem: the template's `rest`, then its `data`. A `member` is a
row's index in the agent's table.
"""
