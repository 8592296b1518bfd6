"""SciPy's robust losses. The cost of a residual r is ½ C² ρ((r / C)²), where C is `f_scale`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpucg.backends.storage import Array

Rho = Callable[[Any, Array], tuple[Array, Array, Array]]  # It gives ρ and its first two derivatives.

# A row keeps at least this share of its weight ρ'. Outliers would otherwise have no curvature at all.
_LEAST_CURVATURE = 0.3


def _soft_l1(xp: Any, z: Array) -> tuple[Array, Array, Array]:
    root = xp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _huber(xp: Any, z: Array) -> tuple[Array, Array, Array]:
    is_inlier = z <= 1
    root = xp.sqrt(xp.where(is_inlier, 1.0, z))
    return xp.where(is_inlier, z, 2 * root - 1), 1 / root, xp.where(is_inlier, 0.0, -0.5 / root**3)


def _cauchy(xp: Any, z: Array) -> tuple[Array, Array, Array]:
    return xp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(xp: Any, z: Array) -> tuple[Array, Array, Array]:
    return xp.atan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2


LOSSES: dict[str, Rho | None] = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


class Weights(NamedTuple):
    residuals: Array  # With the rows of J times `rows`, they give the gradient.
    rows: Array = None  # None stands for ones.
    of_covariance: Array = None


class Loss(NamedTuple):
    """Residuals are (problems, m)."""

    rho: Rho | None
    scale: float

    def cost(self, xp: Any, r: Array) -> Array:
        if self.rho is None:
            return xp.vecdot(r, r) / 2
        terms = self.rho(xp, (r / self.scale) ** 2)[0] + 0 * r  # A bounded loss must not hide an infinite r.
        return self.scale**2 / 2 * xp.sum(terms, axis=1)

    def weights(self, xp: Any, r: Array) -> Weights:
        if self.rho is None:
            return Weights(r)
        z = (r / self.scale) ** 2
        _, slope, bend = self.rho(xp, z)
        curvature = slope + 2 * bend * z
        rows = xp.sqrt(xp.maximum(curvature, _LEAST_CURVATURE * slope))
        return Weights(
            xp.where(rows > 0, r * slope / rows, 0.0), rows, xp.sqrt(xp.clip(curvature, 0.0, None))
        )
