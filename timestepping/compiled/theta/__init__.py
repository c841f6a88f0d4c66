"""The θ-method for a linear equation on one axis, compiled for many members at once."""
