"""Equilibria of games that are given as tables of payoffs."""
