"""Lanczos quadrature of the logarithm, from CG's coefficients (Ubaru, Chen and Saad 2017).

After m steps, zᴴ log(M A) z ≈ ‖z‖² e₁ᵀ log(T) e₁, where T is the tridiagonal matrix of those steps. Since
log λ = ∫ (1/(1 + t) − 1/(λ + t)) dt, that is an integral over the systems shifted by t. Their coefficients
follow from CG's own, step by step, so T needs no eigenvectors, and their residuals bound the error.
"""

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.scalars import LOG_SLOTS, LOGGED, Row, log_row

# The trapezoidal rule in log t, whose error falls as exp(−2π² / spacing). The mean eigenvalue is at t = 1.
_SPACING = 0.6
_SHIFTS = np.exp(np.arange(-60, 30, _SPACING))[:, None]


class LogQuadrature:
    """An observer of CG. All its figures are for each column, and for a probe of length 1."""

    every_step = False
    logging = True
    interval = LOG_SLOTS - 1
    accuracy = 1e-14  # That of the trapezoidal rule, and of adding up its terms.

    def __init__(self, columns: int, epsilon: float) -> None:
        """No eigenvalue lies below `epsilon` times their mean, unless A is singular."""
        self.epsilon = epsilon
        self.is_open = np.ones(columns, bool)  # The others take no further steps into account.
        self.mean = np.ones(columns)  # The Rayleigh quotient of the probe.
        self.first_rho = np.ones(columns)
        self.rho = np.ones(columns)  # It is relative to the first, and goes on after a column is closed.
        self._seen = -1
        shape = len(_SHIFTS), columns
        self._pivot_shifts = np.broadcast_to(_SHIFTS, shape).copy()  # Of T + t, over those of T.
        self._rho = np.ones(shape)
        self._resolvent = np.zeros(shape)  # e₁ᵀ (T + t)⁻¹ e₁
        self._reciprocal_rhos = np.ones(shape)  # Their sum over the steps.

    @property
    def is_solved(self) -> HostArray:
        return np.asarray(self.rho <= self.epsilon**2)

    @property
    def values(self) -> HostArray:
        integrand = _SHIFTS * (1 / (1 + _SHIFTS) - self._resolvent)
        return np.asarray(np.log(self.mean) + _SPACING * integrand.sum(axis=0))

    @property
    def excess(self) -> HostArray:
        """The most by which the values can be too large. They are never too small.

        A shifted system's resolvent lacks its squared error in the energy norm, which is at most
        1 / ((λ + t) Σ 1/ρ) for the least eigenvalue λ, as in `lanczos.squared_error`.
        """
        return np.asarray(_SPACING * (_SHIFTS / (self.epsilon + _SHIFTS) / self._reciprocal_rhos).sum(axis=0))

    def observe(self, table: HostArray, columns: HostArray, x: Block) -> bool:
        steps = table[Row.STEPS]
        last = int(steps.max())
        for step in range(self._seen + 1, last + 1):
            has_step = step <= steps
            _, alpha, rho = table[log_row(step) :][: len(LOGGED), has_step]
            if step:
                self._take_step(step, columns[has_step], alpha, rho)
            else:
                self.first_rho[columns[has_step]] = rho
        self._seen = max(self._seen, last)
        return False

    def _take_step(self, step: int, columns: HostArray, alpha: HostArray, rho: HostArray) -> None:
        """T = L D Lᵀ has the pivots 1/α. The stationary qd transform gives those of T + t stably."""
        # Once the residual is rounding error, further coefficients mean nothing.
        is_unsolved = ~self.is_solved[columns]
        columns, alpha, rho = columns[is_unsolved], alpha[is_unsolved], rho[is_unsolved]
        rho = np.abs(rho) / self.first_rho[columns]
        beta = rho / self.rho[columns]
        self.rho[columns] = rho
        if step == 1:
            self.mean[columns] = 1 / alpha
        is_open = self.is_open[columns]
        columns, alpha, beta = columns[is_open], alpha[is_open], beta[is_open]

        pivot = 1 / (alpha * self.mean[columns])
        shifts = self._pivot_shifts[:, columns]
        share = pivot / (pivot + shifts)
        shifted_rho = self._rho[:, columns]
        self._resolvent[:, columns] += shifted_rho * share / pivot
        self._pivot_shifts[:, columns] = _SHIFTS + beta * share * shifts
        self._rho[:, columns] = shifted_rho = shifted_rho * beta * share**2
        self._reciprocal_rhos[:, columns] += 1 / shifted_rho
        self.is_open &= ~self.is_solved
