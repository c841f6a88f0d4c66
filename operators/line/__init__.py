"""The arrays and rows of a linear problem on one axis, for the compiled θ-march."""
