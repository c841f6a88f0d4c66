"""The error of a solution: what nested grids show, and what they all share."""
