"""What a linear solve gives its user: the result, and the state for a callback."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpucg import display
from gpucg.backends.storage import Array, HostArray


class Decision(NamedTuple):
    """One look that "auto" has taken. The costs are modelled seconds."""

    iteration: int | None  # None in a Solver's rehearsal.
    preconditioner: str
    columns: int
    digits_left: float
    steps_left: float
    spent: float
    going_on: float
    quotes: tuple[
        tuple[str, float, float | None], ...
    ]  # Each rung's least cost, and if asked, its expected one.
    outcome: str

    def __str__(self) -> str:
        when = (
            "While building ahead"
            if self.iteration is None
            else f"After {display.counted(self.iteration, 'iteration')}"
        )
        seen = f"{display.counted(self.columns, 'column')} had {self.digits_left:.1f} digits to go"
        going_on = f"{self.steps_left:.0f} more steps" if self.steps_left else "a trial"
        lines = [
            f"{when} with {self.preconditioner}, {seen}. It {self.outcome}.",
            f"  {self.preconditioner}: {self.going_on:.2g} s for {going_on}, after {self.spent:.2g} s spent",
        ]
        for name, least, expected in self.quotes:
            lines.append(
                f"  {name}: at least {least:.2g} s" if expected is None else f"  {name}: {expected:.2g} s"
            )
        return "\n".join(lines)


def _no_seconds() -> dict[str, float]:
    return dict.fromkeys(("compile", "set-up", "iterate"), math.nan)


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
    seconds : dict
        The wall times of ``"compile"``, ``"set-up"`` and ``"iterate"`` in this call. Compiling includes
        loading from the cache. A Solver's own set-up is not in any solve's.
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
    seconds: dict[str, float] = field(default_factory=_no_seconds)
    _decisions: tuple[Decision, ...] = ()
    _remarks: tuple[str, ...] = ()
    _marks: display.Marks | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Results that earlier releases pickled have no `seconds`."""
        vars(self).update({"seconds": _no_seconds()} | state)

    def explain(self) -> str:
        """Say what ``M="auto"`` chose, what it had seen each time, and the costs that it compared.

        The costs are modelled, not measured. For a function that took many steps, it suggests an M.

        Returns
        -------
        str

        Examples
        --------
        >>> import gpucg, numpy as np
        >>> text = gpucg.solve(gpucg.gallery.poisson(5000), np.ones(5000)).explain()
        >>> "took cholesky" in text
        True
        """
        lines = [*map(str, self._decisions), *self._remarks]
        if self._decisions:
            lines.append("These costs are modelled, so the same call always chooses alike.")
        if not math.isnan(self.seconds["iterate"]):
            lines.append(f"The wall times were: {self._times()}.")
        return "\n".join(lines) or "Nothing was recorded about this solve."

    def _times(self) -> str:
        return ", ".join(f"{phase} {seconds:.2g} s" for phase, seconds in self.seconds.items())

    def _details(self) -> dict[str, str]:
        return {"explanation": self.explain()}

    def _facts(self) -> dict[str, Any]:
        return {
            "iterations": display.span(self.iterations, "d"),
            "residual_norm": display.span(self.residual_norm, ".1e"),
            "preconditioner": self.preconditioner,
            "backend": self.backend,
        }

    def _curves(self) -> tuple[HostArray | None, str]:
        return self.history, "residual norm ‖b − Ax‖"

    def _plot_marks(self) -> display.Marks | None:
        return self._marks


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
