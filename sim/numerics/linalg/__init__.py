"""Sparse linear algebra: storage, scaling and factorizations."""
