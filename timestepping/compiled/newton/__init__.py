"""The θ-method with Newton's method on one axis, in one compiled loop."""
