"""Wolfe's conditions, weak and strong."""

from dataclasses import dataclass

from gpucg.line_search.base import LineSearch, Verdict
from gpucg.line_search.bracket import Bracket, Constants, decreases


def judge_weakly(line: Bracket, constants: Constants) -> Verdict:
    falls = decreases(line, constants.c1)
    is_flat = line.trial.slope >= constants.c2 * line.origin.slope
    return Verdict(falls and is_flat, not falls or line.trial.slope > 0)


def judge_strongly(line: Bracket, constants: Constants) -> Verdict:
    falls = decreases(line, constants.c1)
    is_flat = abs(line.trial.slope) <= -constants.c2 * line.origin.slope
    return Verdict(falls and is_flat, not falls or line.trial.slope > 0)


@dataclass(frozen=True)
class Wolfe(LineSearch):
    """Find a step with φ(α) ≤ φ(0) + c1 α φ′(0) and φ′(α) ≥ c2 φ′(0).

    Parameters
    ----------
    c1 : float
        The share of the slope's promise that f must fall by.
    c2 : float, optional
        The share of the first slope that may be left. By default it is 0.3 for CG, and 0.9 for Newton-type
        directions.

    Examples
    --------
    >>> import gpucg
    >>> search = gpucg.line_search.Wolfe(c2=0.5)
    >>> gpucg.minimize(lambda x: (x @ x, 2 * x), [2.0], jac=True, line_search=search).converged
    True
    """

    name = "wolfe"
    judge = judge_weakly
    c1: float = 1e-4
    c2: float | None = None

    def __post_init__(self) -> None:
        self._accept_fraction("c1")
        if self.c2 is not None:
            self._accept_fraction("c2", above=self.c1)

    def constants(self, eps: float, curvature: float) -> dict[str, float]:
        above_c1 = min(2 * self.c1, (1 + self.c1) / 2)
        return {"c1": self.c1, "c2": self.c2 or max(curvature, above_c1)}


@dataclass(frozen=True)
class StrongWolfe(Wolfe):
    """As `Wolfe`, with ``|φ′(α)| ≤ c2 |φ′(0)|``. Fletcher–Reeves needs c2 < ½.

    Examples
    --------
    >>> import gpucg
    >>> search = gpucg.line_search.StrongWolfe(c2=0.4)
    >>> gpucg.minimize(lambda x: (x @ x, 2 * x), [2.0], jac=True, line_search=search).converged
    True
    """

    name = "strong-wolfe"
    judge = judge_strongly
