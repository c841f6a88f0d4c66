"""Where nodes and dates go, and where infinity is cut."""
