"""The per-system scalars of CG, which stay beside the vectors, and the rules that end a system.

The CPU and CUDA kernels hold the same table and apply the same two rules inside their reductions.
"""

from enum import IntEnum
from typing import Protocol

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, HostArray
from gpucg.status import Status


class Row(IntEnum):
    """The rows of the table; it has one column per system."""

    ALPHA = 0  # Step length; 0 once a system has ended.
    BETA = 1
    RHO = 2  # r·z
    SQUARED_NORM = 3  # r·r
    TARGET = 4  # r·r at which to stop.
    LIVE = 5  # 1 while iterating, then 0.
    STATUS = 6  # Meaningful once LIVE is 0.
    STEPS = 7
    LIMIT = 8
    MOMENTUM = 9  # 1 for CG, 0 for steepest descent.
    LOG = 10  # Optional ring of LOG_SLOTS × LOGGED rows, so that a history needs no extra host read.


class Stage(IntEnum):
    """Which of the two rules a reduction feeds."""

    CURVATURE = 0
    RESIDUAL = 1


LOGGED = (Row.SQUARED_NORM, Row.ALPHA, Row.RHO)
LOG_SLOTS = 33


def initial_table(target: HostArray, limit: HostArray, momentum: bool, log: bool) -> HostArray:
    table = np.zeros((Row.LOG + log * LOG_SLOTS * len(LOGGED), len(target)))
    table[Row.TARGET] = target
    table[Row.LIVE] = limit > 0
    table[Row.STATUS] = Status.MAX_ITERATIONS
    table[Row.STEPS] = -1  # Measuring the first residual brings it to 0.
    table[Row.LIMIT] = limit
    table[Row.MOMENTUM] = momentum
    return table


def log_row(step: int) -> int:
    return Row.LOG + step % LOG_SLOTS * len(LOGGED)


class Scalars(Protocol):
    def read(self) -> HostArray:
        """Copy the table to the host. This is the only synchronisation in the loop."""


class PortableScalars:
    """The table as a list of array-API vectors."""

    def __init__(self, backend: Backend, table: HostArray) -> None:
        self.backend = backend
        device_table = backend.cast(table, backend.sum_dtype)
        self.rows = [device_table[index, :] for index in range(len(table))]
        self._step = int(table[Row.STEPS].max(initial=-1))

    def __getitem__(self, row: Row) -> Array:
        return self.rows[row]

    def read(self) -> HostArray:
        return np.asarray(self.backend.to_numpy(self.backend.xp.stack(self.rows)), dtype=np.float64)

    def update_alpha(self, curvature: Array) -> None:
        """α = ρ / p·q, for the systems in which that makes sense."""
        xp, rows = self.backend.xp, self.rows
        live = self._end(
            (~xp.isfinite(curvature), Status.NON_FINITE), (curvature <= 0, Status.NOT_POSITIVE_DEFINITE)
        )
        rows[Row.ALPHA] = xp.where(live, rows[Row.RHO] / curvature, 0.0)

    def update_beta(self, squared_norm: Array, rho: Array) -> None:
        """Count a step, end the systems that are done, and set β = ρ₊ / ρ for the others."""
        xp, rows = self.backend.xp, self.rows
        stepped, previous = rows[Row.LIVE] > 0, rows[Row.RHO]
        rows[Row.STEPS] = rows[Row.STEPS] + rows[Row.LIVE]
        rows[Row.SQUARED_NORM] = xp.where(stepped, squared_norm, rows[Row.SQUARED_NORM])
        rows[Row.RHO] = xp.where(stepped, rho, previous)
        live = self._end(
            (squared_norm <= rows[Row.TARGET], Status.CONVERGED),
            (~xp.isfinite(squared_norm + rho), Status.NON_FINITE),
            (rho <= 0, Status.INDEFINITE_PRECONDITIONER),
            (rows[Row.STEPS] >= rows[Row.LIMIT], Status.MAX_ITERATIONS),
        )
        rows[Row.BETA] = xp.where(live & (previous > 0), rows[Row.MOMENTUM] * rho / previous, 0.0)
        self._step += 1
        if len(rows) > Row.LOG:
            first = log_row(self._step)
            rows[first : first + len(LOGGED)] = [rows[row] for row in LOGGED]

    def predict(self, sums: Array) -> None:
        """From r·r, r·z, s·p, s·z and s·t. The next ρ is (r − α s)·M (r − α s)."""
        squared_norm, rho, curvature, mixed, second = (sums[index, :] for index in range(5))
        self.update_beta(squared_norm, rho)
        self.update_alpha(curvature)
        alpha = self.rows[Row.ALPHA]
        self.rows[Row.BETA] = self.backend.xp.where(
            alpha > 0, (rho - 2 * alpha * mixed + alpha**2 * second) / rho, 0.0
        )

    def _end(self, *rules: tuple[Array, Status]) -> Array:
        """End each live system with the first rule that holds for it, and return those still live."""
        xp, rows = self.backend.xp, self.rows
        status = -rows[Row.LIVE]  # Negative until a rule holds.
        for holds, ending in reversed(rules):
            status = xp.where(holds, float(ending), status)
        was_live = rows[Row.LIVE] > 0
        live = was_live & (status < 0)
        rows[Row.STATUS] = xp.where(was_live != live, status, rows[Row.STATUS])
        rows[Row.LIVE] = xp.astype(live, status.dtype)
        return live
