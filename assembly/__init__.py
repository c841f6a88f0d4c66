"""From a problem and a grid to a system."""
