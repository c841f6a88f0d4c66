"""Tangent systems, and the transposes of assembly."""
