"""Structured operators, their compiled kernels and the semidiscrete system."""
