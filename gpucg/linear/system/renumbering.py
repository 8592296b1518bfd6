"""A change of variables that puts neighbours close in memory, where a mesher has left them scattered."""

from dataclasses import dataclass

import numpy as np

from gpucg.backends.storage import Block, Csr, HostArray
from gpucg.kernels.protocol import Kernels
from gpucg.linear.system.variables import ChangeOfVariables
from gpucg.operators.base import Operator
from gpucg.operators.sparse import Sparse

_FROM_ROWS = 30_000  # Fewer stay in cache in any order.
_WINDOWS = 12
_WINDOW_ROWS = 192
_WINDOW_ENTRIES = 20 * _WINDOW_ROWS
_CACHE_LINE = 8  # In numbers.
_SCATTERED_BELOW = 0.5  # The share of the cache lines that is used, of those that are touched.
_MESH_BELOW = 0.45  # The share of a neighbourhood's entries that lead to different rows.
_NEIGHBOURHOOD_STEPS = 6
_LONG_ROW = 10  # Times the mean.


@dataclass(frozen=True, eq=False)
class Renumbering(ChangeOfVariables):
    order: HostArray  # The user's number for each row.
    numbers: HostArray  # The new number for each of the user's rows.

    def b_in(self, kernels: Kernels, b: Block) -> Block:
        return kernels.take_rows(b, self.order)

    def x_in(self, kernels: Kernels, x0: Block | None, b: Block) -> Block | None:
        return x0 and kernels.take_rows(x0, self.order)

    def x_out(self, kernels: Kernels, x: Block) -> Block:
        return kernels.take_rows(x, self.numbers)

    def applied_to(self, A: Operator) -> Operator:
        from gpucg.kernels.cpu.analysis import permuted

        assert A.matrix
        renumbered = Sparse(A.backend, permuted(A.matrix, self.order, self.numbers), A.diagonal[self.order])
        renumbered.exponent = A.exponent
        renumbered.scale_range = A.scale_range
        return renumbered


def can_gain(A: Operator, kernels: Kernels) -> bool:
    """Whether products with A would be faster in another order."""
    if A.matrix is None or A.batch_shape or A.rows < _FROM_ROWS:
        return False
    return (kernels.runs_host_loops or kernels.may_compile) and _is_scattered(A.matrix)


def by_breadth(matrix: Csr, node_size: int) -> Renumbering:
    """The order of a breadth-first search, in which the unknowns of a node stay together."""
    from gpucg.kernels.cpu.analysis import breadth_first_order

    order, numbers = breadth_first_order(matrix)
    lengths = np.diff(matrix.indptr)[order]
    if node_size > 1:
        first_unknowns = order[order % node_size == 0]
        order = (first_unknowns[:, None] + np.arange(node_size, dtype=order.dtype)).ravel()
    elif lengths.max() > _LONG_ROW * lengths.mean():
        # Rows that are stored side by side are padded to the longest, so long rows are grouped by length.
        length_class = np.frexp(np.maximum(lengths, 1.5 * lengths.mean()) ** 2)[1].astype(np.int8)
        order = order[np.argsort(length_class, kind="stable")]
    numbers[order] = np.arange(len(order))
    return Renumbering(order, numbers)


def _is_scattered(matrix: Csr) -> bool:
    """Whether a stretch of rows uses little of the cache lines that it touches."""
    columns = 0
    lines = 0
    for first in np.linspace(0, matrix.shape[0] - _WINDOW_ROWS, _WINDOWS).astype(int):
        start = matrix.indptr[first]
        stop = min(matrix.indptr[first + _WINDOW_ROWS], start + _WINDOW_ENTRIES)
        touched = np.unique(matrix.indices[start:stop])
        columns += len(touched)
        lines += 1 + int(np.count_nonzero(np.diff(touched // _CACHE_LINE)))
    return bool(columns < _SCATTERED_BELOW * _CACHE_LINE * lines)


def is_mesh(matrix: Csr) -> bool:
    """Whether neighbours share neighbours. In a random graph they do not, and no numbering helps."""
    indptr = matrix.indptr
    reached = np.array([matrix.shape[0] // 2])
    for _ in range(_NEIGHBOURHOOD_STEPS):
        seen = np.concatenate([matrix.indices[indptr[row] : indptr[row + 1]] for row in reached])
        reached = np.unique(seen)
        if len(reached) > _WINDOW_ROWS or not len(seen):
            break
    return len(reached) < _MESH_BELOW * len(seen)
