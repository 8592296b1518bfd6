"""Numbering the rows so that neighbours are close in memory, where a mesher has left them scattered."""

import numpy as np

from gpucg.backends.storage import Csr
from gpucg.operators.base import Operator, Renumbering
from gpucg.operators.sparse import Sparse
from gpucg.preconditioners.base import SetupContext

_FROM_ROWS = 30_000  # Fewer stay in cache in any order.
_WINDOWS, _WINDOW_ROWS, _LINE = 12, 192, 8


def may_renumber(A: Operator, context: SetupContext) -> bool:
    return context.may_renumber and context.kernels.label == "cpu/tuned" and A.rows >= _FROM_ROWS


def renumbered(A: Operator, context: SetupContext, node_size: int) -> Renumbering | None:
    """The unknowns of a node stay together."""
    if not ((matrix := A.matrix) and may_renumber(A, context)):
        return None
    from gpucg.kernels.cpu.analysis import breadth_first_order, permuted

    if context.renumbering and node_size == 1:
        return context.renumbering
    if context.earlier and context.earlier.renumbering and node_size == 1:
        order, numbers = context.earlier.renumbering[1:]
    elif _is_scattered(matrix):
        order, numbers = breadth_first_order(matrix)
        if node_size > 1:
            nodes = order[order % node_size == 0]
            order = (nodes[:, None] + np.arange(node_size, dtype=order.dtype)).ravel()
        elif (lengths := np.diff(matrix.indptr)[order]).max() > 10 * lengths.mean():
            # Rows that are stored side by side are padded to the longest, so keep like with like.
            order = order[
                np.argsort(
                    np.frexp(np.maximum(lengths, 1.5 * lengths.mean()) ** 2)[1].astype(np.int8), kind="stable"
                )
            ]
        numbers[order] = np.arange(A.rows)
    else:
        return None
    return Renumbering(Sparse(A.backend, permuted(matrix, order, numbers), A.diagonal[order]), order, numbers)


def _is_scattered(matrix: Csr) -> bool:
    """Whether a stretch of rows uses little of the cache lines that it touches."""
    columns, lines = 0, 0
    for first in np.linspace(0, matrix.shape[0] - _WINDOW_ROWS, _WINDOWS).astype(int):
        start, stop = matrix.indptr[[first, first + _WINDOW_ROWS]]
        touched = np.unique(matrix.indices[start : min(stop, start + 20 * _WINDOW_ROWS)])
        columns += len(touched)
        lines += 1 + int(np.count_nonzero(np.diff(touched // _LINE)))
    return bool(columns < 0.5 * _LINE * lines)


def has_neighbourhoods(matrix: Csr) -> bool:
    """Whether neighbours share neighbours, as in a mesh. No numbering helps a random graph."""
    indptr, reached = matrix.indptr, np.array([matrix.shape[0] // 2])
    for _ in range(6):
        seen = np.concatenate([matrix.indices[indptr[row] : indptr[row + 1]] for row in reached])
        if len(reached := np.unique(seen)) > _WINDOW_ROWS or not len(seen):
            break
    return len(reached) < 0.45 * len(seen)
