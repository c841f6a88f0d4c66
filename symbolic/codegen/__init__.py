"""Turning expressions into NumPy functions and tapes."""
