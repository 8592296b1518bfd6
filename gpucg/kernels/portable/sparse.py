"""The sparse kernels of a set-up: what each computes, and the reference, in SciPy on the host.

Their arrays are NumPy's or CuPy's, and values are in double precision. The entries of a row may be in any
order, unless a kernel says otherwise.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from gpucg.backends import cupy_conversions
from gpucg.backends.base import Backend
from gpucg.backends.choice import backend_of
from gpucg.backends.cupy_reductions import Reductions
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Csr, DType, HostArray
from gpucg.kernels.elementwise import Rule, Wholes, dtypes_of, entrywise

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
    return pointers_and_total(xp, counts)[0]


def pointers_and_total(xp: Any, counts: Array, wide: bool = False) -> tuple[Array, int]:
    reductions = _reductions_for(counts)
    if reductions:
        indptr, entries = reductions.pointers(counts, np.int64 if wide else np.int32)
        return (indptr, entries) if entries < 2**31 else reductions.pointers(counts, np.int64)
    indptr = xp.empty(len(counts) + 1, dtype=np.int64)
    indptr[0] = 0
    xp.cumsum(counts.astype(np.int64, copy=False), out=indptr[1:])
    entries = int(indptr[-1])
    return indptr if wide or entries >= 2**31 else indptr.astype(np.int32), entries


def compressed(xp: Any, mask: Array, values: Array | None = None) -> Array:
    """The 64-bit `values` where the mask is true, or without them those places."""
    reductions = _reductions_for(mask)
    if reductions:
        return reductions.compressed(mask, values)
    return xp.flatnonzero(mask) if values is None else values[mask]


def _reductions_for(array: Array) -> Reductions | None:
    return getattr(backend_of(array), "reductions", None)


def peak(values: Array) -> float:
    """The largest of some numbers that are not negative, of which a rank may have none."""
    return (backend_of(values) or HOST).largest(values) if len(values) else 0.0


@entrywise
def row_length(start: Wholes, stop: Wholes) -> Wholes:
    return stop - start


@entrywise
def unchanged(number: Wholes) -> Wholes:
    return number


class Figure(IntEnum):
    """What `SparseKernels.sample_rows` tells of a row. Its entries are first divided by the diagonal one."""

    ENERGY = 0  # The size of their sum.
    DISTANCE = 1  # The sum of |i − j|.
    COUPLING = 2  # The sum of the sizes beside the diagonal,
    POSITIVE = 3  # and that of the positive entries there.
    IS_BALANCED = 4  # The row sums to zero.
    HAS_TWO_COMPONENTS = 5  # So does each second entry of it, nearly;
    HAS_THREE_COMPONENTS = 6  # or each third.


BALANCED = 1e-6  # As a share of the diagonal entry.
NEARLY_BALANCED = 0.02  # As a share of all sizes in the row.


def row_range(A: Csr, start: int, stop: int) -> Csr:
    """These rows of A, as a view of its arrays."""
    if (start, stop) == (0, A.shape[0]):
        return A
    indptr = A.indptr[start : stop + 1]
    span = slice(int(indptr[0]), int(indptr[-1]))
    shape = (stop - start, A.shape[1])
    return Csr(indptr - span.start, A.indices[span], A.data[span], shape, ordered=A.ordered)


def stacked(xp: Any, parts: list[Csr], columns: int) -> Csr:
    """The rows of each in turn. It empties the list, so that the parts go as soon as they are copied."""
    if len(parts) == 1:
        whole = parts.pop()
        return Csr(*whole.arrays, (whole.shape[0], columns), ordered=False)
    indptr = pointers(xp, xp.concatenate([xp.diff(part.indptr) for part in parts]))
    indices = [part.indices for part in parts]
    data = [part.data for part in parts]
    parts.clear()
    indices = xp.concatenate(indices)
    return Csr(indptr, indices, xp.concatenate(data), (len(indptr) - 1, columns), ordered=False)


class SparseKernels:
    backend: Backend = HOST
    xp: Any = np
    terms_per_piece = 6_000_000  # A triple product is made in pieces of so many terms, to bound its memory.
    rounds_per_look = 1  # So many rounds of coarsening are run between two looks at whether it has ended.

    def each(self, rule: Rule, *arguments: Any, dtype: DType | None = None) -> Array:
        """An `entrywise` rule, on arrays of one shape and on numbers."""
        return np.asarray(rule(*arguments), dtype or dtypes_of(rule)[-1])

    def row_lengths(self, A: Csr) -> Array:
        return self.each(row_length, A.indptr[:-1], A.indptr[1:], dtype=A.indptr.dtype)

    def sample_rows(self, A: Csr, rows: HostArray, first_row: int, most: int) -> Array:
        """Each `Figure` of the first `most` entries of these rows, on A's device. Its columns are global."""
        backend = backend_of(A.indptr) or HOST
        xp = backend.xp
        wide = backend.sum_dtype
        starts = backend.take(A.indptr, rows, axis=0)[:, None]
        stops = backend.take(A.indptr, rows + 1, axis=0)[:, None]
        places = starts + xp.arange(most, dtype=A.indptr.dtype, device=backend.device)
        is_inside = places < stops
        places = xp.reshape(xp.where(is_inside, places, 0), (-1,))
        columns = xp.reshape(xp.take(A.indices, places), is_inside.shape)
        values = xp.where(is_inside, xp.reshape(xp.take(A.data, places), is_inside.shape), 0.0)
        distances = xp.abs(backend.cast(columns, wide) - backend.cast(rows[:, None] + first_row, wide))
        is_coupling = is_inside & (distances > 0)

        def row_sums(terms: Array, mask: Array = is_inside) -> Array:
            return xp.sum(xp.where(mask, terms, 0.0), axis=1)

        real = backend.cast(xp.real(values), wide)
        sizes = backend.cast(xp.abs(values), wide)
        diagonal = row_sums(sizes, ~is_coupling)
        diagonal = xp.where(diagonal > 0, diagonal, 1.0)
        energy = xp.abs(row_sums(real)) / diagonal
        figures = [energy, row_sums(distances), row_sums(sizes, is_coupling) / diagonal]
        figures += [row_sums(real, is_coupling & (real > 0)) / diagonal, energy < BALANCED]
        for count in 2, 3:
            imbalance = sum(xp.abs(row_sums(values, columns % count == part)) for part in range(count))
            figures.append(imbalance < NEARLY_BALANCED * row_sums(sizes))
        return xp.stack([backend.cast(figure, wide) for figure in figures])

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

    def choose_coarse(self, A: Csr, flags: Array, priorities: Array, is_coarse: Array) -> None:
        """Mark the rows whose priority is above those of all that they are strongly coupled to."""
        undecided = np.flatnonzero(priorities[: A.shape[0]])
        others = self.neighbour_max(A, flags, DEPENDS | INFLUENCES, priorities, undecided)
        is_coarse[undecided[priorities[undecided] > others]] = 1

    def retire_decided(self, A: Csr, flags: Array, priorities: Array, is_coarse: Array) -> None:
        """Zero the priorities of the coarse rows, and of those that depend on one."""
        undecided = np.flatnonzero(priorities[: A.shape[0]])
        is_decided = is_coarse[undecided] + self.neighbour_max(A, flags, DEPENDS, is_coarse, undecided) > 0
        priorities[undecided[is_decided]] = 0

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
