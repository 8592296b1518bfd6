"""Limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel.

With the pairs as the rows of S and Y, R the upper triangle of S Yᵀ in the order of their age, and D its
diagonal, each of the two loops is a product with R⁻¹:

    α = R⁻¹ S g;   q = γ M (g − Yᵀ α);   H g = q + Sᵀ R⁻ᵀ (D α − Y q)

A new pair takes the slot of the oldest, and changes one row and one column of R⁻¹.
"""

import numpy as np

from gpucg.backends.storage import Array, Block, DType, HostArray
from gpucg.kernels.protocol.minimization import Secant
from gpucg.nonlinear.directions.base import NewtonType
from gpucg.nonlinear.problems import Problems
from gpucg.nonlinear.space import Space
from gpucg.operators.base import Operator

_RESCALING_PERIOD = 10
_FIRST_SLOTS = 8  # `memory` may be far more than a run will need, so more are added as they fill.


class LimitedMemory(NewtonType):
    uses_secant = True

    def __init__(self, space: Space, x: Block, g: Block, M: Operator | None, memory: int) -> None:
        super().__init__(space, x, g, M, _RESCALING_PERIOD)
        self.memory = memory
        self._may_fuse = not (M or space.comm.distributed)
        self.fused = self.kernels.limited_memory(x, memory) if self._may_fuse else None
        self.pairs = _Pairs(space, 0 if self.fused else min(memory, _FIRST_SLOTS))
        self.gamma = space.as_factor(np.zeros(space.count))

    def update(self, problems: Problems, squared_gradient: HostArray) -> None:
        if not self.fused:
            super().update(problems, squared_gradient)
            return
        wanted = problems.coefficients.direction
        self.fused(
            self.d,
            self.g,
            self.secant,
            self._scaling,
            wanted.pairs,
            wanted.pair_weight,
            wanted.gradient_factor,
        )

    def take_up_kernels(self, problems: Problems) -> None:
        """If they fuse L-BFGS, they are shown the stored pairs again, the oldest first."""
        super().take_up_kernels(problems)
        if self.fused or not self._may_fuse:
            return
        self.fused = self.kernels.limited_memory(self.x, self.memory)
        if not self.fused:
            return
        space = self.space
        counts = problems.each.direction.pairs
        everyone = np.arange(space.count)
        for age in reversed(range(min(self.memory, counts.max()))):
            is_stored = counts > age
            slots = (counts - age - 1) % self.memory * is_stored
            s, y = (
                self.kernels.load(rows[everyone, slots].T, space.dtype)
                for rows in (self.pairs.S, self.pairs.Y)
            )
            weight = np.where(is_stored, 1 / self.pairs.sy[everyone, slots, 0], 0.0)
            self.fused(
                space.zeros(), self.g, Secant(s, y), self._scaling, counts - age, weight, 1.0 * is_stored
            )
        self.pairs = _Pairs(space, 0)

    @property
    def _scaling(self) -> Array | None:
        return self.rescaling.weights.array if self.rescaling and self.rescaling.weights else None

    def solve(self, problems: Problems, squared_gradient: HostArray) -> Block:
        self._remember(problems)
        pairs = self.pairs
        alpha = pairs.inverse @ pairs.project(pairs.S, self.g)
        q = pairs.combine(pairs.Y, alpha)
        self.kernels.axpby(q, self.gamma, self.g, -self.gamma, q)
        q = self.precondition(q)
        factors = pairs.inverse.mT @ (pairs.sy * alpha - pairs.project(pairs.Y, q))
        product = pairs.combine(pairs.S, factors)
        self.kernels.axpby(product, 1.0, product, 1.0, q)
        return product

    def _remember(self, problems: Problems) -> None:
        wanted = problems.each.direction
        weight = wanted.pair_weight
        counts = wanted.pairs
        if np.count_nonzero(counts) < len(counts):  # Those problems have restarted.
            self.pairs.forget(counts == 0)
            self.gamma = self.gamma * self.space.as_factor(counts > 0)
        is_new = weight > 0
        new_pairs = np.count_nonzero(is_new)
        if not new_pairs:
            return
        s = self.secant.s
        y = self.secant.y
        self.pairs.add(is_new, (counts - 1) % self.memory, s, y, weight, self.memory)
        gamma = 1 / (self.space.as_factor(weight) * self.space.dots(y, self.precondition(y)))
        if new_pairs < len(is_new):
            gamma = self.xp.where(self.space.as_factor(is_new) > 0, gamma, self.gamma)
        self.gamma = self.space.as_factor(gamma)


