"""Wolfe's conditions, weak and strong."""

from dataclasses import dataclass

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.line_search.base import Bracket, LineSearch, Point
from gpucg.line_search.interpolation import interpolated


@dataclass(frozen=True)
class Wolfe(LineSearch):
    """Find a step with φ(α) ≤ φ(0) + c1 α φ′(0) and φ′(α) ≥ c2 φ′(0).

    By default `c2` suits the method: 0.3 for CG and 0.9 for Newton-type directions.

    Examples
    --------
    >>> import gpucg
    >>> search = gpucg.line_search.Wolfe(c2=0.5)
    >>> gpucg.minimize(lambda x: (x @ x, 2 * x), [2.0], jac=True, line_search=search).converged
    True
    """

    name = "wolfe"
    c1: float = 1e-4
    c2: float | None = None

    def __post_init__(self) -> None:
        self._accept_fraction("c1")
        if self.c2 is not None:
            self._accept_fraction("c2", above=self.c1)

    def check_conditions(self, bracket: Bracket, trial: Point) -> tuple[HostArray, HostArray]:
        decreases = bracket.decreases(trial, self.c1)
        return decreases & self.is_flat(bracket, trial), ~decreases | (trial.slope > 0)

    def is_flat(self, bracket: Bracket, trial: Point) -> HostArray:
        return np.asarray(trial.slope >= -self.slope_bound(bracket))

    def slope_bound(self, bracket: Bracket) -> HostArray:
        return (
            -(self.c2 or max(bracket.curvature, min(2 * self.c1, (1 + self.c1) / 2))) * bracket.origin.slope
        )

    def next_trial(self, bracket: Bracket) -> HostArray:
        return interpolated(bracket)


@dataclass(frozen=True)
class StrongWolfe(Wolfe):
    """As `Wolfe`, with |φ′(α)| ≤ c2 |φ′(0)|. Fletcher–Reeves needs c2 < ½.

    Examples
    --------
    >>> import gpucg
    >>> search = gpucg.line_search.StrongWolfe(c2=0.4)
    >>> gpucg.minimize(lambda x: (x @ x, 2 * x), [2.0], jac=True, line_search=search).converged
    True
    """

    name = "strong-wolfe"

    def is_flat(self, bracket: Bracket, trial: Point) -> HostArray:
        return np.asarray(np.abs(trial.slope) <= self.slope_bound(bracket))
