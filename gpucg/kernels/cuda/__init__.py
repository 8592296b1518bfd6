"""The fused CUDA kernels. Importing these modules does not import CuPy."""
