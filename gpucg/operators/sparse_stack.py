"""Stacks of sparse matrices. Their patterns are examined on the host; their values stay on the device."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.choice import backend_of, refuse_gradients
from gpucg.backends.stack import SparseStack
from gpucg.backends.storage import Array, Csr, HostArray, starts_of
from gpucg.comm.base import COMM_SELF
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.sparse import Sparse, moved
from gpucg.operators.stored import (
    asymmetry_error,
    read_csr,
    require_square,
    scale_of,
    scaled,
    symmetry_tolerance,
)

_NUMBERS_AT_ONCE = 1 << 18  # The test of symmetry takes so many values at a time,
_MOST_PARTS = 3  # but on a GPU each part costs launches and a wait.


class StackedSparse(Sparse):
    """Column j of `matrix.data` is the matrix for column j of a block."""

    def for_columns(self, columns: HostArray) -> Operator:
        is_one = bool(len(columns) and (columns == columns[0]).all())
        values, diagonal = (
            self.backend.take(part, columns[:1] if is_one else columns, axis=1)
            for part in (self.matrix.data, self.diagonal)
        )
        matrix = self.matrix.with_values(values[:, 0] if is_one else values)
        chosen = (Sparse if is_one else StackedSparse)(self.backend, matrix, diagonal)
        chosen.exponent = self.exponent[columns]
        chosen.scale_range = self.scale_range
        chosen.batch_shape = () if is_one else self.batch_shape
        return chosen


def stack_of(name: str, matrices: Sequence[Any]) -> SparseStack:
    """The matrices as one stack, on the union of their patterns."""
    import scipy.sparse

    home = backend_of(matrices[0])
    shape = tuple(matrices[0].shape)
    parts = []
    assert home
    for number, matrix in enumerate(matrices):
        refuse_gradients(matrix, f"{name}[{number}]", "a list, unlike a SparseStack,")
        if backend_of(matrix) != home or not home.is_sparse(matrix) or tuple(matrix.shape) != shape:
            raise ValueError(
                f"{name}[{number}] must be sparse, of shape {shape} and on {home.place}, like {name}[0]."
            )
        parts.append(read_csr(f"{name}[{number}]", matrix, home))
    patterns = [tuple(map(home.to_numpy, part.arrays[:2])) for part in parts]
    dtype = np.result_type(*{dtype_of(part.data, name) for part in parts})
    values = [home.cast(part.data, dtype) for part in parts]
    indptr, indices = patterns[0]
    if not all(np.array_equal(indptr, other[0]) and np.array_equal(indices, other[1]) for other in patterns):
        keys = [_keys(pattern[0], pattern[1], shape[1]) for pattern in patterns]
        union = np.unique(np.concatenate(keys))
        values = [
            _onto(home, part[:, None], own, union)[:, 0] for part, own in zip(values, keys, strict=True)
        ]
        indptr, indices = _pattern(union, shape)
    return SparseStack(
        scipy.sparse.csr_array((np.ones(len(indices)), indices, indptr), shape), home.xp.stack(values)
    )


def stack_of_entries(name: str, entries: Any) -> SparseStack:
    """SciPy's COO array of shape (m, n, n) as a stack, on the union of its matrices' patterns."""
    import scipy.sparse

    count, *shape = entries.shape
    members, rows, columns = entries.coords
    union, places = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
    values = np.zeros((count, len(union)), dtype_of(entries, name))
    np.add.at(values, (members, places), entries.data)
    indptr, indices = _pattern(union, tuple(shape))
    return SparseStack(scipy.sparse.csr_array((np.ones(len(union)), indices, indptr), tuple(shape)), values)


def stack_operator(name: str, stack: SparseStack, kernels: Kernels, check: bool, mixed: bool) -> Operator:
    backend = kernels.backend
    xp = kernels.xp
    dtype = dtype_of(stack, name)
    count, n, _ = stack.shape
    require_square(name, stack.shape)
    backend.require_dtype(dtype)
    given = _keys(stack.pattern.indptr, stack.pattern.indices, n)
    # With every mirror image and the whole diagonal, so that both can be looked up.
    keys = np.unique(np.concatenate([given, given % n * n + given // n, np.arange(n) * (n + 1)]))
    values = _onto(backend, backend.cast(backend.asarray(stack.values).mT, dtype), given, keys)
    diagonal = xp.real(backend.take(values, np.searchsorted(keys, np.arange(n) * (n + 1)), axis=0))
    diagonal = backend.cast(diagonal, backend.sum_dtype)
    pattern = _pattern(keys, (n, n))
    guilty = _first_asymmetric(backend, values, diagonal, keys) if check else None
    if guilty is not None:
        raise asymmetry_error(f"{name}[{guilty}]", (backend.to_numpy(values[:, guilty]), *pattern[::-1]))
    exponent, scale_range, _ = scale_of(kernels, COMM_SELF, diagonal, dtype, mixed)
    indptr, indices = map(backend.asarray, pattern)
    matrix = Csr(indptr, indices, scaled(backend, values, -exponent), (n, n))
    operator = StackedSparse(backend, matrix, scaled(backend, diagonal, -exponent))
    operator.exponent = exponent
    operator.scale_range = scale_range
    operator.batch_shape = (count,)
    operator.entries = count * matrix.entries
    return operator


def without_duplicates(stack: SparseStack, backend: Backend) -> Csr:
    """It may have any shape."""
    shape = stack.pattern.shape
    given = _keys(stack.pattern.indptr, stack.pattern.indices, shape[1])
    keys = np.unique(given)
    values = _onto(backend, backend.cast(backend.asarray(stack.values).mT, dtype_of(stack, "A")), given, keys)
    indptr, indices = map(backend.asarray, _pattern(keys, shape))
    return Csr(indptr, indices, values, shape)


def gram_of_stack(kernels: Kernels, A: Csr, damps: HostArray) -> Csr:
    """Aᴴ A + damp² I for each matrix. Every pair of entries in one row of A gives a term."""
    backend = kernels.backend
    xp = kernels.xp
    n = A.shape[1]
    indptr, indices = (backend.to_numpy(part).astype(np.int64) for part in A.arrays[:2])
    lengths = np.diff(indptr)
    partners = np.repeat(lengths, lengths)
    left = np.repeat(np.arange(A.entries), partners)
    right = np.arange(len(left)) + np.repeat(
        np.repeat(indptr[:-1], lengths) - starts_of(partners)[:-1], partners
    )
    wide = np.promote_types(dtype_of(A.data, "A"), backend.sum_dtype)
    values = backend.cast(A.data, wide)
    products = xp.conj(backend.take(values, left, axis=0)) * backend.take(values, right, axis=0)
    terms = xp.concat([products, backend.cast(np.tile(damps**2, (n, 1)), wide)])
    given = np.concatenate([indices[left] * n + indices[right], np.arange(n) * (n + 1)])
    keys, counts = np.unique(given, return_counts=True)
    parts = starts_of(counts), np.argsort(given, kind="stable"), np.ones(len(given), backend.sum_dtype)
    adding = moved(Csr(*parts, shape=(len(keys), len(given))), backend)
    sums = kernels.zeros(len(keys), len(damps), wide)
    kernels.multiply(adding, kernels.view(terms, wide), sums)
    indptr, indices = map(backend.asarray, _pattern(keys, (n, n)))
    return Csr(indptr, indices, sums.array, (n, n))


def _keys(indptr: HostArray, indices: HostArray, width: int) -> HostArray:
    """Each entry's place in the dense matrix."""
    if len(indices) and not 0 <= indices.min() <= indices.max() < width:
        raise ValueError(f"A sparse matrix has a column index outside 0 to {width - 1}; rebuild it.")
    return np.asarray(np.repeat(np.arange(len(indptr) - 1), np.diff(indptr)) * width + indices)


