"""Drop-in replacements with SciPy's signatures and return values."""

from gpucg.compat.linear import cg
from gpucg.compat.nonlinear import minimize

__all__ = ["cg", "minimize"]
