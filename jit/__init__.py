"""Compiling, caching and threading kernels: the only folder that knows Numba's internals."""
