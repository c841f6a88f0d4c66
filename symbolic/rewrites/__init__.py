"""Rewrites that make one `Problem` from another."""
