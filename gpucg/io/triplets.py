"""A sparse matrix as a table of rows, columns and values."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from gpucg.backends.storage import HostArray
from gpucg.io.content import Malformed, require_sparse_fits

NODAL_COLUMNS = 5
_NAMES = {"row": ("col", "column"), "rows": ("cols", "columns"), "i": ("j",), "ii": ("jj",)}


def named_order(names: list[str]) -> list[int] | None:
    """The positions of the rows, the columns and the values, if the names are those of a sparse matrix."""
    words = [name.lower().removesuffix("index").removesuffix("idx").strip("_ ") for name in names]
    for row, column, value in itertools.permutations(range(3)) if len(words) == 3 else ():
        if words[column] in _NAMES.get(words[row], ()) and words[value] != "k":
            return [row, column, value]
    return None


def could_be(values: HostArray) -> bool:
    """A table that is not square can only be a matrix in this way."""
    return values.shape[1] == 3 != len(values) and _are_indices(values[:, :2])


def _are_indices(values: HostArray) -> bool:
    return bool(np.isfinite(values).all() and (values == np.abs(np.floor(values.real))).all())


def under_a_size_line(values: HostArray, line: int) -> Any:
    """The matrix, if the first row gives its rows, its columns and its number of entries. Otherwise None."""
    if (
        values.shape[1] != 3
        or len(values) < 2
        or not (_are_indices(values[:1]) and _are_indices(values[:, :2]))
    ):
        return None
    rows, columns, count = values[0].real.tolist()
    indices = values[1:, :2].real
    size = indices.max() - min(indices.min(), 1) + 1
    # The line could be the last diagonal entry, unless that follows.
    has_last_entry = (indices == indices.max()).all(axis=1).any()
    if not (rows == columns == size and has_last_entry):
        return None
    if count != len(indices):  # Its value would otherwise be added to that entry.
        raise Malformed(f"it seems to announce {count:.0f} entries, but {len(indices)} follow", line)
    return to_matrix(values[1:], None)


def may_give_sizes(values: HostArray) -> bool:
    """Whether the first row may be a line of sizes, although `under_a_size_line` could not tell."""
    first, others = values[0].real, values[1:].real
    return values.shape[1] == 3 and first[2] == len(others) and bool((others[:, :2] <= first[:2]).all())


def from_nodes(values: HostArray) -> Any:
    """Abaqus gives each row and each column as a node and one of its degrees of freedom."""
    if not _are_indices(values[:, :4]):
        raise Malformed("its nodes and degrees of freedom must be whole numbers")
    _, numbers = np.unique(values[:, :4].real.reshape(-1, 2), axis=0, return_inverse=True)
    return to_matrix(np.column_stack([numbers.reshape(-1, 2), values[:, 4]]), None)


def to_matrix(values: HostArray, rows: int | None) -> Any:
    """It is square, unless `rows` is given."""
    if not _are_indices(values[:, :2]):
        raise Malformed("its row and column indices must be whole numbers, from 0 or from 1")
    indices = values[:, :2].real
    base = indices.min()
    if base > 1 or (base == 1 and rows is not None and indices[:, 0].max() < rows):
        raise Malformed(
            f"the index base is unclear: the least index is {base:.0f}, so they may count from 0 or from 1; "
            "add an entry for the first or last row, even a zero, or save it as Matrix Market"
        )
    extent = [int(size - base) + 1 for size in indices.max(axis=0)]
    shape = (max(extent),) * 2 if rows is None else (max(rows, extent[0]), extent[1])
    require_sparse_fits(shape, len(values))
    return scipy.sparse.csr_array((values[:, 2], tuple((indices - base).astype(np.int64).T)), shape)
