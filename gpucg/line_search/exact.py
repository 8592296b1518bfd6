"""A safeguarded secant iteration on φ′."""

from dataclasses import dataclass

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.line_search.base import Bracket, LineSearch, Point
from gpucg.line_search.interpolation import safeguarded, secant


@dataclass(frozen=True)
class Exact(LineSearch):
    """Find a minimiser of φ: |φ′(α)| ≤ tolerance |φ′(0)|, or α known to that relative tolerance.

    The default is the rounding unit to the power ⅔.

    Examples
    --------
    >>> import gpucg
    >>> search = gpucg.line_search.Exact(tolerance=1e-6)
    >>> int(gpucg.minimize(lambda x: (x @ x, 2 * x), [2.0], jac=True, line_search=search).iterations)
    1
    """

    name = "exact"
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            self._accept_fraction("tolerance")

    def check_conditions(self, bracket: Bracket, trial: Point) -> tuple[HostArray, HostArray]:
        origin, tolerance = bracket.origin, self.tolerance or bracket.eps ** (2 / 3)
        level = trial.value - origin.value <= np.sqrt(bracket.eps) * np.abs(origin.value)
        flat = np.abs(trial.slope) <= -tolerance * origin.slope
        pinned = (bracket.high.step - bracket.low.step <= tolerance * trial.step) & (bracket.high.slope > 0)
        return level & (flat | pinned), ~level | (trial.slope > 0)

    def next_trial(self, bracket: Bracket) -> HostArray:
        return safeguarded(bracket, secant(bracket.low, bracket.high), secant(bracket.before, bracket.low))
