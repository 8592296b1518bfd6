"""A safeguarded secant iteration on φ′."""

import math
from dataclasses import dataclass

from gpucg.line_search.base import LineSearch, Verdict
from gpucg.line_search.bracket import Bracket, Constants, is_level
from gpucg.line_search.interpolation import safeguarded_beyond, safeguarded_inside, secant


def judge(line: Bracket, constants: Constants) -> Verdict:
    is_flat = abs(line.trial.slope) <= -constants.c2 * line.origin.slope
    is_pinned = line.high.step - line.low.step <= constants.c2 * line.trial.step and line.high.slope > 0
    has_risen = not is_level(line, constants)
    return Verdict((is_flat or is_pinned) and not has_risen, has_risen or line.trial.slope > 0)


def next_by_secant(line: Bracket, constants: Constants) -> float:
    if math.isfinite(line.high.step):
        return safeguarded_inside(line, secant(line.low, line.high))
    return safeguarded_beyond(line, secant(line.earlier_low, line.low))


@dataclass(frozen=True)
class Exact(LineSearch):
    """Find a minimiser of φ: ``|φ′(α)| ≤ tolerance |φ′(0)|``, or α known to that relative tolerance.

    Parameters
    ----------
    tolerance : float, optional
        By default, it is the rounding unit to the power ⅔.

    Examples
    --------
    >>> import gpucg
    >>> search = gpucg.line_search.Exact(tolerance=1e-6)
    >>> int(gpucg.minimize(lambda x: (x @ x, 2 * x), [2.0], jac=True, line_search=search).iterations)
    1
    """

    name = "exact"
    judge = judge
    next_step = next_by_secant
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            self._accept_fraction("tolerance")

    def constants(self, eps: float, curvature: float) -> dict[str, float]:
        return {"c2": self.tolerance or eps ** (2 / 3)}
