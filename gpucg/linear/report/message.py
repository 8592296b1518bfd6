"""The sentence that says how a solve has ended, and after a failure what to try."""

import math
from typing import NamedTuple

import numpy as np

from gpucg import display
from gpucg.backends.storage import FLOAT32, DType, HostArray, real_dtype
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
    if status.size == 1:
        subject, steps, largest = "Converged in", iterations.item(), norm.item()
    else:
        subject = f"All {status.size} systems converged within"
        steps, largest = iterations.max(initial=0), norm.max(initial=0)
    return f"{subject} {display.counted(steps, 'iteration')}; the residual norm is at most {largest:.2e}."
