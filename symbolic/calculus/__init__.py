"""Derivatives, kinks and bounds of expressions."""
