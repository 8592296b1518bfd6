"""Examining a stored matrix on its own device, without compiled code."""

from typing import Any

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Csr, DType
from gpucg.kernels.protocol.setup import MatrixProperties

_ENTRIES_AT_ONCE = 1 << 22  # Bounds the temporaries.


def inspect_sparse(backend: Backend, matrix: Csr, tolerance: float) -> MatrixProperties:
    xp = backend.xp
    n = matrix.shape[0]
    data = matrix.data
    if matrix.entries == 0:
        return MatrixProperties(True, True, True, backend.asarray(np.zeros(n)))
    columns = xp.astype(matrix.indices, xp.int64)
    if not bool(xp.all((columns >= 0) & (columns < n))):
        return MatrixProperties(False)
    positions = xp.arange(matrix.entries, dtype=xp.int64, device=backend.device)
    rows = xp.searchsorted(xp.astype(matrix.indptr, xp.int64), positions, side="right") - 1
    keys = rows * n + columns
    if not bool(xp.all(keys[1:] > keys[:-1])):
        return MatrixProperties(True)

    def entries_at(wanted: Array) -> Array:
        found = xp.clip(xp.searchsorted(keys, wanted), 0, matrix.entries - 1)
        return xp.where(xp.take(keys, found) == wanted, xp.take(data, found), 0.0)

    diagonal = xp.real(entries_at(xp.arange(n, dtype=xp.int64, device=backend.device) * (n + 1)))
    diagonal = backend.cast(diagonal, backend.sum_dtype)
    root = xp.sqrt(xp.abs(diagonal))
    scale = xp.take(root, rows) * xp.take(root, columns)
    differs = _differs(backend, data, entries_at(columns * n + rows), scale, tolerance)
    return MatrixProperties(True, True, not bool(differs), diagonal)


def is_in_bounds(matrix: Csr) -> bool:
    """For a matrix on the host. Read without its sign, a negative index is a large one."""
    indices = matrix.indices
    return not len(indices) or bool(indices.view(f"u{indices.itemsize}").max() < matrix.shape[1])


def inspect_by_scipy(matrix: Any, tolerance: float) -> MatrixProperties | None:
    """None if the pattern is not symmetric. Otherwise the transpose has each mirror image in its place."""
    if not matrix.has_canonical_format:
        return MatrixProperties(True)
    mirror = matrix.tocsc()
    if np.count_nonzero(mirror.indptr != matrix.indptr) or np.count_nonzero(mirror.indices != matrix.indices):
        return None
    diagonal = matrix.diagonal().real.astype(np.float64)
    if not np.count_nonzero(matrix.data != mirror.data.conj()):
        return MatrixProperties(True, True, True, diagonal, exactly_hermitian=True)
    root = np.sqrt(np.abs(diagonal))
    scale = root.repeat(np.diff(matrix.indptr)) * root.take(matrix.indices)
    return MatrixProperties(
        True, True, not _differs(HOST, matrix.data, mirror.data, scale, tolerance), diagonal
    )


def dense_is_hermitian(backend: Backend, stack: Array, dtype: DType, tolerance: float) -> bool:
    xp = backend.xp
    count, n, _ = stack.shape
    root = xp.sqrt(xp.abs(backend.cast(xp.linalg.diagonal(stack), dtype)))
    step = max(1, _ENTRIES_AT_ONCE // max(1, count * n))
    for start in range(0, n, step):
        rows = slice(start, min(start + step, n))
        scale = root[:, rows, None] * root[:, None, :]
        if bool(_differs(backend, stack[:, rows, :], stack[:, :, rows].mT, scale, tolerance)):
            return False
    return True


def _differs(backend: Backend, entry: Array, mirror: Array, scale: Array, tolerance: float) -> Array:
    """√(aᵢᵢ aⱼⱼ) bounds |aᵢⱼ| in a definite matrix, so it is the scale of rounding errors there."""
    xp = backend.xp
    return xp.any(xp.abs(entry - xp.conj(mirror)) > tolerance * xp.maximum(scale, xp.abs(entry)))
