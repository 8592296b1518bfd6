"""Dense and banded matrices, by LAPACK's potrf and pbtrf.

Both store the lower triangle by columns, so each column of L is a row of a NumPy array.
"""

import functools
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from gpucg.backends.storage import Block, DType, HostArray, epsilon, real_dtype
from gpucg.factor.base import Matrices, lift_for
from gpucg.factor.graph import INDEX
from gpucg.factor.lapack.base import THREADED_FLOPS, Attempt, LapackFactor, LapackPlan, threads_for
from gpucg.factor.size import Size, Timing
from gpucg.forking import cached_property
from gpucg.kernels.cpu.layout import Band
from gpucg.kernels.cpu.runtime.blas import check_room_for_buffers, run_limited
from gpucg.kernels.protocol import Kernels

# These count the rows that one column of the factor reaches.
_NARROW = 32  # Up to here, fill has too few paths to decay along, and the band is not lifted.
_BLOCKED_FROM = 65  # pbtrf takes narrower bands column by column, so those above _NARROW are widened.
_BLOCK_COLUMNS = 4  # From so many on, a substitution goes through a wide band by blocks.

# These are seconds, on one core of an AMD EPYC.
_PER_ROW = 2.5e-8
_PER_ENTRY_OF_A = 1e-8
_PER_ENTRY = 3e-9  # Of the factor.
_PER_FLOP = 3e-11
_PER_NARROW_FLOP = 2.5e-10
_SWEEPS_PER_ROW = 1.7e-8
_SWEEPS_PER_ENTRY = 5e-10
_BLOCK_SHARE = 0.4  # A further column costs this share of the first, if they are taken by blocks.


@functools.cache
def _routine(name: str, dtype: DType) -> Any:
    return (get_blas_funcs if name.startswith("tr") else get_lapack_funcs)(name, dtype=dtype)


class _ColumnsPlan(LapackPlan):
    reach: int  # The most rows below the diagonal in a column.
    routine: str

    def _lifted(self, matrices: Matrices, dtype: DType, scales: HostArray, seed: float) -> HostArray:
        """The storage of all the matrices, with these scales on both sides and the seed in all entries."""
        raise NotImplementedError

    def _diagonals(self, storage: HostArray) -> HostArray:
        """A view."""
        raise NotImplementedError

    def _triangles(self, storage: HostArray) -> Any:
        raise NotImplementedError

    def _attempt(self, matrices: Matrices, dtype: DType, raised: HostArray | None) -> Attempt:
        n = len(matrices.scales)
        is_wide = self.reach > _NARROW
        lift, seed, negligible = lift_for(dtype) if is_wide else (1.0, 0.0, 0.0)
        storage = self._lifted(matrices, dtype, matrices.scales * lift if is_wide else matrices.scales, seed)
        diagonals = self._diagonals(storage)
        if raised is not None:
            diagonals[:, :n] += raised * lift**2

        stops = self._factorise_each(storage)

        roots = diagonals[:, :n].real / lift
        pivots = np.square(roots)
        for matrix, stop in stops.items():  # LAPACK leaves that pivot on the diagonal.
            pivots[matrix, stop] = np.minimum(roots[matrix, stop] / lift, 0)
        if is_wide:
            _lower(storage.view(real_dtype(dtype)), lift, negligible)
        return Attempt(self._triangles(storage), pivots)

    def _factorise_each(self, storage: HostArray) -> dict[int, int]:
        """In place. It gives the pivot at which each matrix has stopped, if one has."""
        routine = _routine(self.routine, storage.dtype)
        options = {"overwrite_ab": True} if self.routine == "pbtrf" else {"overwrite_a": True, "clean": False}
        threads = threads_for(self.reach**3 / 3)
        check_room_for_buffers(threads)
        codes = run_limited(
            lambda: [routine(matrix.T, lower=True, **options)[1] for matrix in storage], threads
        )
        return {matrix: code - 1 for matrix, code in enumerate(codes) if code}


def _lower(parts: HostArray, lift: float, negligible: float) -> None:
    """Undo the lift. Adding a number and taking it off again rounds away what the seed has left."""
    offset = 4 * negligible * lift / epsilon(parts.dtype)
    parts += offset
    parts -= offset
    parts *= 1 / lift


