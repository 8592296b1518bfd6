"""Banded matrices, by LAPACK's pbtrf."""

from typing import Any

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import Block, DType, HostArray
from gpucg.factor.base import Matrices, lift_for
from gpucg.factor.graph import INDEX
from gpucg.factor.inversion import inverse_columns, read_inverse, require_room
from gpucg.factor.lapack.base import LapackFactor
from gpucg.factor.lapack.columns import (
    NARROW,
    PER_ENTRY,
    PER_FLOP,
    SWEEPS_PER_ENTRY,
    ColumnsPlan,
    scipy_routine,
)
from gpucg.factor.size import Size, Timing
from gpucg.forking import cached_property
from gpucg.kernels.cpu.layout import Band
from gpucg.kernels.protocol import Kernels

_BLOCKED_FROM = 65  # pbtrf takes narrower bands column by column, so those above NARROW are widened.
_BLOCK_COLUMNS = 4  # From so many on, a substitution goes through a wide band by blocks.
_MOST_INVERTED_BLOCKS = 500  # Python would lose more time on a longer band than compiling the fronts costs.

# These are seconds, on one core of an AMD EPYC.
_PER_ROW = 2.5e-8
_PER_ENTRY_OF_A = 1e-8
_PER_NARROW_FLOP = 2.5e-10
_SWEEPS_PER_ROW = 1.7e-8
_BLOCK_SHARE = 0.4  # A further column costs this share of the first, if they are taken by blocks.


class BandPlan(ColumnsPlan):
    routine = "pbtrf"

    def __init__(
        self, n: int, rows: HostArray, columns: HostArray, order: HostArray | None, timing: Timing
    ) -> None:
        """`rows` and `columns` are those of A's entries, as numbers of unknowns."""
        super().__init__(timing)
        self.order = order
        self._entries = rows, columns
        reach = int((rows - columns).max(initial=0))
        self.reach = reach if reach <= NARROW else max(reach, _BLOCKED_FROM)
        # A wide band is a whole number of square blocks, which a diagonal matrix pads.
        self.padded_rows = n if reach <= NARROW else -(-n // self.reach) * self.reach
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
        return _NarrowBandFactor(*arguments) if self.reach <= NARROW else _BandFactor(*arguments)

    def _seconds_of_entries(self) -> float:
        return (
            _PER_ROW * self.padded_rows
            + PER_ENTRY * self.size.entries
            + _PER_ENTRY_OF_A * len(self._entries[0])
        )

    def _seconds_of_flops(self) -> float:
        return self.size.flops * (_PER_NARROW_FLOP if self.reach <= NARROW else PER_FLOP)

    def _seconds_of_sweeps(self, columns: float) -> float:
        if self.reach > NARROW and columns >= _BLOCK_COLUMNS:
            columns = 1 + _BLOCK_SHARE * columns
        return columns * (_SWEEPS_PER_ROW * self.padded_rows + SWEEPS_PER_ENTRY * self.size.entries)


def least_band_seconds(n: int, entries: int, timing: Timing) -> float:
    """Those of a band that A's entries fill."""
    factorising = _PER_ROW * n + (_PER_ENTRY_OF_A + PER_ENTRY / 2) * entries
    return timing.matrices * factorising + timing.solves * timing.columns * _SWEEPS_PER_ROW * n


class _BandFactor(LapackFactor):
    """For its inverse, a band is a chain of fronts, each with one block of pivots and one of further rows."""

    triangles: "_Band"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._width = max(self.triangles.storage.shape[2] - 1, NARROW)
        self.can_invert = self.rows <= _MOST_INVERTED_BLOCKS * self._width

    def inverse_at(self, kernels: Kernels, rows: HostArray, columns: HostArray) -> HostArray:
        width = self._width

        def locate(later: HostArray, earlier: HostArray) -> HostArray:
            return np.asarray(2 * width * earlier.astype(np.int64) + later - earlier // width * width)

        return np.asarray(read_inverse(self, self._inverse_panels(), locate, rows, columns))

    def _inverse_panels(self) -> HostArray:
        band = self.triangles.storage
        count, _, height = band.shape
        width = self._width
        require_room(HOST, 2 * count * self.rows * width * band.itemsize)
        panels = np.empty((count, self.rows, 2 * width), band.dtype)
        Z_JJ = np.empty((count, 0, 0), band.dtype)
        for start in reversed(range(0, self.rows, width)):
            pivots = min(width, self.rows - start)
            rows = pivots + Z_JJ.shape[1]
            columns = np.arange(pivots)[:, None]
            L = np.zeros((count, 2 * width, pivots), band.dtype)
            L[:, columns + np.arange(height), columns] = band[:, start : start + pivots]
            W = np.linalg.inv(L[:, :pivots])
            Z_JJ, Z_IJ = inverse_columns(np, W, L[:, pivots:rows] @ W, Z_JJ)
            panels[:, start : start + pivots, :rows] = np.concat([Z_JJ, Z_IJ], axis=1).mT
        return panels.reshape(count, -1)


class _NarrowBandFactor(_BandFactor):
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
            else columns * (_SWEEPS_PER_ROW * self.rows + SWEEPS_PER_ENTRY * self.entries)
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
        if band.shape[1] - 1 <= NARROW or columns < _BLOCK_COLUMNS:
            x: HostArray = scipy_routine("pbtrs", y.dtype)(band[:n].T, y, lower=True, overwrite_b=True)[0]
            return x
        padded = np.zeros((len(band), columns), y.dtype)
        padded[:n] = y.conj()
        _solve_by_blocks(band, padded)
        return padded[:n].conj()

    def solve_backwards(self, matrix: int, y: HostArray) -> HostArray:
        band = self.storage[matrix, : len(y)].T
        x: HostArray = scipy_routine("tbtrs", y.dtype)(band, y, uplo="L", trans="C", overwrite_b=True)[0]
        return x


def _solve_by_blocks(band: HostArray, y: HostArray) -> None:
    """pbtrs reads the band anew for each column. But it is also two diagonals of triangular blocks.

    BLAS sees the transpose of y, and y holds conjugates. So the systems are z Lᴴ = y and x L = z.
    """
    reach = band.shape[1] - 1
    trsm, trmm = (scipy_routine(name, y.dtype) for name in ("trsm", "trmm"))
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
