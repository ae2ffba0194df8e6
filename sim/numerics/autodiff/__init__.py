"""Formulas as sparse matrices between layers of nonlinear operations, and their exact derivatives."""
