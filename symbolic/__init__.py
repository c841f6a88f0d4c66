"""Equations, conditions, stencils and changes of variable: the only layer that does algebra."""
