"""Backtracking."""

from dataclasses import dataclass

from gpucg.line_search.base import LineSearch, Verdict
from gpucg.line_search.bracket import Bracket, Constants, decreases


def judge(line: Bracket, constants: Constants) -> Verdict:
    return Verdict(decreases(line, constants.c1), True)


def backtrack(line: Bracket, constants: Constants) -> float:
    return constants.shrink * line.high.step


@dataclass(frozen=True)
class Armijo(LineSearch):
    """Multiply the step by `shrink` until φ(α) ≤ φ(0) + c1 α φ′(0).

    Parameters
    ----------
    c1 : float
        The share of the slope's promise that f must fall by.
    shrink : float
        The factor, between 0 and 1, by which a rejected step is shortened.

    Examples
    --------
    >>> import gpucg
    >>> search = gpucg.line_search.Armijo(shrink=0.3)
    >>> gpucg.minimize(lambda x: (x @ x, 2 * x), [2.0], jac=True, line_search=search).converged
    True
    """

    name = "armijo"
    judge = judge
    next_step = backtrack
    c1: float = 1e-4
    shrink: float = 0.5

    def __post_init__(self) -> None:
        self._accept_fraction("c1")
        self._accept_fraction("shrink")

    def constants(self, eps: float, curvature: float) -> dict[str, float]:
        return {"c1": self.c1, "shrink": self.shrink, "extends": False}
