"""Sparse linear algebra: storage, scaling, factorizations and a test for semidefiniteness."""
