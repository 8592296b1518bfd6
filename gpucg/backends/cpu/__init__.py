"""The tuned CPU kernels: Numba loops, run by a team of threads."""
