"""The sparse kernels of a set-up: what each computes, and the reference, in SciPy on the host.

Their arrays are NumPy's or CuPy's, and values are in double precision. The entries of a row may be in any
order, unless a kernel says otherwise.
"""

from typing import Any

import numpy as np

from gpucg.backends import cupy_conversions
from gpucg.backends.base import Backend
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Csr, DType

# The flags of an entry (i, j): i depends strongly on j; j on i; j is so dominant that it has no smooth error.
DEPENDS = 1
INFLUENCES = 2
ANCHORED = 4


def _scipy(A: Csr, data: Array = None) -> Any:
    return HOST.csr_to_host(A if data is None else Csr(A.indptr, A.indices, data, A.shape))


def _csr(matrix: Any) -> Csr:
    return Csr(matrix.indptr, matrix.indices, matrix.data, matrix.shape, ordered=False)


def _by_row(reduce: Any, A: Csr, values: Array) -> Array:
    """Reduce the values in each row, starting from 0."""
    result = np.zeros(A.shape[0], values.dtype)
    reduce.at(result, row_numbers(np, A), values)
    return result


def row_numbers(xp: Any, A: Csr) -> Array:
    """The row of each entry."""
    if xp is np:
        return np.repeat(np.arange(A.shape[0], dtype=A.indices.dtype), np.diff(A.indptr))
    return cupy_conversions.row_numbers(xp, A.indptr, A.entries)


def pointers(xp: Any, counts: Array) -> Array:
    """Row pointers for rows of these lengths, in 64 bits only where they need them."""
    indptr = xp.empty(len(counts) + 1, dtype=np.int64)
    indptr[0] = 0
    xp.cumsum(counts.astype(np.int64, copy=False), out=indptr[1:])
    return indptr.astype(np.int32) if int(indptr[-1]) < 2**31 else indptr


def peak(values: Array) -> float:
    """The largest of some numbers that are not negative, of which a rank may have none."""
    return float(values.max()) if len(values) else 0.0


def row_range(A: Csr, start: int, stop: int) -> Csr:
    """These rows of A, as a view of its arrays."""
    indptr = A.indptr[start : stop + 1]
    span = slice(int(indptr[0]), int(indptr[-1]))
    shape = (stop - start, A.shape[1])
    return Csr(indptr - span.start, A.indices[span], A.data[span], shape, ordered=A.ordered)


def stacked(xp: Any, parts: list[Csr], columns: int) -> Csr:
    """The rows of each in turn. It empties the list, so that the parts go as soon as they are copied."""
    indptr = pointers(xp, xp.concatenate([xp.diff(part.indptr) for part in parts]))
    indices = [part.indices for part in parts]
    data = [part.data for part in parts]
    parts.clear()
    indices = xp.concatenate(indices)
    return Csr(indptr, indices, xp.concatenate(data), (len(indptr) - 1, columns), ordered=False)


