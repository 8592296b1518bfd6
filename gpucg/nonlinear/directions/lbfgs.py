"""Limited-memory BFGS."""

from dataclasses import dataclass

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.nonlinear.directions.base import NewtonType, Step
from gpucg.nonlinear.directions.rescaling import Rescaling
from gpucg.nonlinear.space import Space
from gpucg.operators.base import Operator

_RESCALING_PERIOD = 10


@dataclass
class _Pair:
    s: Block
    y: Block
    weight: HostArray  # 1 / s·y, or 0 for a problem that has no pair this old.


class LimitedMemory(NewtonType):
    def __init__(self, space: Space, x: Block, g: Block, M: Operator | None, memory: int) -> None:
        super().__init__(space, x, g, M)
        self.memory, self.rescaling = memory, Rescaling(space, _RESCALING_PERIOD) if M is None else None
        self.pairs: list[_Pair] = []  # Newest first.
        self.scale = self.on_device(np.zeros(space.count))  # γ in H₀ = γ M.

    def update(self, taken: Step, gradient: Block) -> None:
        for pair in self.pairs if taken.restarted.any() else ():
            pair.weight = np.where(taken.restarted, 0.0, pair.weight)
        if self.rescaling:
            self.rescale(self.rescaling, taken, gradient)
        sy = taken.sy
        useful = taken.finished & ~taken.restarted & (sy > 0)
        if not useful.any():
            return
        newest = _Pair(*self.secant_pair(taken, gradient), np.where(useful, 1 / sy, 0.0))
        scale = self.on_device(sy) / self.space.dots(newest.y, self.precondition(newest.y))
        self.scale = self.xp.where(self.on_device(1.0 * useful) > 0, scale, self.scale)
        self.pairs.insert(0, newest)
        if not useful.all():  # The other problems move their pairs back, so that each has its own last few.
            for newer, older in zip(self.pairs, self.pairs[1:], strict=False):
                self.space.copy_where(newer.s, ~useful, older.s)
                self.space.copy_where(newer.y, ~useful, older.y)
                newer.weight = np.where(useful, newer.weight, older.weight)
            self.pairs[-1].weight = np.where(useful, self.pairs[-1].weight, 0.0)
        self.pairs = [pair for pair in self.pairs[: self.memory] if pair.weight.any()]

    def solve(self, taken: Step) -> Block:
        """The two-loop recursion."""
        axpby, dots = self.kernels.axpby, self.space.dots
        q = self.kernels.load(self.g.array, self.g.dtype)
        weights = self.on_device(np.reshape([pair.weight for pair in self.pairs], (-1, self.space.count)))
        alphas = []
        for age, pair in enumerate(self.pairs):
            alphas.append(weights[age, :] * dots(pair.s, q))
            axpby(q, 1.0, q, -alphas[age], pair.y)
        axpby(q, self.scale, self.precondition(q))
        for age, pair in reversed(list(enumerate(self.pairs))):
            axpby(q, 1.0, q, alphas[age] - weights[age, :] * dots(pair.y, q), pair.s)
        return q
