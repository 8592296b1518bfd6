"""Selected inversion against the array API: the reference for the tuned forms, and their fallback."""

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, HostArray, starts_of
from gpucg.factor.batches import Batch
from gpucg.factor.dense_blocks import adjoint
from gpucg.factor.inversion import inverse_columns, require_room
from gpucg.factor.layout import FrontLayout

_BYTES_PER_NUMBER = 64  # It is copied a few times, and has a few indices.


class BatchedInversion:
    """The values of W and U are (matrices, entries): column by column, and W's from its diagonal down."""

    def __init__(self, backend: Backend, layout: FrontLayout, W: Array, U: Array) -> None:
        self.backend = backend
        self.layout = layout
        self.W = W
        self.U = U
        ends = np.repeat(layout.pivot_starts[1:], layout.pivots)
        self.W_starts = starts_of(ends - np.arange(len(ends)))
        self.U_starts = starts_of(np.repeat(layout.heights - layout.pivots, layout.pivots))
        self.square_starts = starts_of(layout.heights**2)
        parents = np.repeat(np.maximum(layout.parents, 0), layout.heights)
        self.rows_in_parent = layout.rows_in(parents, layout.rows)  # It means nothing for a pivot.

    def panels(self, levels: list[list[Batch]]) -> Array:
        """Each level keeps the whole squares of its fronts, until the next one has read them."""
        xp = self.backend.xp
        layout = self.layout
        spans = [slice(level[0].fronts.start, level[-1].fronts.stop) for level in levels]
        largest = max(int((layout.heights[span] ** 2).sum()) for span in spans)
        numbers = self.W.shape[0] * (largest + int(layout.pivots @ layout.heights))
        require_room(self.backend, _BYTES_PER_NUMBER * numbers)

        panels = []
        above = self.W[:, :0]
        first_above = len(layout.pivots)
        for level, span in zip(levels[::-1], spans[::-1], strict=True):
            above = xp.concat([self._squares(batch, above, first_above) for batch in level], axis=1)
            first_above = span.start
            sizes = layout.pivots[span] * layout.heights[span]
            skipped = self.square_starts[span] - self.square_starts[span.start] - starts_of(sizes)[:-1]
            places = np.arange(sizes.sum()) + np.repeat(skipped, sizes)
            panels.append(self.backend.take(above, places, axis=1))
        return xp.concat(panels[::-1], axis=1)

    def _squares(self, batch: Batch, above: Array, first_above: int) -> Array:
        """Z on all the rows of these fronts, by columns and without the padding."""
        xp = self.backend.xp
        layout = self.layout
        own, later = batch.unknowns(layout)
        is_own = own >= 0
        is_later = later >= 0
        down = np.arange(batch.pivots)[:, None]
        rest = np.arange(batch.height - batch.pivots)

        in_W = self.W_starts[own][:, None, :] + down - down.T
        W = self._gathered(self.W, in_W, is_own[:, :, None] & (down >= down.T))
        in_U = self.U_starts[own][:, None, :] + rest[:, None]
        U = self._gathered(self.U, in_U, is_later[:, :, None] & is_own[:, None, :])

        first_later = layout.row_starts[batch.fronts, None] + layout.pivots[batch.fronts, None]
        rows = self.rows_in_parent.take(first_later + rest, mode="clip")
        parents = layout.parents[batch.fronts, None, None]
        starts = self.square_starts[parents] - self.square_starts[first_above]
        in_parent = starts + rows[:, None, :] * layout.heights[parents] + rows[:, :, None]
        Z_II = self._gathered(above, in_parent, is_later[:, :, None] & is_later[:, None, :])

        Z_JJ, Z_IJ = inverse_columns(xp, W, U, Z_II)
        left = xp.concat([Z_JJ, Z_IJ], axis=-2)
        right = xp.concat([adjoint(xp, Z_IJ), Z_II], axis=-2)
        by_columns = xp.reshape(xp.concat([left, right], axis=-1).mT, (above.shape[0], -1))
        is_row = np.concatenate([is_own, is_later], axis=1)
        return self.backend.take(by_columns, np.flatnonzero(is_row[:, :, None] & is_row[:, None, :]), axis=1)

    def _gathered(self, values: Array, places: HostArray, is_kept: HostArray) -> Array:
        """(matrices, *places.shape), with zeros where a place is not kept."""
        backend = self.backend
        xp = backend.xp
        shape = values.shape[0], *places.shape
        if not is_kept.any():
            return xp.zeros(shape, dtype=values.dtype, device=backend.device)
        found = backend.take(values, np.where(is_kept, places, 0).ravel(), axis=1)
        return xp.where(backend.asarray(is_kept), xp.reshape(found, shape), xp.zeros_like(found[:1, :1]))
