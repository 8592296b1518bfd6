"""Hager and Zhang's approximate Wolfe conditions, which outlast the loss of f's differences to rounding."""

from dataclasses import dataclass

from gpucg.arguments import check_number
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

    def constants(self, eps: float, curvature: float) -> dict[str, float]:
        return super().constants(eps, curvature) | ({} if self.epsilon is None else {"noise": self.epsilon})
