"""Polynomials, their moment relaxations, and the semidefinite programs that these come to."""
