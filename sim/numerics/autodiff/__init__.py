"""Automatic differentiation of formulas stored as sparse matrices between layers of nonlinear operations.

`expression` builds formulas, `graph` compiles them, `derivatives` differentiates them and `kernel` evaluates
them. `symbolic` offers the same operations for these formulas and for CasADi's.
"""
