"""Derivatives of a result with respect to parameters: from the KKT system, or else by finite differences."""
