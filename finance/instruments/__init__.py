"""Contracts, models and market curves."""