class _Pairs:
    """Axis 0 counts the problems, and axis 1 the slots. An empty slot has zeros in R⁻¹."""

    def __init__(self, space: Space, slots: int) -> None:
        self.space = space
        self.backend = space.backend
        self.slots = slots
        self.S = self._zeros(slots, space.rows, space.dtype)
        self.Y = self._zeros(slots, space.rows, space.dtype)
        self.inverse = self._zeros(slots, slots, self.backend.sum_dtype)
        self.sy = self._zeros(slots, 1, self.backend.sum_dtype)

    def project(self, rows: Array, v: Block) -> Array:
        """The inner products of each problem's `rows` with its column of `v`."""
        products = rows @ v.array.mT[:, :, None]
        return self.space.comm.allreduce(self.backend.cast(products, self.backend.sum_dtype))

    def combine(self, rows: Array, factors: Array) -> Block:
        combination = self.backend.cast(factors, self.space.dtype).mT @ rows
        return self.space.kernels.view(combination[:, 0, :].mT, self.space.dtype)

    def forget(self, which: HostArray) -> None:
        self.inverse = self.backend.xp.where(self.backend.asarray(which[:, None, None]), 0.0, self.inverse)

    def add(
        self, which: HostArray, slots: HostArray, s: Block, y: Block, weight: HostArray, most: int
    ) -> None:
        """Put a pair, whose 1 / s·y is `weight`, into one slot of each problem that `which` selects."""
        if self.slots < most and self.slots in slots[which].tolist():
            self._add_slots(min(self.slots, most - self.slots))
        backend = self.backend
        self.S = backend.with_rows(self.S, which, slots, s.array.mT)
        self.Y = backend.with_rows(self.Y, which, slots, y.array.mT)
        # The pair that leaves is the oldest, so its column of R⁻¹ holds nothing outside its row.
        weights = backend.cast(weight[:, None], backend.sum_dtype)
        inverse = backend.with_rows(self.inverse, which, slots, 0 * self.sy[:, :, 0])
        column = (inverse @ self.project(self.S, y)) * -weights[:, :, None]
        column = backend.with_rows(column, which, slots, weights)
        self.inverse = backend.with_rows(inverse.mT, which, slots, column[:, :, 0]).mT
        self.sy = backend.with_rows(self.sy, which, slots, 1 / weights)

    def _add_slots(self, more: int) -> None:
        xp = self.backend.xp
        wide = self.backend.sum_dtype
        vectors = self._zeros(more, self.space.rows, self.space.dtype)
        self.S = xp.concat([self.S, vectors], axis=1)
        self.Y = xp.concat([self.Y, vectors], axis=1)
        self.sy = xp.concat([self.sy, self._zeros(more, 1, wide)], axis=1)
        wider = xp.concat([self.inverse, self._zeros(self.slots, more, wide)], axis=2)
        self.slots += more
        self.inverse = xp.concat([wider, self._zeros(more, self.slots, wide)], axis=1)

    def _zeros(self, rows: int, columns: int, dtype: DType) -> Array:
        shape = self.space.count, rows, columns
        return self.backend.xp.zeros(shape, dtype=self.backend.native(dtype), device=self.backend.device)
