"""Difference formulas and boundary rows, derived by SymPy."""
