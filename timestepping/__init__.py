"""Time grids and schemes. Knows no PDE."""
