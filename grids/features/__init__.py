"""Finding the kinks, jumps and small scales that a grid must resolve."""