class DensePlan(_ColumnsPlan):
    name = "dense, by LAPACK"
    routine = "potrf"

    def __init__(self, n: int, timing: Timing) -> None:
        super().__init__(timing)
        self.n = n
        self.reach = n - 1
        self.size = Size(n**3 / 3, 0.0, n * n, 1)

    def memory(self, dtype: DType) -> int:
        return self.timing.matrices * self.n**2 * dtype.itemsize

    def _lifted(self, matrices: Matrices, dtype: DType, scales: HostArray, seed: float) -> HostArray:
        entries = matrices.values.T
        if matrices.indptr is not None:
            entries = np.zeros((len(entries), self.n**2), entries.dtype)
            row_starts = np.arange(0, self.n**2, self.n).repeat(np.diff(matrices.indptr))
            entries[:, row_starts + matrices.pattern(np)[1]] = matrices.values.T
        entries = entries.reshape(-1, self.n, self.n)
        storage: HostArray = np.multiply(entries, scales.T[:, :, None], out=np.empty(entries.shape, dtype))
        storage *= scales.T[:, None, :]
        if seed:
            storage += seed
        # LAPACK reads the rows as columns.
        return np.conjugate(storage, out=storage) if dtype.kind == "c" else storage

    def _diagonals(self, storage: HostArray) -> HostArray:
        return storage.reshape(len(storage), -1)[:, :: self.n + 1]

    def _triangles(self, storage: HostArray) -> "_Dense":
        return _Dense(storage)

    def _seconds_of_entries(self) -> float:
        return _PER_ENTRY * self.size.entries

    def _seconds_of_flops(self) -> float:
        return self.size.flops * (self.timing.costs.flop if self.size.flops > THREADED_FLOPS else _PER_FLOP)

    def _seconds_of_sweeps(self, columns: float) -> float:
        return (
            self.size.entries * (_SWEEPS_PER_ENTRY + 2 * _PER_FLOP * columns) + _PER_ENTRY * self.n * columns
        )


class _Dense:
    def __init__(self, storage: HostArray) -> None:
        self.storage = storage

    def solve(self, matrix: int, y: HostArray) -> HostArray:
        L = self.storage[matrix].T
        if y.shape[1] <= len(y):
            x: HostArray = _routine("potrs", y.dtype)(L, y, lower=True, overwrite_b=True)[0]
            return x
        # BLAS is slow on many short columns. So it sees the adjoint of y, and solves z Lᴴ = y and x L = z.
        trsm = _routine("trsm", y.dtype)
        z = trsm(1.0, L, y.conj().T, side=1, lower=True, trans_a=2, overwrite_b=True)
        return np.asarray(trsm(1.0, L, z, side=1, lower=True, overwrite_b=True).T.conj())


