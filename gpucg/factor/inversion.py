"""Selected inversion (Takahashi, Fagan and Chen 1973): Z = (L Lᴴ)⁻¹ on the pattern of L.

It goes from the root down. A front has pivots J and further rows I, and its parent holds Z_II. Each form
stores Z's lower triangle in panels by columns, and this module reads the entries that are wanted from those.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.storage import Array, HostArray, real_dtype, starts_of
from gpucg.factor.base import Factor
from gpucg.factor.dense_blocks import adjoint
from gpucg.factor.layout import FrontLayout, inverse_permutation
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator


def inverse_columns(xp: Any, W: Array, U: Array, Z_II: Array) -> tuple[Array, Array]:
    """Z_JJ and Z_IJ of a batch of fronts, where W = L_JJ⁻¹ and U = L_IJ W."""
    Z_IJ = -(Z_II @ U)
    return adjoint(xp, W) @ W - adjoint(xp, U) @ Z_IJ, Z_IJ


def read_inverse(
    factor: Factor,
    panels: Array,
    locate: Callable[[HostArray, HostArray], HostArray],
    rows: HostArray,
    columns: HostArray,
) -> Array:
    """As `Factor.inverse_at`. `locate` finds entries in the panels by their later and earlier unknowns."""
    backend = factor.backend
    xp = backend.xp
    places = inverse_permutation(factor.order)
    down = places.take(rows)
    across = places.take(columns)
    entries = backend.take(panels, locate(np.maximum(down, across), np.minimum(down, across)), axis=1)
    if dtype_of(entries, "A").kind == "c":
        entries = xp.where(backend.asarray(down < across), xp.conj(entries), entries)
    scales = backend.asarray(factor.scales).mT
    return entries * backend.take(scales, rows, axis=1) * backend.take(scales, columns, axis=1)


def require_room(backend: Backend, size: int) -> None:
    if not backend.fits(size):
        raise MemoryError(
            f"Inverting the factor of A needs {size / 2**20:,.0f} MiB, more than is free on {backend.place}; "
            "estimate variances from Solver.sample, and derivatives by gpucg.estimate_logdet."
        )


class FrontsFactor(Factor):
    """A multifrontal one."""

    def __init__(self, A: Operator, layout: FrontLayout) -> None:
        super().__init__(A.backend, A.rows, A.dtype)
        self.batch_shape = A.batch_shape
        self.layout = layout
        self.order = layout.order

    def inverse_at(self, kernels: Kernels, rows: HostArray, columns: HostArray) -> Array:
        return read_inverse(self, self._inverse_panels(kernels), self._locate, rows, columns)

    def dense_inverse(self, kernels: Kernels) -> Array:
        """A dense matrix keeps its order, so each panel is a strip of the transpose's upper triangle."""
        xp = self.backend.xp
        layout = self.layout
        panels = self._inverse_panels(kernels)
        count = panels.shape[0]
        require_room(self.backend, 3 * count * self.rows**2 * self.dtype.itemsize)
        scales = self.backend.cast(self.backend.asarray(self.scales).mT, real_dtype(self.dtype))
        spans = itertools.pairwise(starts_of(layout.pivots * layout.heights).tolist())
        strips = []
        for (start, stop), (first, end) in zip(
            spans, itertools.pairwise(layout.pivot_starts.tolist()), strict=True
        ):
            strip = xp.reshape(panels[:, start:stop], (count, end - first, self.rows - first))
            before = xp.zeros((count, end - first, first), dtype=panels.dtype, device=self.backend.device)
            strips.append(
                xp.concat([before, strip * scales[:, first:end, None] * scales[:, None, first:]], axis=2)
            )
        del panels, strip
        upper = xp.concat(strips, axis=1)
        strips.clear()
        rows = xp.arange(self.rows, device=self.backend.device)
        is_complex = self.dtype.kind == "c"
        return xp.where(rows[:, None] < rows, xp.conj(upper) if is_complex else upper, upper.mT)

    def _inverse_panels(self, kernels: Kernels) -> Array:
        """(matrices, entries). The fronts follow one another, each with its pivots' whole columns."""
        raise NotImplementedError

    def _locate(self, later: HostArray, earlier: HostArray) -> HostArray:
        layout = self.layout
        front_of = np.repeat(np.arange(len(layout.pivots)), layout.pivots)
        column_starts = starts_of(layout.heights.take(front_of))
        return np.asarray(column_starts.take(earlier) + layout.rows_in(front_of.take(earlier), later))
