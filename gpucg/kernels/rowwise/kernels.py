"""The sparse kernels on any device that can run the row programs."""

from abc import ABC, abstractmethod

import numpy as np

from gpucg.backends.storage import Array, Csr, DType
from gpucg.kernels.portable.sparse import SparseKernels, peak, pointers_and_total
from gpucg.kernels.shapes import check_shape

_LEAST_WORKERS = 256


class RowwiseKernels(SparseKernels, ABC):
    @abstractmethod
    def run(self, program: str, over: Csr | int, *arguments: Array | int, workers: int | None = None) -> None:
        """Run a program on each row of `over`, or on so many rows."""

    @abstractmethod
    def workers(self, rows: int, bytes_each: int) -> int:
        """How many may share the rows, if each needs this much work space."""

    def row_statistics(self, A: Csr) -> tuple[Array, Array, Array]:
        diagonal, sums, least = (self.xp.empty(A.shape[0]) for _ in range(3))
        self.run("row_statistics", A, *A.arrays, diagonal, sums, least)
        return diagonal, sums, least

    def absolute_product(self, A: Csr, v: Array) -> Array:
        check_shape("absolute_product", "an operand", v.shape, A.shape[1:])
        out = self.xp.empty(A.shape[0])
        self.run("absolute_product", A, *A.arrays, v, out)
        return out

    def rescale(self, A: Csr, left: Array, right: Array, dtype: DType) -> Csr:
        # Under MPI, the scales of the halo follow those of the rows.
        check_shape("rescale", "scales", (*left[: A.shape[0]].shape, *right.shape), A.shape)
        values = self.xp.empty(A.entries, dtype)
        self.run("rescale", A, *A.arrays, left, right, values)
        scaled = A.with_values(values)
        scaled.hermitian = A.hermitian and left is right
        return scaled

    def select(self, A: Csr, keep: Array) -> Csr:
        check_shape("select", "flags", keep.shape, (A.entries,))
        keep = keep.view(np.uint8) if keep.itemsize == 1 else (keep != 0).view(np.uint8)
        counts = self.xp.empty(A.shape[0], np.int64)
        self.run("count_kept", A, A.indptr, keep, counts)
        kept = self._allocate(counts, A.shape, A.data.dtype)
        self.run("copy_kept", A, *A.arrays, keep, *kept.arrays)
        kept.ordered = A.ordered
        return kept

    def largest(self, A: Csr, most: int) -> Array:
        keep = self.xp.empty(A.entries, np.uint8)
        self.run("mark_largest", A, *A.arrays, most, keep)
        return keep

    def product(self, A: Csr, B: Csr, most: float = np.inf) -> Csr | None:
        check_shape("product", "a second factor", B.shape, (A.shape[1], B.shape[1]))
        shape = (A.shape[0], B.shape[1])
        counts = self.xp.empty(A.shape[0], np.int64)
        workers, capacity = self._table_size(A, B, shape[1])
        table = self.xp.zeros(workers * capacity, np.int64)
        self.run(
            "count_product",
            A,
            *A.arrays[:2],
            *B.arrays[:2],
            table,
            capacity,
            shape[1],
            counts,
            workers=workers,
        )
        if most < np.inf and self.backend.total(counts) > most:
            return None
        result = self._allocate(counts, shape, np.result_type(A.data.dtype, B.data.dtype))
        table = self.xp.zeros(workers * capacity, result.indptr.dtype)
        self.run(
            "fill_product",
            A,
            *A.arrays,
            *B.arrays,
            table,
            capacity,
            shape[1],
            *result.arrays,
            workers=workers,
        )
        return result

    def strength(self, A: Csr, bounds: Array) -> tuple[Array, Array]:
        flags = self.xp.empty(A.entries, np.uint8)
        counts = self.xp.empty(A.shape[0], np.int64)
        self.run("strength", A, *A.arrays, bounds, flags, counts)
        return flags, counts

    def neighbour_max(self, A: Csr, flags: Array, wanted: int, keys: Array, rows: Array) -> Array:
        out = self.xp.empty(len(rows), np.int64)
        self.run("neighbour_max", len(rows), *A.arrays[:2], flags, wanted, keys, rows, out)
        return out

    def choose_coarse(self, A: Csr, flags: Array, priorities: Array, is_coarse: Array) -> None:
        self.run("choose_coarse", A, *A.arrays[:2], flags, priorities, is_coarse)

    def retire_decided(self, A: Csr, flags: Array, priorities: Array, is_coarse: Array) -> None:
        self.run("retire_decided", A, *A.arrays[:2], flags, priorities, is_coarse)

    def direct_couplings(self, A: Csr, flags: Array, coarse: Array, columns: int) -> tuple[Csr, Array]:
        keep = self.xp.empty(A.entries, np.uint8)
        sums = self.xp.empty(A.shape[0])
        self.run("mark_direct", A, *A.arrays, flags, coarse, keep, sums)
        direct = self.select(A, keep)
        return Csr(direct.indptr, coarse.take(direct.indices), direct.data, (A.shape[0], columns)), sums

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
        xp = self.xp
        n = A.shape[0]
        width = direct.shape[1]
        terms = xp.empty(n, np.int64)
        self.run("count_fine_terms", A, *A.arrays[:2], coarse, direct.indptr, terms)
        room = max(1, min(width, int(peak(terms))))
        counts = xp.empty(n, np.int64)
        workers, capacity = self._table_size(A, direct, width, room)
        space = (
            xp.zeros(workers * capacity, np.int64),
            capacity,
            width,
            xp.empty(workers * room, np.int64),
            xp.zeros(workers * room),
        )
        padded = xp.empty(n * most, coarse.dtype), xp.empty(n * most)
        given = *A.arrays, flags, coarse, *keys, *direct.arrays, sums
        self.run("interpolation", A, *given, *space, room, most, counts, *padded, workers=workers)
        P = self._allocate(counts, (n, width), A.data.dtype)
        self.run("pack_rows", P, most, *padded, *P.arrays)
        return P

    def orthonormalise(self, groups: Csr, vectors: Array) -> tuple[Array, Array]:
        m = vectors.shape[1]
        Q = vectors.copy()
        R = self.xp.zeros((groups.shape[0] * m, m), vectors.dtype)
        self.run("orthonormalise", groups, *groups.arrays[:2], m, Q, R)
        return Q, R

    def inverse_factor(self, A: Csr, pattern: Csr) -> Array:
        most = int(peak(self.row_lengths(pattern)))
        dtype = A.data.dtype
        workers = self.workers(A.shape[0], most * most * dtype.itemsize)
        factor = self.xp.zeros(pattern.entries, dtype)
        work = self.xp.zeros(workers * most * most, dtype)
        self.run(
            "inverse_factor", pattern, *A.arrays, *pattern.arrays[:2], factor, work, most, workers=workers
        )
        return factor

    def _allocate(self, counts: Array, shape: tuple[int, int], dtype: DType) -> Csr:
        indptr, entries = pointers_and_total(self.xp, counts)
        index = np.int32 if shape[1] < 2**31 else np.int64
        return Csr(
            indptr,
            self.xp.empty(entries, index),
            self.xp.empty(entries, dtype),
            shape,
            ordered=False,
        )

    def _table_size(self, A: Csr, B: Csr, width: int, room: int | None = None) -> tuple[int, int]:
        """The workers, and the slots of each: one for every column if there is room, or else fewer."""
        workers = self.workers(A.shape[0], 0)
        if workers * width <= max(A.entries + B.entries, 1 << 16):
            return workers, width
        if room is None:
            terms = self.xp.empty(A.shape[0], np.int64)
            self.run("count_terms", A, *A.arrays[:2], B.indptr, terms)
            room = int(peak(terms))
        capacity = min(width, 1 << (3 * room // 2).bit_length())
        # Tables that are larger than A itself would set the peak of the whole set-up's memory.
        rows = min(A.shape[0], max(A.entries // capacity, _LEAST_WORKERS))
        return self.workers(rows, 24 * capacity), capacity
