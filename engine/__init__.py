"""One run on one grid, for any number of members or ranks, and reading it."""
