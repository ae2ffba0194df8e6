"""Solvers for complementarity problems and fixed points, and the linear algebra of their steps."""
