"""Games, formulas and results as plain data."""
