"""Limited-memory BFGS."""

from dataclasses import dataclass

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.nonlinear.directions.base import NewtonType
from gpucg.nonlinear.problems import Problems
from gpucg.nonlinear.space import Space
from gpucg.operators.base import Operator

_RESCALING_PERIOD = 10


@dataclass
class _Pair:
    s: Block
    y: Block
    weight: HostArray  # 1 / s·y, or 0 for a problem that has no pair this old.


class LimitedMemory(NewtonType):
    """The reference, for any M and any device. Where the kernels have a faster form, that keeps the pairs."""

    uses_secant = True

    def __init__(self, space: Space, x: Block, g: Block, M: Operator | None, memory: int) -> None:
        super().__init__(space, x, g, M, _RESCALING_PERIOD)
        self.memory, self.pairs = memory, list[_Pair]()  # Newest first.
        self.scale = self.on_device(np.zeros(space.count))  # γ in H₀ = γ M.
        self.fused = None if M or space.comm.distributed else self.kernels.limited_memory(x, memory)

    def turn(self, problems: Problems, squared_gradient: HostArray) -> None:
        if self.fused:
            weight, fallback = problems.coefficient("pair_weight"), problems.coefficient("gradient_factor")
            scaling = self.rescaling.weights.array if self.rescaling and self.rescaling.weights else None
            self.fused(self.d, self.g, *self.secant[:2], scaling, weight, fallback)
        else:
            self._remember(problems["pair_weight"])
            super().turn(problems, squared_gradient)

    def _remember(self, weight: HostArray) -> None:
        for pair in self.pairs if (weight < 0).any() else ():
            pair.weight = np.where(weight < 0, 0.0, pair.weight)
        if not (useful := weight > 0).any():
            return
        newest = _Pair(self.space.copy(self.secant.s), self.space.copy(self.secant.y), weight * useful)
        scale = self.on_device(1 / weight) / self.space.dots(newest.y, self.precondition(newest.y))
        self.scale = self.xp.where(self.on_device(1.0 * useful) > 0, scale, self.scale)
        self.pairs.insert(0, newest)
        if not useful.all():  # The other problems move their pairs back, so that each has its own last few.
            for newer, older in zip(self.pairs, self.pairs[1:], strict=False):
                self.space.copy_where(newer.s, ~useful, older.s)
                self.space.copy_where(newer.y, ~useful, older.y)
                newer.weight = np.where(useful, newer.weight, older.weight)
            self.pairs[-1].weight = np.where(useful, self.pairs[-1].weight, 0.0)
        self.pairs = [pair for pair in self.pairs[: self.memory] if pair.weight.any()]

    def solve(self, problems: Problems, squared_gradient: HostArray) -> Block:
        """The two-loop recursion."""
        axpby, dots = self.kernels.axpby, self.space.dots
        q = self.space.copy(self.g)
        weights = self.on_device(np.reshape([pair.weight for pair in self.pairs], (-1, self.space.count)))
        alphas = []
        for age, pair in enumerate(self.pairs):
            alphas.append(weights[age, :] * dots(pair.s, q))
            axpby(q, 1.0, q, -alphas[age], pair.y)
        axpby(q, self.scale, self.precondition(q))
        for age, pair in reversed(list(enumerate(self.pairs))):
            axpby(q, 1.0, q, alphas[age] - weights[age, :] * dots(pair.y, q), pair.s)
        return q
