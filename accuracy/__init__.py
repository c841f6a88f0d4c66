"""Refining to a tolerance, and the error estimate."""
