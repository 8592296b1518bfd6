"""The lowest point seen, which a failed minimisation returns."""

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.nonlinear.objective import Space


class BestPoint:
    """It is nearly always the newest iterate, so it is only noted as a step until that proves false."""

    def __init__(self, space: Space, value: HostArray) -> None:
        self.space, self.value = space, value
        self.step = np.zeros(space.count)  # Along the present line; NaN once it is stored in `x`.
        self.x: Block | None = None

    def see(self, mask: HostArray, step: HostArray, value: HostArray) -> None:
        better = mask & (value <= self.value)
        self.value, self.step = np.where(better, value, self.value), np.where(better, step, self.step)

    def leave_line(self, mask: HostArray, step: HostArray, x: Block, d: Block) -> None:
        """The problems in `mask` are about to move from `x` by `step` along `d`."""
        stranded = mask & ~np.isnan(self.step) & (self.step != step)
        if stranded.any():
            point, self.x = self.space.zeros(), self.x or self.space.zeros()
            self.space.kernels.combine(point, 1.0, x, np.where(stranded, self.step, 0.0), d)
            self.space.blend(self.x, stranded, point)
        self.step = np.where(stranded, np.nan, np.where(mask & (self.step == step), 0.0, self.step))
