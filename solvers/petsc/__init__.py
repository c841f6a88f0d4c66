"""PETSc as a backend, on one process or across MPI ranks."""
