"""What a sample of the rows of a sparse matrix suggests about it."""

from typing import NamedTuple

from gpucg.backends.base import Backend
from gpucg.backends.choice import backend_of
from gpucg.backends.storage import Array
from gpucg.kernels.portable.sparse import Figure
from gpucg.operators.base import Operator
from gpucg.preconditioners.base import SetupContext

_SAMPLED_ROWS = 1000
_LEAST_STRIDE = 20  # In a small matrix, a larger sample would cost as much as several iterations.
_LEAST_SAMPLED_ROWS = 50
_MOSTLY = 0.8
_BOUNDARY_EXCESS = 4
# Positive couplings are up to 0.2 of all in finite elements for diffusion, and over 0.3 in elasticity.
_UNLIKE_DIFFUSION = 0.25
_HUB_LENGTH = 30  # Times the mean length of a row.


class Outlook(NamedTuple):
    energy: float  # That of a constant vector, over the diagonal. It bounds the least eigenvalue from above.
    crossing: float  # So many products carry a change from the first row to the last.
    positive_share: float  # Of the couplings. Diffusion has next to none that are positive.
    has_hubs: bool  # They make coarsening expensive and poor.
    has_nodes: bool  # Two or three consecutive unknowns belong together, as in elasticity.

    @property
    def is_like_diffusion(self) -> bool:
        return self.positive_share <= _UNLIKE_DIFFUSION


def outlook(A: Operator, context: SetupContext) -> Outlook:
    """A must be one sparse matrix."""
    return context.once(_outlook, A)


def _has_hubs(A: Operator) -> bool:
    (indptr, _, _), backend = _rows_at_home(A)
    longest = A.comm.max(backend.largest(indptr[1:] - indptr[:-1]))
    return longest > _HUB_LENGTH * A.total_entries / A.partition.total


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
        energy=energy,
        crossing=n / max(distance / mean_length, 1.0),
        positive_share=positive / coupling if coupling > 0 else 0.0,
        has_hubs=_has_hubs(A),
        has_nodes=max(pairs, triples) > 0.5,
    )


def _rows_at_home(A: Operator) -> tuple[tuple[Array, Array, Array], Backend]:
    assert A.own_rows
    return A.own_rows.arrays, backend_of(A.own_rows.indptr) or A.backend
