"""Jump integrals along one axis."""
