"""Where arrays live, and the kernels that work on them."""
