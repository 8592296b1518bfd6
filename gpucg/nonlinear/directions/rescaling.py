"""A diagonal preconditioner learnt from the steps, for variables of very different scales.

Variable i gets the weight √(Σ sᵢ² / Σ yᵢ²), which changes with its units exactly as the inverse Hessian does.
"""

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.kernels.protocol import Kernels
from gpucg.nonlinear.space import Space
from gpucg.operators.base import Operator

# The standard deviation of the log-weights below which they are mostly sampling noise, and would only harm.
_LEAST_SPREAD = 1.0


class Rescaling(Operator):
    """The weights are renewed every `period` steps, from sums in which older steps fade."""

    def __init__(self, space: Space, period: int) -> None:
        super().__init__(space.backend, space.rows, space.dtype)
        self.space, self.period = space, period
        self.steps = np.zeros(space.count, np.int64)
        self.weights: Array = 1.0
        self._moves: Array = 0.0
        self._changes: Array = 0.0

    @property
    def is_sampling(self) -> HostArray:
        """The first steps, far from any minimiser, are ignored."""
        return self.steps >= self.period // 2

    def update(self, mask: HostArray, s: Block, y: Block, sy: HostArray) -> None:
        """Every step counts equally, however long it is."""
        share = self._on_device(np.where(mask & self.is_sampling & (sy > 0), 1 / np.sqrt(sy), 0.0))
        self._moves = self._moves + (share * s.array) ** 2
        self._changes = self._changes + (share * y.array) ** 2

    def count(self, mask: HostArray) -> HostArray:
        """Count a step, renew the weights of the problems that are due, and say which those are."""
        self.steps += mask
        due = mask & (self.steps % self.period == 0)
        if due.any():
            weights = self.backend.xp.where(self._on_device(due) > 0, self._estimate(), self.weights)
            self.weights, fading = self.backend.cast(weights, self.dtype), self._on_device(1 - due / 2)
            self._moves, self._changes = fading * self._moves, fading * self._changes
        return np.asarray(due)

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        kernels.scale_rows(out, self.weights, v)

    def _estimate(self) -> Array:
        xp = self.backend.xp
        logarithms = (xp.log(self._moves) - xp.log(self._changes)) / 2
        known = xp.isfinite(logarithms)

        def total(values: Array) -> Array:
            return self.space.comm.allreduce(xp.sum(xp.where(known, values, 0.0), axis=0))

        count = total(xp.ones_like(logarithms))
        centred = logarithms - total(logarithms) / count
        telling = total(centred**2) > _LEAST_SPREAD**2 * count
        return xp.where(known & telling, xp.exp(centred), 1.0)

    def _on_device(self, values: HostArray) -> Array:
        return self.backend.cast(values, self.dtype)
