"""Banded operators from the coefficients of one linear equation."""
