"""Goldstein's two bounds on the decrease."""

from dataclasses import dataclass

from gpucg.line_search.base import LineSearch


@dataclass(frozen=True)
class Goldstein(LineSearch):
    """Find a step with φ(0) + (1 − c) α φ′(0) ≤ φ(α) ≤ φ(0) + c α φ′(0), for 0 < c < ½.

    Examples
    --------
    >>> import gpucg
    >>> search = gpucg.line_search.Goldstein(c=0.1)
    >>> gpucg.minimize(lambda x: (x @ x, 2 * x), [2.0], jac=True, line_search=search).converged
    True
    """

    name = "goldstein"
    c: float = 0.25

    def __post_init__(self) -> None:
        self._accept_fraction("c", below=0.5)

    def constants(self, eps: float, curvature: float) -> dict[str, float]:
        return {"c1": self.c}
