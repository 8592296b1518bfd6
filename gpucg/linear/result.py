"""What a linear solve gives its user: the result, and the state for a callback."""

from dataclasses import dataclass
from typing import Any

from gpucg import display
from gpucg.backends.storage import Array, HostArray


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


@dataclass(frozen=True)
class SolveState:
    """What a callback of `solve` receives.

    Attributes
    ----------
    iteration : int
        The iterations so far, of the system that has taken the most.
    x : array
        The present iterate, shaped like the answer. It is a copy, which the callback may keep.
    residual_norm : ndarray of float
        The recurrence's own ‖r‖₂ for each system. Only the final one is recomputed from x.
    """

    iteration: int
    x: Array
    residual_norm: HostArray
