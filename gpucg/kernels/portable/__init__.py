"""The reference kernels, on the array API."""
