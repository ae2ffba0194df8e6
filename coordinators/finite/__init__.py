"""Equilibria and min-max payoffs of finite games."""
