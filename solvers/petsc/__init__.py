"""PETSc as a backend and as a nonlinear solver."""
