"""Transparent ends."""
