"""Algebraic multigrid: its set-up, over the sparse kernels, and its cycle."""
