"""Seeded families of problems with known solutions, for checking `tol`."""
