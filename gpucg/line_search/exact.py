"""A safeguarded secant iteration on φ′."""

from dataclasses import dataclass

from gpucg.line_search.base import LineSearch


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

    def constants(self, eps: float, curvature: float) -> dict[str, float]:
        return {"c2": self.tolerance or eps ** (2 / 3)}
