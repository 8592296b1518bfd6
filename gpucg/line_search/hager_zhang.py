"""Hager and Zhang's approximate Wolfe conditions, which outlast the loss of f's differences to rounding."""

from dataclasses import dataclass

import numpy as np

from gpucg.arguments import check_number
from gpucg.backends.storage import HostArray
from gpucg.line_search.base import Bracket, Point
from gpucg.line_search.wolfe import StrongWolfe


@dataclass(frozen=True)
class HagerZhang(StrongWolfe):
    """As `StrongWolfe`, but φ′(α) ≤ (2 c1 − 1) φ′(0) with φ(α) ≤ φ(0) + epsilon |φ(0)| counts as a decrease.

    `epsilon` is the relative error to expect in f; by default the square root of the rounding unit.

    Examples
    --------
    >>> import gpucg
    >>> search = gpucg.line_search.HagerZhang(epsilon=1e-6)
    >>> gpucg.minimize(lambda x: (1e20 + x @ x, 2 * x), [2.0], jac=True, line_search=search).converged
    True
    """

    name = "hager-zhang"
    epsilon: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._accept_fraction("c1", below=0.5)
        if self.epsilon is not None:
            object.__setattr__(self, "epsilon", check_number("epsilon", self.epsilon))

    def check_conditions(self, bracket: Bracket, trial: Point) -> tuple[HostArray, HostArray]:
        level = self._has_not_risen(bracket, trial)
        approximately = level & (trial.slope <= (2 * self.c1 - 1) * bracket.origin.slope)
        decreases = bracket.decreases(trial, self.c1) | approximately
        return decreases & self.is_flat(bracket, trial), ~level | (trial.slope > 0)

    def accepts_at_rounding_level(self, bracket: Bracket, trial: Point) -> HostArray:
        """Once trials differ only in the last bits of x, rounding decides the slopes too."""
        return (bracket.repeats > 0) & self._has_not_risen(bracket, trial)

    def _has_not_risen(self, bracket: Bracket, trial: Point) -> HostArray:
        epsilon = np.sqrt(bracket.eps) if self.epsilon is None else self.epsilon
        return np.asarray(trial.value - bracket.origin.value <= epsilon * np.abs(bracket.origin.value))
