"""Backtracking."""

from dataclasses import dataclass

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.line_search.base import Bracket, LineSearch, Point


@dataclass(frozen=True)
class Armijo(LineSearch):
    """Multiply the step by `shrink` until φ(α) ≤ φ(0) + c1 α φ′(0).

    Examples
    --------
    >>> import gpucg
    >>> search = gpucg.line_search.Armijo(shrink=0.3)
    >>> gpucg.minimize(lambda x: (x @ x, 2 * x), [2.0], jac=True, line_search=search).converged
    True
    """

    name, extends = "armijo", False
    c1: float = 1e-4
    shrink: float = 0.5

    def __post_init__(self) -> None:
        self._accept_fraction("c1")
        self._accept_fraction("shrink")

    def check_conditions(self, bracket: Bracket, trial: Point) -> tuple[HostArray, HostArray]:
        return bracket.decreases(trial, self.c1), np.ones(len(trial.step), bool)

    def next_trial(self, bracket: Bracket) -> HostArray:
        return self.shrink * bracket.high.step
