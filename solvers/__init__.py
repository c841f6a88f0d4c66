"""Linear and complementarity solvers."""
