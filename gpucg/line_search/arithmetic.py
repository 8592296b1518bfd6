"""Scalar arithmetic that gives the same bits in Python and in Numba, and never raises.

The constants are NumPy's numbers, which divide by zero without an exception.
"""

import math

import numpy as np

ZERO = np.float64(0)
ONE = np.float64(1)
INFINITY = np.float64(np.inf)
NAN = np.float64(np.nan)


def root(value: float) -> float:
    return ONE * math.sqrt(value) if value >= 0 else NAN


def larger(a: float, b: float) -> float:
    """If either is NaN, this gives `a`."""
    return b if b > a else a


def lesser(a: float, b: float) -> float:
    """If either is NaN, this gives `a`."""
    return b if b < a else a