class SparseKernels:
    backend: Backend = HOST
    xp: Any = np

    def row_statistics(self, A: Csr) -> tuple[Array, Array, Array]:
        """The real parts of the diagonal, of the sums, and of the least entry beside the diagonal or 0."""
        beside = row_numbers(np, A) != A.indices
        real = A.data.real
        return (
            _by_row(np.add, A, real * ~beside),
            _by_row(np.add, A, real),
            _by_row(np.minimum, A, real * beside),
        )

    def absolute_product(self, A: Csr, v: Array) -> Array:
        """|A| v"""
        return _scipy(A, np.abs(A.data)) @ v

    def rescale(self, A: Csr, left: Array, right: Array, dtype: DType) -> Csr:
        """diag(left) A diag(right), on the same pattern."""
        return A.with_values((A.data * (left[row_numbers(np, A)] * right[A.indices])).astype(dtype))

    def select(self, A: Csr, keep: Array) -> Csr:
        """The entries for which `keep` is not 0."""
        kept = keep != 0
        return Csr(
            pointers(np, _by_row(np.add, A, kept * 1)),
            A.indices[kept],
            A.data[kept],
            A.shape,
            ordered=A.ordered,
        )

    def largest(self, A: Csr, most: int) -> Array:
        """Marks the `most` largest entries of each row of a real matrix; of equal ones, the last columns."""
        rows = row_numbers(np, A)
        keep = np.zeros(A.entries, np.uint8)
        keep[np.lexsort((-A.indices.astype(np.int64), -A.data, rows))] = (
            np.arange(A.entries) - A.indptr[rows] < most
        )
        return keep

    def adjoint(self, A: Csr) -> Csr:
        """Aᴴ, with the entries of each row in order."""
        transposed = _scipy(A).T.tocsr()
        return Csr(transposed.indptr, transposed.indices, transposed.data.conj(), transposed.shape)

    def product(self, A: Csr, B: Csr, most: float = np.inf) -> Csr | None:
        """A B, or None if it would have over `most` entries. Entries that cancel may be kept."""
        result = _csr(_scipy(A) @ _scipy(B))
        return result if result.entries <= most else None

    def strength(self, A: Csr, bounds: Array) -> tuple[Array, Array]:
        """The flags of each entry of a real symmetric matrix, and how many rows each row influences.

        Row i depends on the entries that are at most ``bounds[i]``, which is negative; −∞ anchors it.
        """
        rows = row_numbers(np, A)
        free = (rows != A.indices) & (bounds[A.indices] > -np.inf)
        influences = free & (A.data <= bounds[A.indices]) & (bounds[rows] > -np.inf)
        flags = DEPENDS * (free & (A.data <= bounds[rows])) + INFLUENCES * influences
        return (flags + ANCHORED * ((rows != A.indices) & ~free)).astype(np.uint8), _by_row(
            np.add, A, influences * 1
        )

    def neighbour_max(self, A: Csr, flags: Array, wanted: int, keys: Array, rows: Array) -> Array:
        """For each of `rows`, the largest of 0 and the `keys` of its entries that have a `wanted` flag."""
        return _by_row(np.maximum, A, np.where(flags & wanted, keys[A.indices], 0))[rows]

    def direct_couplings(self, A: Csr, flags: Array, coarse: Array, columns: int) -> tuple[Csr, Array]:
        """The entries by which fine rows depend on coarse ones, and the sum in each row.

        `coarse` gives each coarse row its number among `columns`, and is −1 for the others.
        """
        keep = (flags & DEPENDS != 0) & (coarse[A.indices] >= 0) & (coarse[row_numbers(np, A)] < 0)
        direct = self.select(A, keep)
        numbered = Csr(direct.indptr, coarse[direct.indices], direct.data, (A.shape[0], columns))
        return numbered, _by_row(np.add, direct, direct.data)

    def interpolation(
        self,
        A: Csr,
        flags: Array,
        coarse: Array,
        direct: Csr,
        sums: Array,
        keys: tuple[Array, Array],
        most: int,
    ) -> Csr:
        """Extended+i interpolation, cut to the `most` largest weights of each row and scaled to their sum.

        `direct` and `sums` have a row for each column of A. The `keys` of the rows, and those of the
        coarse ones, break ties.
        """
        n = A.shape[0]
        rows = row_numbers(np, A)
        to_fine = (flags & DEPENDS != 0) & (coarse[A.indices] < 0) & (coarse[rows] < 0)
        shares = np.where(to_fine, A.data / np.where(to_fine, sums[A.indices] + A.data, 1), 0)
        weights = _csr((_scipy(direct)[:n] + _scipy(A, shares) @ _scipy(direct)).tocsr())
        weights = self.select(weights, weights.data)
        lumped = _by_row(np.add, A, A.data * np.where(flags & (DEPENDS | ANCHORED), shares, 1))
        total = _by_row(np.add, weights, weights.data)
        owners = row_numbers(np, weights)
        scores = -weights.data * (1 + 1e-9 * ((keys[0][owners] ^ keys[1][weights.indices]) & 1023))
        weights = self.select(weights, self.largest(weights.with_values(scores), most))
        kept = _by_row(np.add, weights, weights.data)
        owners = row_numbers(np, weights)
        values = weights.data * -(total[owners] / kept[owners]) / np.maximum(lumped, -total / 2)[owners]
        own = coarse[:n][coarse[:n] >= 0]
        injection = Csr(pointers(np, coarse[:n] >= 0), own, np.ones(len(own)), weights.shape)
        return _csr(_scipy(weights, values) + _scipy(injection))

    def orthonormalise(self, groups: Csr, vectors: Array) -> tuple[Array, Array]:
        """QR of each group's rows of `vectors` (n, m): Q in those rows, and the R's stacked.

        A column that depends on those before it becomes 0.
        """
        member = _scipy(groups, np.ones(groups.entries))
        count, m = (groups.shape[0], vectors.shape[1])
        Q = vectors.copy()
        R = np.zeros((count, m, m), vectors.dtype)
        for column in range(m):
            before = member @ np.abs(Q[:, column]) ** 2
            for earlier in range(column):
                R[:, earlier, column] = member @ (Q[:, earlier].conj() * Q[:, column])
                Q[:, column] -= Q[:, earlier] * (member.T @ R[:, earlier, column])
            after = member @ np.abs(Q[:, column]) ** 2
            R[:, column, column] = length = np.where(after > 1e-20 * before, np.sqrt(after), 0)
            Q[:, column] *= member.T @ (1 / np.where(length > 0, length, np.inf))
        return Q, R.reshape(-1, m)

    def inverse_factor(self, A: Csr, pattern: Csr) -> Array:
        """FSAI's lower factor, on a pattern that ends each row in the diagonal. Both have ordered rows.

        NaN marks a row whose part of A is not definite.
        """
        matrix = _scipy(A)
        lengths = np.diff(pattern.indptr)
        factor = np.zeros(pattern.entries, A.data.dtype)
        for size in np.unique(lengths):
            rows = np.flatnonzero(lengths == size)
            for part in np.array_split(rows, 1 + len(rows) * size**2 // 2**22):
                places = pattern.indptr[part, None] + np.arange(size)
                i, j = np.broadcast_arrays(
                    pattern.indices[places][:, :, None], pattern.indices[places][:, None]
                )
                try:
                    lower = np.linalg.cholesky(matrix[i.ravel(), j.ravel()].reshape(i.shape))
                    factor[places] = np.linalg.inv(lower)[:, -1]
                except np.linalg.LinAlgError:
                    factor[places] = np.nan
        return factor