class BandPlan(_ColumnsPlan):
    routine = "pbtrf"

    def __init__(
        self, n: int, rows: HostArray, columns: HostArray, order: HostArray | None, timing: Timing
    ) -> None:
        """`rows` and `columns` are those of A's entries, as numbers of unknowns."""
        super().__init__(timing)
        self.order = order
        self._entries = rows, columns
        reach = int((rows - columns).max(initial=0))
        self.reach = reach if reach <= _NARROW else max(reach, _BLOCKED_FROM)
        # A wide band is a whole number of square blocks, which a diagonal matrix pads.
        self.padded_rows = n if reach <= _NARROW else -(-n // self.reach) * self.reach
        self.size = Size(n * float(self.reach) ** 2, 0.0, n * (self.reach + 1), 1)
        self.name = f"a band of half-width {reach}, by LAPACK"

    def memory(self, dtype: DType) -> int:
        numbers = self.padded_rows * (self.reach + 1) + 2 * len(self._entries[0])
        return self.timing.matrices * numbers * dtype.itemsize

    @cached_property
    def _lower_entries(self) -> tuple[HostArray, ...]:
        """Their places among A's entries, their rows, their columns, and their places in the band."""
        kept = (self._entries[0] >= self._entries[1]).nonzero()[0]
        rows, columns = (numbers.take(kept).astype(np.intp) for numbers in self._entries)
        return kept, rows, columns, columns * self.reach + rows

    def _lifted(self, matrices: Matrices, dtype: DType, scales: HostArray, seed: float) -> HostArray:
        kept, rows, columns, places = self._lower_entries
        scales = scales if self.order is None else scales.take(self.order, axis=0)
        values = matrices.values.take(kept, axis=0) * scales.take(rows, axis=0)
        values *= scales.take(columns, axis=0)
        storage = np.full((values.shape[1], self.padded_rows, self.reach + 1), seed, dtype)
        storage[:, len(scales) :, 0] = lift_for(dtype).factor ** 2
        for flat, own in zip(storage.reshape(len(storage), -1), values.T, strict=True):
            flat[places] = own + seed if seed else own
        return storage

    def _diagonals(self, storage: HostArray) -> HostArray:
        return storage[:, :, 0]

    def _triangles(self, storage: HostArray) -> "_Band":
        return _Band(storage)

    def _factor(self, *arguments: Any) -> LapackFactor:
        return _NarrowBandFactor(*arguments) if self.reach <= _NARROW else LapackFactor(*arguments)

    def _seconds_of_entries(self) -> float:
        return (
            _PER_ROW * self.padded_rows
            + _PER_ENTRY * self.size.entries
            + _PER_ENTRY_OF_A * len(self._entries[0])
        )

    def _seconds_of_flops(self) -> float:
        return self.size.flops * (_PER_NARROW_FLOP if self.reach <= _NARROW else _PER_FLOP)

    def _seconds_of_sweeps(self, columns: float) -> float:
        if self.reach > _NARROW and columns >= _BLOCK_COLUMNS:
            columns = 1 + _BLOCK_SHARE * columns
        return columns * (_SWEEPS_PER_ROW * self.padded_rows + _SWEEPS_PER_ENTRY * self.size.entries)


def least_band_seconds(n: int, entries: int, timing: Timing) -> float:
    """Those of a band that A's entries fill."""
    factorising = _PER_ROW * n + (_PER_ENTRY_OF_A + _PER_ENTRY / 2) * entries
    return timing.matrices * factorising + timing.solves * timing.columns * _SWEEPS_PER_ROW * n


class _NarrowBandFactor(LapackFactor):
    """pbtrs takes one column at a time, and waits for each row of it. The tuned kernels take all at once."""

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        if kernels.runs_host_loops and self._band:
            kernels.substitute_in_band(self._band, v, out)  # type: ignore[attr-defined]
        else:
            super().multiply(kernels, v, out)

    def rent(self, columns: int) -> float:
        return (
            0.0
            if self.batch_shape
            else columns * (_SWEEPS_PER_ROW * self.rows + _SWEEPS_PER_ENTRY * self.entries)
        )

    @cached_property
    def _band(self) -> Band | None:
        triangles = self.pinned.get(0, self.triangles)
        if self.batch_shape or not isinstance(triangles, _Band):
            return None
        values = triangles.storage[0]
        order = np.arange(self.rows, dtype=INDEX) if self._rows is None else self._rows.astype(INDEX)
        return Band(values, order, self._scales.ravel(), 1 / values[:, 0].real, self._rows is None)


class _Band:
    def __init__(self, storage: HostArray) -> None:
        self.storage = storage

    def solve(self, matrix: int, y: HostArray) -> HostArray:
        band = self.storage[matrix]
        n, columns = y.shape
        if band.shape[1] - 1 <= _NARROW or columns < _BLOCK_COLUMNS:
            x: HostArray = _routine("pbtrs", y.dtype)(band[:n].T, y, lower=True, overwrite_b=True)[0]
            return x
        padded = np.zeros((len(band), columns), y.dtype)
        padded[:n] = y.conj()
        _solve_by_blocks(band, padded)
        return padded[:n].conj()


def _solve_by_blocks(band: HostArray, y: HostArray) -> None:
    """pbtrs reads the band anew for each column. But it is also two diagonals of triangular blocks.

    BLAS sees the transpose of y, and y holds conjugates. So the systems are z Lᴴ = y and x L = z.
    """
    reach = band.shape[1] - 1
    trsm, trmm = (_routine(name, y.dtype) for name in ("trsm", "trmm"))
    strips = band.reshape(-1, reach * (reach + 1))
    on_diagonal = strips[:, :-reach].reshape(-1, reach, reach).mT
    below = strips[:, reach:].reshape(-1, reach, reach).mT
    blocks = y.reshape(len(strips), reach, -1).mT
    for number, block in enumerate(blocks):
        if number:
            block -= trmm(1.0, below[number - 1], blocks[number - 1], side=1, trans_a=2)
        trsm(1.0, on_diagonal[number], block, side=1, lower=True, trans_a=2, overwrite_b=True)
    for number in reversed(range(len(blocks))):
        if number + 1 < len(blocks):
            blocks[number] -= trmm(1.0, below[number], blocks[number + 1], side=1)
        trsm(1.0, on_diagonal[number], blocks[number], side=1, lower=True, overwrite_b=True)
