"""The tuned CPU kernels: Numba loops, run by a pool of threads."""
