"""The Numba source. It is imported only when something must be compiled."""
