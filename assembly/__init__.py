"""Grids, and the step from a problem and a grid to a system."""
