"""The result of a fit, its covariance, and its message."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpucg import display
from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, epsilon
from gpucg.fitting.models import OperatorModel
from gpucg.fitting.state import FitFigures
from gpucg.nonlinear.result import MinimizeResult
from gpucg.status import Status

_ADVICE = {
    Status.MAX_ITERATIONS: "Raise maxiter or max_evaluations, or start nearer.",
    Status.STAGNATED: "No step lowers the cost as J predicts: jac may be wrong, or fun noisy or not smooth.",
    Status.NON_FINITE: "The residuals, J or x0 are NaN or infinite at the start; check the data and x0.",
    Status.STOPPED: "The callback raised StopIteration.",
}
_ROUNDINGS = 10
_LARGEST_FLOOR = 1e-6  # Differences in single precision would otherwise make ordinary fits singular.


class Information(NamedTuple):
    """J at the solution, in the least form that gives JᵀJ."""

    matrix: Any  # R, where J = Q R; a sparse JᵀJ; (n, n, problems) of JᵀJ; or an operator's model.
    variances: Array  # Those of the residuals, for each problem.
    accuracy: float  # That of J's columns.

    def covariances(self) -> Array:
        """(problems, n, n)"""
        backend = backend_of(self.variances) or HOST
        xp = backend.xp
        eps = epsilon(backend.sum_dtype)
        matrix = self.matrix
        n = matrix.J.shape[1] if isinstance(matrix, OperatorModel) else matrix.shape[1]
        if not backend.fits(4 * self.variances.shape[0] * n * n * backend.sum_dtype.itemsize):
            raise MemoryError(
                f"The covariance of {n:,} variables does not fit; "
                "for its diagonal, use Solver.inverse_diagonal."
            )
        if isinstance(matrix, OperatorModel):
            units = xp.unstack(xp.eye(n, dtype=self.variances.dtype, device=backend.device))
            matrix = xp.stack([matrix.adjoint(matrix.product(unit)) for unit in units])[:, :, None]
        elif hasattr(matrix, "toarray"):
            matrix = backend.asarray(matrix.toarray())[:, :, None]

        # With columns of length 1, what counts as singular does not depend on the units.
        is_root = matrix.ndim == 2
        stack = matrix[None, ...] if is_root else xp.permute_dims(matrix, (2, 0, 1))
        lengths = xp.sqrt(xp.sum(stack**2, axis=1) if is_root else xp.linalg.diagonal(stack))
        outer = lengths[:, :, None] * lengths[:, None, :]
        stack = stack / (lengths[:, None, :] if is_root else outer)
        is_finite = xp.all(xp.isfinite(stack), axis=(1, 2), keepdims=True)
        _, values, Vh = xp.linalg.svd(xp.where(is_finite, stack, 0.0), full_matrices=False)
        squares = values**2 if is_root else values
        floor = max((_ROUNDINGS * self.accuracy) ** 2, 0.0 if is_root else _ROUNDINGS * eps)
        is_regular = (squares[:, -1] > min(floor, _LARGEST_FLOOR) * squares[:, 0]) & xp.isfinite(
            self.variances
        )
        inverse = (Vh.mT / squares[:, None, :]) @ Vh / outer
        return xp.where(is_regular[:, None, None], inverse * self.variances[:, None, None], xp.inf)


@dataclass(frozen=True, repr=False, eq=False)
class LeastSquaresResult(MinimizeResult):
    """What `least_squares` returns: a `MinimizeResult`, whose `fun` is the cost, and a little more.

    Attributes
    ----------
    residuals : array
        What the function returns at `x`.
    """

    residuals: Array = None
    _information: Information | None = None

    def covariance(self) -> Array:
        """The covariance of the flattened x, as (n, n), or (problems, n, n) for a batch.

        As in ``scipy.optimize.curve_fit``, it is (JᵀJ)⁻¹ times twice the cost over m − n, whatever the
        bounds. It is infinite if J is singular, or if there are no more residuals than variables.
        """
        assert self._information
        backend = backend_of(self._information.variances) or HOST
        home = backend_of(self.residuals) or HOST
        with backend.activate():
            found = backend.cast(self._information.covariances(), dtype_of(self.residuals, "residuals"))
            return home.asarray(found if self.status.ndim else found[0, ...])


def describe(figures: FitFigures, gtol: float) -> str:
    """The figures have the shape of the problems."""
    status = figures.status.astype(int)

    def explain(index: tuple[int, ...]) -> str:
        return (
            f"after {display.counted(int(figures.iterations[index]), 'iteration')} the cost is "
            f"{figures.cost[index]:.6g}, and the residuals have a cosine of {figures.cosine[index]:.2e} "
            f"with a column of J, against a gtol of {gtol:.2e}. {_ADVICE[Status(status[index])]}"
        )

    if np.count_nonzero(status):
        return display.describe_failures(status, "problem", explain)
    subject = "Converged in" if status.size == 1 else f"All {status.size} problems converged within"
    count = display.counted(int(figures.iterations.max()), "iteration")
    return f"{subject} {count}; the cost is at most {figures.cost.max():.6g}."