def _pattern(keys: HostArray, shape: tuple[int, ...]) -> tuple[HostArray, HostArray]:
    index = np.int32 if max(len(keys), *shape) < 2**31 else np.int64
    return np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1]).astype(index), (keys % shape[1]).astype(
        index
    )


def _onto(backend: Backend, values: Array, given: HostArray, keys: HostArray) -> Array:
    """Rows of `values`, which are at the places `given`, added up at the sorted places `keys`."""
    if np.array_equal(given, keys):
        return values
    xp = backend.xp
    order = np.append(np.argsort(given, kind="stable"), len(given))
    first, end = (np.searchsorted(given[order[:-1]], keys, side) for side in ("left", "right"))
    padded = xp.concat([values, xp.zeros((1, values.shape[1]), dtype=values.dtype, device=backend.device)])
    repeats = range(max(1, (end - first).max(initial=0)))
    return sum(backend.take(padded, order[np.where(first + r < end, first + r, -1)], axis=0) for r in repeats)


def _first_asymmetric(backend: Backend, values: Array, diagonal: Array, keys: HostArray) -> int | None:
    xp = backend.xp
    n = diagonal.shape[0]
    tolerance = symmetry_tolerance(dtype_of(values, "A"))
    entries = np.flatnonzero(keys // n <= keys % n)
    roots = xp.sqrt(xp.abs(diagonal))
    parts = 1 + len(entries) * values.shape[1] // _NUMBERS_AT_ONCE
    for part in np.array_split(entries, parts if backend.on_host else min(parts, _MOST_PARTS)):
        rows, columns = np.divmod(keys[part], n)
        entry, mirror = (
            backend.take(values, at, axis=0) for at in (part, np.searchsorted(keys, columns * n + rows))
        )
        mirror = xp.conj(mirror)
        if not backend.any_in_columns(entry != mirror).any():
            continue
        size = backend.take(roots, rows, axis=0) * backend.take(roots, columns, axis=0) + xp.abs(entry)
        guilty = backend.any_in_columns(xp.abs(entry - mirror) > tolerance * size)
        if guilty.any():
            return int(guilty.argmax())
    return None
