"""The sparse kernels of a set-up, written once for one row, and compiled for both the CPU and CUDA."""
