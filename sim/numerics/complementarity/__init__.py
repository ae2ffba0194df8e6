"""Solvers for complementarity problems, and the linear algebra of their steps."""
