"""The result of a minimisation, and its message."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucg import display
from gpucg.backends.storage import Array, HostArray
from gpucg.status import Status

_ADVICE = {
    Status.MAX_ITERATIONS: "Raise maxiter, rescale the variables, or try method='lbfgs'.",
    Status.STAGNATED: "Rounding errors hide any progress: loosen gtol, pass jac, or use double precision.",
    Status.NON_FINITE: "f, its gradient or x0 is NaN or infinite at the start; choose another x0.",
    Status.LINE_SEARCH_FAILED: (
        "No acceptable step exists even along the gradient: f may be noisy or not smooth here, or gtol may "
        "be below what rounding allows."
    ),
    Status.UNBOUNDED: "f keeps falling, so it seems to have no minimum; check its sign.",
    Status.STOPPED: "The callback raised StopIteration.",
}
_MISMATCH = "f rises where its gradient says that it falls: the gradient seems not to match f."


@dataclass(frozen=True, repr=False, eq=False)
class MinimizeResult(display.Presentable):
    """What `minimize` returns. With ``batched=True``, each NumPy field has one entry for each problem.

    Attributes
    ----------
    x, grad : array
        The minimiser, or after a failure the lowest point seen, and its gradient; both like `x0`.
    fun : NumPy scalar or ndarray
        f at `x`.
    converged : bool
        Whether every problem converged.
    status : ndarray of int
        Values of `Status`.
    iterations : ndarray of int
        The steps that were accepted.
    evaluations : ndarray of int
        The calls of `fun`, those for finite differences included.
    message : str
        What happened, in words, and after a failure what to try.
    history, fun_history : ndarray or None
        With ``history=True``, entry i is ‖g‖∞, or f, after i iterations.
    backend : str
        The device and the kernels that ran, such as ``"cuda/tuned"``.

    Examples
    --------
    >>> import gpucg
    >>> result = gpucg.minimize(lambda x: (x[0] - 3) ** 2, [0.0])
    >>> result.converged, result.x.round(6)
    (True, array([3.]))
    """

    x: Array
    fun: Any
    grad: Array
    converged: bool
    status: HostArray
    iterations: HostArray
    evaluations: HostArray
    message: str
    history: HostArray | None = None
    fun_history: HostArray | None = None
    backend: str = "unknown"  # Results that earlier releases pickled have none.

    def _facts(self) -> dict[str, Any]:
        return {
            "fun": display.span(self.fun, ".6g"),
            "iterations": display.span(self.iterations, "d"),
            "evaluations": display.span(self.evaluations, "d"),
            "backend": self.backend,
        }

    def _curves(self) -> tuple[HostArray | None, str]:
        return self.history, "gradient norm ‖g‖∞"


def describe(
    status: HostArray,
    iterations: HostArray,
    value: HostArray,
    norm: HostArray,
    gtol: HostArray,
    mismatch: HostArray,
    spent: HostArray,
    has_xtol: bool,
) -> str:
    def explain(index: tuple[int, ...]) -> str:
        code = Status(status[index])
        advice = _MISMATCH if code == Status.LINE_SEARCH_FAILED and mismatch[index] else _ADVICE[code]
        if code == Status.MAX_ITERATIONS and spent[index]:
            advice = "It has reached max_evaluations; raise that limit."
        return (
            f"after {display.counted(iterations[index], 'iteration')} f is {value[index]:.6g} and the "
            f"gradient norm is {norm[index]:.2e} against a gtol of {gtol[index]:.2e}. {advice}"
        )

    if (status == Status.CONVERGED).all():
        count = display.counted(iterations.max(initial=0), "iteration")
        worst = np.max(norm, initial=0)
        subject = "Converged in" if status.size == 1 else f"All {status.size} problems converged within"
        reason = ""
        if (norm > gtol).any():
            reason = (
                ", but the last step was below xtol" if has_xtol else ", and no further progress is possible"
            )
        return f"{subject} {count}; the gradient norm is at most {worst:.2e}{reason}."
    return display.describe_failures(status, "problem", explain)
