"""A sparse matrix as a table of rows, columns and values."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from gpucg.backends.storage import HostArray
from gpucg.io.content import Malformed, require_sparse_fits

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
