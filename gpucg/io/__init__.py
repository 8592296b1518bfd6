"""Reading matrices and right-hand sides as people really save them, and writing solutions."""

from gpucg.io.reading import read_matrix

__all__ = ["read_matrix"]
