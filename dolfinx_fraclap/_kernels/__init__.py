"""Numerical kernels over plain arrays. Nothing here knows of DOLFINx, PETSc or MPI."""
