"""The model ½‖r + J s‖² of the cost, for each form of J, and the damped steps on it.

Vectors are (n, problems). The steps are in weighted variables t, where s = weights ∘ t, so a weight of zero
holds its variable.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.choice import backend_of_operator
from gpucg.backends.storage import FLOAT64, Array, DType, epsilon
from gpucg.fitting.linear import lstsq
from gpucg.kernels.protocol.vectors import noise_at
from gpucg.linear.shifted import ShiftedSolver, sparse_module
from gpucg.operators.rectangular import checked_rows

# For a damping λ it gives t, and a function for tᵀ (H + λ I)⁻¹ t, where H is JᵀJ in the weighted variables.
Damped = Callable[[Array], tuple[Array, Callable[[], Array]]]

_NORMAL_FLOOR = 16  # So many epsilons of its diagonal keep JᵀJ definite.
_SPARSE_RTOL = 1e-8
_OPERATOR_RTOL = 1e-6
_COLUMN_PROBES = 4


class Model:
    gradient: Array
    lengths: Array  # Those of J's columns.
    most_attempts = 10  # At a damping that gives a step of the wanted length.

    def curvature(self, s: Array) -> Array:
        """‖J s‖²"""
        raise NotImplementedError

    def damped(self, weights: Array, first: Array | None) -> Damped:
        """For the steps that follow the `first` one."""
        raise NotImplementedError

    def information(self) -> Any:
        """What the covariance is made from."""
        raise NotImplementedError


class DenseModel(Model):
    """One problem. Orthogonal factors keep the digits that JᵀJ would lose."""

    most_attempts = 30

    def __init__(self, backend: Backend, J: Array, r: Array) -> None:
        self.xp = xp = backend.xp
        self.floor = epsilon(backend.sum_dtype) ** 2
        self.gradient = J.mT @ r.mT
        self.lengths = xp.sqrt(xp.sum(J * J, axis=0))[:, None]
        Q, self.R = xp.linalg.qr(J if bool(xp.all(xp.isfinite(self.lengths))) else xp.zeros_like(J))
        self.projection = Q.mT @ xp.where(xp.isfinite(r), r, 0.0).mT

    def curvature(self, s: Array) -> Array:
        return self.xp.sum((self.R @ s) ** 2, axis=0)

    def damped(self, weights: Array, first: Array | None) -> Damped:
        xp = self.xp
        U, values, Vh = xp.linalg.svd(self.R * weights.mT, full_matrices=False)
        values = values[:, None]
        loads = values * (U.mT @ (self.projection if first is None else self.projection + self.R @ first))
        squares = xp.where(values**2 > self.floor * values[0, 0] ** 2, values**2, xp.inf)

        def step(damping: Array) -> tuple[Array, Callable[[], Array]]:
            modes = loads / (squares + damping)
            return -Vh.mT @ modes, lambda: xp.sum(modes**2 / (squares + damping), axis=0)

        return step

    def information(self) -> Any:
        return self.R


class StackModel(Model):
    """A batch, by Cholesky factors. The problems lie along the last axis, so that each operation is long.

    A Solver would wait for the device several times, and LAPACK would be called for each small matrix.
    """

    def __init__(self, backend: Backend, J: Array, r: Array) -> None:
        self.backend = backend
        self.xp = xp = backend.xp
        dtype = backend.sum_dtype
        self.H = backend.cast(xp.permute_dims(J.mT @ J, (1, 2, 0)), dtype)
        self.gradient = backend.cast((r[:, None, :] @ J)[:, 0, :].mT, dtype)
        self.lengths = xp.sqrt(xp.stack([self.H[row, row, :] for row in range(J.shape[2])]))

    def curvature(self, s: Array) -> Array:
        return self.xp.sum(s * self.xp.sum(self.H * s, axis=1), axis=0)

    def damped(self, weights: Array, first: Array | None) -> Damped:
        xp = self.xp
        H = self.H * weights * weights[:, None, :]
        load = -weights * (self.gradient if first is None else self.gradient + xp.sum(self.H * first, axis=1))
        floors = _NORMAL_FLOOR * epsilon(self.backend.sum_dtype) * (self.lengths * weights) ** 2

        def step(damping: Array) -> tuple[Array, Callable[[], Array]]:
            factor = _Factors(xp, H, floors, damping)
            t = factor.backwards(factor.forwards(load))
            return t, lambda: xp.sum(factor.forwards(t) ** 2, axis=0)

        return step

    def information(self) -> Any:
        return self.H


class _Factors:
    """L Lᵀ = H + damping I. An unknown whose pivot is below its floor stays at zero."""

    def __init__(self, xp: Any, H: Array, floors: Array, damping: Array) -> None:
        self.xp = xp
        self.columns = []  # Each has the reciprocal of L's diagonal entry, and the entries below that.
        for floor in xp.unstack(floors):
            pivot = H[0, 0, :] + damping
            reciprocal = xp.where(pivot > floor, 1 / xp.sqrt(pivot), 0.0)
            below = H[1:, 0, :] * reciprocal
            self.columns.append((reciprocal, below))
            H = H[1:, 1:, :] - below * below[:, None, :]

    def forwards(self, b: Array) -> Array:
        rows = []
        for reciprocal, below in self.columns:
            rows.append(b[0, :] * reciprocal)
            b = b[1:, :] - below * rows[-1]
        return self.xp.stack(rows)

    def backwards(self, y: Array) -> Array:
        xp = self.xp
        x = y[:0, :]
        for row, (reciprocal, below) in reversed(list(enumerate(self.columns))):
            x = xp.concat([((y[row, :] - xp.sum(below * x, axis=0)) * reciprocal)[None, :], x])
        return x


class SparseModel(Model):
    """All the steps of a run go through one Solver."""

    most_attempts = 3

    def __init__(self, backend: Backend, J: Any, r: Array, rows: Array | None, solver: ShiftedSolver) -> None:
        self.backend = backend
        self.solver = solver
        home = solver.backend
        self.J = home.sparse_operand(checked_rows("The result of jac", J, home), FLOAT64).copy()
        if rows is not None:
            self.J = sparse_module(home).diags(home.asarray(rows[0, :])) @ self.J
        self.H = (self.J.T @ self.J).tocsr()
        self.gradient = backend.asarray(self.J.T @ home.asarray(r[0, :]))[:, None]
        self.lengths = backend.asarray(home.xp.sqrt(self.H.diagonal()))[:, None]
        self._is_taken = False

    def curvature(self, s: Array) -> Array:
        image = self.backend.asarray(self.J @ self.solver.backend.asarray(s))
        return self.backend.xp.sum(image**2, axis=0)

    def damped(self, weights: Array, first: Array | None) -> Damped:
        solver = self.solver
        home = solver.backend
        xp = home.xp
        if not self._is_taken:
            solver.take(self.H)
            self._is_taken = True
        scales = home.asarray(weights)[:, 0]
        gradient = home.asarray(self.gradient)[:, 0]
        load = -scales * (gradient if first is None else gradient + self.H @ home.asarray(first)[:, 0])
        diagonal = solver.diagonal * scales**2 * (1 + _NORMAL_FLOOR * epsilon(FLOAT64))
        diagonal = xp.where(diagonal > 0, diagonal, 1.0)

        def step(damping: Array) -> tuple[Array, Callable[[], Array]]:
            solver.prepare(scales, diagonal + float(damping[0]))
            t = solver.solve(load, _SPARSE_RTOL).x

            def slope() -> Array:
                return self.backend.asarray(xp.sum(t * solver.solve(t, _SPARSE_RTOL**0.5).x, keepdims=True))

            return self.backend.asarray(t)[:, None], slope

        return step

    def information(self) -> Any:
        return self.H


class OperatorModel(Model):
    """J is known by its products, and each step is a call of `lstsq`."""

    most_attempts = 3

    def __init__(
        self, backend: Backend, library: Backend, dtype: DType, J: Any, r: Array, rows: Array | None
    ) -> None:
        self.backend = backend
        self.library = backend_of_operator(J, library) or library
        self.dtype = dtype
        self.J = J
        self.r = r[0, :]
        self.rows = 1.0 if rows is None else rows[0, :]
        xp = backend.xp
        self.gradient = self.adjoint(self.r)[:, None]
        # For noise z, each entry of Jᵀ z is about as large as its column is long.
        noise = noise_at(np.arange(_COLUMN_PROBES * J.shape[0], dtype=np.int64)).reshape(_COLUMN_PROBES, -1)
        images = xp.stack([self.adjoint(backend.cast(z, backend.sum_dtype)) for z in noise])
        self.lengths = xp.sqrt(xp.mean(images**2, axis=0))[:, None]

    def product(self, v: Array) -> Array:
        return self.rows * self._through(self.J.matvec, v)

    def adjoint(self, u: Array) -> Array:
        if not hasattr(self.J, "rmatvec"):
            raise TypeError("jac returned an operator without an adjoint; give it an rmatvec.")
        return self._through(self.J.rmatvec, self.rows * u)

    def _through(self, function: Callable[[Array], Array], v: Array) -> Array:
        backend = self.backend
        image = backend.asarray(function(self.library.asarray(backend.cast(v, self.dtype, copy=True))))
        return backend.xp.reshape(backend.cast(image, backend.sum_dtype, copy=True), (-1,))

    def curvature(self, s: Array) -> Array:
        return self.backend.xp.sum(self.product(s[:, 0]) ** 2, keepdims=True)

    def damped(self, weights: Array, first: Array | None) -> Damped:
        xp = self.backend.xp
        scales = weights[:, 0]
        weighted = SimpleNamespace(
            shape=self.J.shape,
            matvec=lambda t: self.product(scales * t),
            rmatvec=lambda u: scales * self.adjoint(u),
        )
        load = -self.r if first is None else -self.r - self.product(first[:, 0])
        rtol = max(_OPERATOR_RTOL, 100 * epsilon(self.dtype))

        def step(damping: Array) -> tuple[Array, Callable[[], Array]]:
            t = lstsq(weighted, load, float(damping[0]) ** 0.5, rtol=rtol, check=False, on_failure="ignore").x
            square = xp.sum(t * t, keepdims=True)
            # By Cauchy and Schwarz, this is a lower bound. The true value would take another solve.
            return t[:, None], lambda: square**2 / (self.curvature(weights * t[:, None]) + damping * square)

        return step

    def information(self) -> Any:
        return self
