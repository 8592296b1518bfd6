"""Predicting how many iterations CG will take, and what each costs."""

import math
from typing import NamedTuple

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.choice import backend_of
from gpucg.backends.storage import Array, HostArray
from gpucg.kernels.costs import RANKS, DeviceCosts, product_visits
from gpucg.kernels.portable.sparse import Figure
from gpucg.krylov.lanczos import ritz_values
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse
from gpucg.preconditioners.base import SetupContext

_SAMPLED_ROWS = 1000
_LEAST_STRIDE = 20  # In a small matrix, a larger sample would cost as much as several iterations.
_LEAST_SAMPLED_ROWS = 50
_MOSTLY = 0.8
_BOUNDARY_EXCESS = 4
_HUB_LENGTH = 30  # Times the mean length of a row.
# What an iteration costs, in visits to one entry of a sparse matrix for one column.
_VECTOR_VISITS = 4.5  # For each row.
_DENSE_ENTRY = 0.6
_ENTRY_OF_M = 0.8
_BYTES_PER_VISIT = 16
_LAUNCHES = 5


class Outlook(NamedTuple):
    """What a sample of the rows suggests. The first three are the iterations that Jacobi needs."""

    by_energy: float  # From the energy of a constant vector.
    by_band: float  # So many products carry a change from the first row to the last.
    by_dominance: float  # From Gershgorin's discs, which give an upper bound.
    positive_share: float  # Of the couplings. Diffusion has next to none that are positive.
    has_hubs: bool  # They make coarsening expensive and poor.
    has_nodes: bool  # Two or three consecutive unknowns belong together, as in elasticity.


def outlook(A: Operator, context: SetupContext) -> Outlook:
    """A must be one sparse matrix."""
    return context.once(_outlook, A)


def costs_for(A: Operator, context: SetupContext) -> DeviceCosts:
    return RANKS if A.comm.distributed else context.kernels.costs


def columns_per_solve(A: Operator, context: SetupContext) -> int:
    return max(context.columns // context.solves, A.matrix_count, 1)


def iteration_seconds(A: Operator, context: SetupContext, M: ApproximateInverse | None = None) -> float:
    """One iteration in every solve that is expected. Without an M, it is one with Jacobi."""
    costs = costs_for(A, context)
    columns = columns_per_solve(A, context)
    entries = A.total_entries / max(A.matrix_count, 1) * (1 if A.own_rows else _DENSE_ENTRY)
    if A.matrix and not A.comm.distributed:
        entries *= context.kernels.entry_cost(A.matrix)
    visits = product_visits(entries + (_ENTRY_OF_M * M.entries if M else 0), columns, bool(A.batch_shape))
    visits += _VECTOR_VISITS * A.partition.total * columns * (2 if M else 1)
    launches = _LAUNCHES + (M.launches if M else 0)
    return context.solves * (visits * costs.visit + launches * costs.launch)


def vector_seconds(A: Operator, context: SetupContext, size: int) -> float:
    """Reading so many more bytes for each row, in one iteration of every solve that is expected."""
    visits = product_visits(A.partition.total * size / _BYTES_PER_VISIT, columns_per_solve(A, context), False)
    return context.solves * visits * costs_for(A, context).visit


def _has_hubs(A: Operator) -> bool:
    (indptr, _, _), backend = _rows_at_home(A)
    longest = A.comm.max(backend.largest(indptr[1:] - indptr[:-1]))
    return longest > _HUB_LENGTH * A.total_entries / A.partition.total


def from_condition(condition: float, digits: float = 8.0) -> float:
    """CG's classical bound."""
    return math.sqrt(condition) * (digits * math.log(10) + math.log(2)) / 2


def _outlook(A: Operator, context: SetupContext) -> Outlook:
    n = A.partition.total
    mean_length = A.total_entries / n
    stride = max(n // _SAMPLED_ROWS, min(_LEAST_STRIDE, n // _LEAST_SAMPLED_ROWS))
    rows = A.partition.sample(stride // 2, stride | 1)
    (_, _, data), backend = _rows_at_home(A)
    sums = [0.0] * len(Figure)
    if len(rows) and data.shape[0]:
        assert A.own_rows
        figures = context.sparse.sample_rows(A.own_rows, rows, A.partition.first, int(4 * mean_length) + 1)
        sums = [backend.total(figures[figure, :]) for figure in range(len(sums))]
    count = A.comm.sum(len(rows))
    means = [A.comm.sum(part) / count for part in sums]
    energy, distance, coupling, positive, balanced, pairs, triples = means
    if balanced > _MOSTLY:  # The energy is then that of a boundary, which a slow mode avoids.
        energy /= _BOUNDARY_EXCESS
    return Outlook(
        by_energy=0.0 if math.isnan(energy) else from_condition(2 / max(energy, 1e-30)),
        by_band=n / max(distance / mean_length, 1.0),
        by_dominance=from_condition(2 / (1 - coupling)) if coupling < 1 else math.inf,
        positive_share=positive / coupling if coupling > 0 else 0.0,
        has_hubs=_has_hubs(A),
        has_nodes=max(pairs, triples) > 0.5,
    )


def _rows_at_home(A: Operator) -> tuple[tuple[Array, Array, Array], Backend]:
    assert A.own_rows
    return A.own_rows.arrays, backend_of(A.own_rows.indptr) or A.backend


def digits_gained(rho: HostArray) -> HostArray:
    return np.asarray(np.log10(rho[0] / np.minimum.accumulate(rho)) / 2)


def from_rate(rho: HostArray, digits: float) -> float:
    """The iterations left if the residual goes on falling as in the second half of those taken."""
    gained = digits_gained(rho)
    half = len(rho) // 2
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
