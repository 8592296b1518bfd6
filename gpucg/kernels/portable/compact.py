"""L-BFGS for one problem in NumPy, as four products with the matrices of all pairs.

Each of the two loops is a triangular solve with R, the upper triangle of Sᵀ Y, whose inverse is kept.
"""

from typing import Any

import numpy as np

from gpucg.backends.storage import Block

_FIRST_CAPACITY = 32


class CompactPairs:
    def __init__(self, like: Block, memory: int) -> None:
        self.memory, self.dtype, self.seen, self.scale = memory, like.dtype, 0, 0.0
        self.S = self.Y = np.empty((0, like.rows), like.dtype)
        self.inverse, self.sy = np.empty((0, 0)), np.empty(0)

    def __call__(
        self, d: Block, g: Block, s: Block, y: Block, scaling: Any, weight: Any, fallback: Any
    ) -> None:
        gradient, scaling = g.array[:, 0], None if scaling is None else scaling[:, 0]
        if weight > 0:
            self._remember(s.array[:, 0], y.array[:, 0], scaling, weight)
        elif weight < 0:
            self.seen = 0
        kept = min(self.seen, self.memory)
        S, Y, inverse = self.S[:kept], self.Y[:kept], self.inverse[:kept, :kept]
        alpha = inverse.dot(S.dot(gradient))
        q = alpha.astype(self.dtype, copy=False).dot(Y)
        q -= gradient
        q *= self.scale
        if scaling is not None:
            q *= scaling
        q -= (self.sy[:kept] * alpha + Y.dot(q)).dot(inverse).astype(self.dtype, copy=False).dot(S)
        if -np.inf < q.dot(gradient) < 0:
            d.array = q[:, None]
        else:
            d.array = (-fallback * g.array).astype(self.dtype, copy=False)

    def _remember(self, s: Any, y: Any, scaling: Any, weight: float) -> None:
        slot, self.seen = self.seen % self.memory, self.seen + 1
        if slot == len(self.S):  # `memory` may be far more than a run will need.
            more = min(max(slot, _FIRST_CAPACITY), self.memory - slot)
            self.S, self.Y = (
                np.concatenate([old, np.empty((more, len(s)), self.dtype)])
                if slot
                else np.empty((more, len(s)), self.dtype)
                for old in (self.S, self.Y)
            )
            self.inverse, self.sy = np.pad(self.inverse, (0, more)), np.pad(self.sy, (0, more))
        kept = min(self.seen, self.memory)
        self.S[slot], self.Y[slot], self.sy[slot] = s, y, 1 / weight
        inverse = self.inverse[:kept, :kept]
        inverse[slot], inverse[:, slot] = 0, 0
        inverse[:, slot] = inverse.dot(self.S[:kept].dot(y)) * -weight
        inverse[slot, slot] = weight
        self.scale = 1 / weight / y.dot(y if scaling is None else scaling * y)
