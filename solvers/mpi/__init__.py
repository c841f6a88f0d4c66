"""Solves and exchanges among the ranks of an MPI run."""
