"""Kernels that are written once, for one row or one small problem, and compiled for both the CPU and CUDA."""
