"""Predicting how much longer CG will take, and what multigrid would cost instead.

Costs are counted in visits to one entry for one column, which is the same on every device.
"""

import math

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.choice import backend_of
from gpucg.backends.storage import Array, HostArray
from gpucg.operators.base import Operator
from gpucg.preconditioners.base import ritz_values

_SETUP = 200  # Of multigrid, for each entry of A.
_MULTIGRID_SOLVE = 65  # In Jacobi iterations.
_DOUBT = 1.25  # A forecast must beat Jacobi by this much, as it tends to exaggerate.
_SAMPLED_ROWS = 1000


def iteration_cost(A: Operator, columns: int, M: Operator | None = None) -> float:
    """Columns share the reading of a matrix, but not of the vectors."""
    entries = A.total_entries + (0.8 * M.entries if M else 0)
    return entries * (0.88 + 0.12 * columns) + 4.5 * A.partition.total * columns * (2 if M else 1)


def has_hubs(A: Operator) -> bool:
    """They make coarsening dear and poor."""
    (indptr, _, _), backend = _rows_at_home(A)
    longest = A.comm.max(int(backend.xp.max(indptr[1:] - indptr[:-1])) if A.rows else 0)
    return longest > 30 * A.total_entries / A.partition.total


def break_even(A: Operator, columns: int, has_hubs: bool) -> float:
    """The Jacobi iterations that cost as much as setting multigrid up and solving with it."""
    return (
        _DOUBT * (1 + has_hubs) * (_SETUP * A.total_entries / iteration_cost(A, columns) + _MULTIGRID_SOLVE)
    )


def from_condition(condition: float, digits: float = 8.0) -> float:
    """CG's classical bound."""
    return math.sqrt(condition) * (digits * math.log(10) + math.log(2)) / 2


def from_structure(A: Operator) -> tuple[float, float]:
    """The iterations that the energy of a constant suggests, and those that news takes to cross the band."""
    n, mean_length = A.partition.total, A.total_entries / A.partition.total
    rows = A.partition.sample(n // _SAMPLED_ROWS // 2, n // _SAMPLED_ROWS | 1)
    sums = _energy_and_distance(A, rows, int(4 * mean_length) + 1) if len(rows) else (0.0, 0.0)
    count = A.comm.sum(len(rows))
    energy, distance = (A.comm.sum(part) / count for part in sums)
    by_energy = from_condition(2 / max(energy, 1e-30)) if energy == energy else 0.0
    return by_energy, n / max(distance / mean_length, 1.0)


def _energy_and_distance(A: Operator, rows: HostArray, most: int) -> tuple[float, float]:
    """Over the first `most` entries of these rows: Σᵢ |Σⱼ aᵢⱼ| / aᵢᵢ and Σ |i − j|."""
    (indptr, indices, data), backend = _rows_at_home(A)
    if not data.shape[0]:
        return 0.0, 0.0
    xp, wide = backend.xp, backend.sum_dtype
    starts, stops = (backend.take(indptr, rows + shift, axis=0)[:, None] for shift in (0, 1))
    places = starts + xp.arange(most, dtype=indptr.dtype, device=backend.device)
    inside, places = places < stops, xp.reshape(xp.minimum(places, stops - 1), (-1,))
    columns, values = (xp.reshape(xp.take(part, places), inside.shape) for part in (indices, xp.real(data)))
    distances = xp.abs(backend.cast(columns, wide) - backend.cast(rows[:, None] + A.partition.first, wide))
    sums = xp.sum(xp.where(inside, backend.cast(values, wide), 0.0), axis=1, keepdims=True)
    energies = xp.abs(sums / backend.asarray(A.backend.take(A.diagonal, rows, axis=0)))
    return float(xp.sum(energies)), float(xp.sum(xp.where(inside, distances, 0.0)))


def _rows_at_home(A: Operator) -> tuple[tuple[Array, Array, Array], Backend]:
    assert A.own_rows
    return A.own_rows.arrays, backend_of(A.own_rows.indptr) or A.backend


def digits_gained(rho: HostArray) -> HostArray:
    return np.asarray(np.log10(rho[0] / np.minimum.accumulate(rho)) / 2)


def from_rate(rho: HostArray, digits: float) -> float:
    """The iterations left if the residual goes on falling as in the second half of those taken."""
    gained, half = digits_gained(rho), len(rho) // 2
    rate = (gained[-1] - gained[half]) / max(len(rho) - 1 - half, 1)
    return float((digits - gained[-1]) / rate) if rate > 0 else math.inf


def from_steps(alpha: HostArray, rho: HostArray, digits: float) -> float:
    """The iterations left, going by those taken."""
    values = ritz_values(alpha, rho)
    if len(values) < 2 or not values[0] > 0:
        return 0.0
    # A lone small eigenvalue costs few steps. Where there are many, the second is about 5 times the first.
    first, second = (from_condition(values[-1] / low, digits) for low in (values[0], values[1] / 5))
    total = (
        math.sqrt(first * second) if digits_gained(rho)[-1] < 1.5 and second < first else min(first, second)
    )
    return min(total - len(alpha), from_rate(rho, digits))
