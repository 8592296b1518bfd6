"""Loops over the graph of a matrix, for ordering a Cholesky factor on the host.

They allocate nothing and work on flat arrays of integers, so Numba can compile them and Python can run them.
A graph is `starts` and `neighbours`, as in CSR. It is symmetric, and a node may be its own neighbour.
"""
