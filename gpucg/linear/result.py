"""The result of a linear solve, and its message."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpucg import display
from gpucg.backends.storage import FLOAT32, Array, DType, HostArray, real_dtype
from gpucg.status import Status

_LOOSEST_ADVICE = 0.05  # No larger rtol is advised.
_ADVICE = {
    Status.MAX_ITERATIONS: "Raise maxiter, or use a stronger preconditioner M.",
    Status.NOT_POSITIVE_DEFINITE: (
        "A direction had p'Ap <= 0, so A is indefinite or singular. If it is singular, pass nullspace=; "
        "if indefinite, use MINRES."
    ),
    Status.INDEFINITE_PRECONDITIONER: "A residual had r'Mr <= 0: pass a positive definite M, or M=None.",
    Status.NON_FINITE: (
        "Look for NaN or infinity in A, b, x0 and M, for a solution too large for the dtype, or for a b that "
        "underflows in it."
    ),
    Status.STOPPED: "The callback raised StopIteration.",
}


@dataclass(frozen=True, repr=False, eq=False)
class SolveResult(display.Presentable):
    """What `solve` returns. Every array but `x` is a NumPy array with one entry for each system.

    Attributes
    ----------
    x : array
        The solution, in the library and on the device of `b`.
    converged : bool
        Whether every system met its tolerance.
    status : ndarray of int
        Values of `Status`.
    iterations : ndarray of int
        The steps that each system took, over all its preconditioners.
    residual_norm : ndarray of float
        ‖b − A x‖₂, recomputed from `x`.
    message : str
        What happened, in words, and after a failure what to try.
    backend : str
        The device and the kernels that ran, such as ``"cuda/tuned"``.
    preconditioner : str
        The one that was used, which is how ``M="auto"`` tells its choice.
    method, precision : str
        What ran. After a hand-over both are named, as in ``"pipelined, then cg"`` or ``"mixed, then full"``.
    history : ndarray or None
        With ``history=True``, ``history[i]`` holds the residual norms after i iterations.
    eigenvalue_estimates : ndarray or None
        With ``history=True`` and plain CG: the smallest and the largest eigenvalue of M A that each system
        has seen, along the first axis. NaN for a system that took no step.
    condition_estimate : ndarray or None
        Their ratio, a lower bound on the condition number of M A.
    error_estimate : ndarray or None
        An estimate, usually from above, of the A-norm of the error in `x`.

    Examples
    --------
    >>> import gpucg
    >>> result = gpucg.solve([[1.0, 0], [0, 4]], [1, 1], M=None, history=True)
    >>> result.x, float(result.condition_estimate.round(6))
    (array([1.  , 0.25]), 4.0)
    """

    x: Array
    converged: bool
    status: HostArray
    iterations: HostArray
    residual_norm: HostArray
    message: str
    backend: str
    preconditioner: str = "none"
    history: HostArray | None = None
    eigenvalue_estimates: HostArray | None = None
    condition_estimate: HostArray | None = None
    error_estimate: HostArray | None = None
    method: str | None = None
    precision: str | None = None

    def _facts(self) -> dict[str, Any]:
        return {
            "iterations": display.span(self.iterations, "d"),
            "residual_norm": display.span(self.residual_norm, ".1e"),
            "preconditioner": self.preconditioner,
            "backend": self.backend,
        }

    def _curves(self) -> tuple[HostArray | None, str]:
        return self.history, "residual norm ‖b − Ax‖"


class Figures(NamedTuple):
    """Each array has the shape of the systems."""

    status: HostArray
    iterations: HostArray
    norm: HostArray
    tolerance: HostArray
    b_norm: HostArray


def _after_stagnation(norm: float, tolerance: float, b_norm: float, dtype: DType, rtol: float) -> str:
    """A tolerance that can be met, unless it would be met by an x that is of no use."""
    is_single = real_dtype(dtype) == FLOAT32
    reachable = 10 * norm  # Another run takes another path, so leave it room.
    share = reachable / b_norm if b_norm else math.inf
    if rtol and tolerance:
        share = max(share, rtol * reachable / tolerance)
    if not share < _LOOSEST_ADVICE:
        remedy = "Solve in double precision" if is_single else "Rescale or regularise the problem"
        return (
            "Rounding errors in A x are too large for any useful tolerance to be confirmed, "
            f"so A is singular or too ill-conditioned for {dtype}. {remedy}."
        )
    looser = f"rtol={share:.0e}" if rtol and tolerance else f"atol={reachable:.0e}"
    ending = ", or solve in double precision." if is_single else "."
    return f"Rounding errors bar a smaller residual: pass {looser}{ending}"


def describe(figures: Figures, dtype: DType, rtol: float, diagnoses: HostArray | None = None) -> str:
    status, iterations, norm, tolerance, b_norm = figures

    def explain(index: tuple[int, ...]) -> str:
        if status[index] == Status.STAGNATED:
            advice = _after_stagnation(norm[index], tolerance[index], b_norm[index], dtype, rtol)
        else:
            advice = _ADVICE[Status(status[index])]
        if diagnoses is not None and diagnoses[index]:
            advice = diagnoses[index].format(advice=advice)
        return (
            f"after {display.counted(iterations[index], 'iteration')} the residual norm is {norm[index]:.2e} "
            f"against a tolerance of {tolerance[index]:.2e}. {advice}"
        )

    if np.count_nonzero(status):
        return display.describe_failures(status, "system", explain)
    subject = "Converged in" if status.size == 1 else f"All {status.size} systems converged within"
    steps = display.counted(max(iterations.flat, default=0), "iteration")
    return f"{subject} {steps}; the residual norm is at most {max(norm.flat, default=0):.2e}."
