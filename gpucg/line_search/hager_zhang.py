"""Hager and Zhang's approximate Wolfe conditions, which outlast the loss of f's differences to rounding."""

from dataclasses import dataclass

from gpucg.arguments import check_number
from gpucg.line_search.base import Verdict
from gpucg.line_search.bracket import Bracket, Constants, decreases, is_level
from gpucg.line_search.wolfe import StrongWolfe


def judge(line: Bracket, constants: Constants) -> Verdict:
    has_risen = not is_level(line, constants)
    slope_implies_fall = line.trial.slope <= (2 * constants.c1 - 1) * line.origin.slope
    falls = decreases(line, constants.c1) or (slope_implies_fall and not has_risen)
    is_flat = abs(line.trial.slope) <= -constants.c2 * line.origin.slope
    return Verdict(falls and is_flat, has_risen or line.trial.slope > 0)


@dataclass(frozen=True)
class HagerZhang(StrongWolfe):
    """As `StrongWolfe`, with the approximate conditions of Hager and Zhang (2005) too.

    ``φ′(α) ≤ (2 c1 − 1) φ′(0)`` with ``φ(α) ≤ φ(0) + epsilon |φ(0)|`` then counts as a decrease.

    Parameters
    ----------
    epsilon : float, optional
        The relative error to expect in f; by default the square root of the rounding unit.

    Examples
    --------
    >>> import gpucg
    >>> search = gpucg.line_search.HagerZhang(epsilon=1e-6)
    >>> gpucg.minimize(lambda x: (1e20 + x @ x, 2 * x), [2.0], jac=True, line_search=search).converged
    True
    """

    name = "hager-zhang"
    judge = judge
    epsilon: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._accept_fraction("c1", below=0.5)
        if self.epsilon is not None:
            object.__setattr__(self, "epsilon", check_number("epsilon", self.epsilon))

    def constants(self, eps: float, curvature: float) -> dict[str, float]:
        constants = super().constants(eps, curvature) | {"accepts_level": True}
        if self.epsilon is not None:
            constants["noise"] = self.epsilon
        return constants
