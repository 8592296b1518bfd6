"""Fronts of one depth that are padded to one size, so that the array API can work on them at once."""

from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.factor.layout import FrontLayout


class Batch(NamedTuple):
    fronts: slice
    pivots: int  # This and `height` are those of the padded fronts.
    height: int

    def unknowns(self, layout: FrontLayout) -> tuple[HostArray, HostArray]:
        """Those of each front's pivots, and those of its further rows. The padding has −1."""
        widths = layout.pivots[self.fronts, None]
        columns = np.arange(self.pivots)
        own = np.where(columns < widths, layout.pivot_starts[self.fronts, None] + columns, -1)
        rest = np.arange(self.height - self.pivots)
        is_row = rest < layout.heights[self.fronts, None] - widths
        places = np.where(is_row, layout.row_starts[self.fronts, None] + widths + rest, 0)
        return own, np.where(is_row, layout.rows[places].astype(np.int64), -1)


def size_class(sizes: HostArray) -> HostArray:
    """Round up to a multiple of 4 that is a power of two, or one and a half times that."""
    step = 2 ** np.maximum(np.frexp(sizes)[1].astype(np.int64) - 2, 2)
    return np.asarray(-(-sizes // step) * step)
