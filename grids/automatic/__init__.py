"""Placing nodes and cutting infinite ends, where the user leaves that open."""
