"""Batched conjugate gradients, linear and nonlinear, on CPUs and NVIDIA GPUs."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from gpucg import line_search, preconditioners
from gpucg.backends.choice import get_backend
from gpucg.backends.stack import SparseStack
from gpucg.fitting.linear import lstsq
from gpucg.fitting.nonlinear import least_squares
from gpucg.linear.conjugate_directions import conjugate_basis, conjugate_directions
from gpucg.linear.determinants import estimate_logdet, logdet
from gpucg.linear.result import SolveResult
from gpucg.linear.solver import Solver, solve
from gpucg.nonlinear.minimize import minimize
from gpucg.nonlinear.result import MinimizeResult
from gpucg.status import ConvergenceError, ConvergenceWarning, Status

if TYPE_CHECKING:
    from gpucg import compat, distributed, gallery, io

__version__ = "0.3.0"
__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "MinimizeResult",
    "SolveResult",
    "Solver",
    "SparseStack",
    "Status",
    "compat",
    "conjugate_basis",
    "conjugate_directions",
    "distributed",
    "estimate_logdet",
    "gallery",
    "get_backend",
    "io",
    "least_squares",
    "line_search",
    "logdet",
    "lstsq",
    "minimize",
    "preconditioners",
    "solve",
]

# Pickles of the callbacks' states may name these modules.
sys.modules["gpucg.linear.watcher"] = sys.modules["gpucg.linear.monitor"] = sys.modules["gpucg.linear.result"]
sys.modules["gpucg.nonlinear.watcher"] = sys.modules["gpucg.nonlinear.monitor"]


def __getattr__(name: str) -> Any:
    # These import SciPy, which takes longer than all the rest.
    if name in ("compat", "distributed", "gallery", "io"):
        return importlib.import_module(f"gpucg.{name}")
    raise AttributeError(f"module 'gpucg' has no attribute {name!r}")
