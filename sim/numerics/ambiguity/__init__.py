"""Ambiguity sets of distributions, and steps toward their worst cases."""
