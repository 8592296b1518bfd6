"""Goldstein's two bounds on the decrease."""

from dataclasses import dataclass

from gpucg.line_search.base import LineSearch, Verdict
from gpucg.line_search.bracket import Bracket, Constants, decreases


def judge(line: Bracket, constants: Constants) -> Verdict:
    falls_enough = decreases(line, constants.c1)
    falls_too_steeply = decreases(line, 1 - constants.c1)
    return Verdict(falls_enough and not falls_too_steeply, not falls_enough)


@dataclass(frozen=True)
class Goldstein(LineSearch):
    """Find a step with φ(0) + (1 − c) α φ′(0) ≤ φ(α) ≤ φ(0) + c α φ′(0), for 0 < c < ½.

    Parameters
    ----------
    c : float
        The larger it is, the narrower is the range of steps that are accepted.

    Examples
    --------
    >>> import gpucg
    >>> search = gpucg.line_search.Goldstein(c=0.1)
    >>> gpucg.minimize(lambda x: (x @ x, 2 * x), [2.0], jac=True, line_search=search).converged
    True
    """

    name = "goldstein"
    judge = judge
    c: float = 0.25

    def __post_init__(self) -> None:
        self._accept_fraction("c", below=0.5)

    def constants(self, eps: float, curvature: float) -> dict[str, float]:
        return {"c1": self.c}
