"""Polynomials, their moment (Lasserre) relaxations, and the resulting semidefinite programs."""
