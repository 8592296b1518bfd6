"""CuPy on NVIDIA GPUs. Importing these modules does not import CuPy."""
