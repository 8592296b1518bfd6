"""The gradient by differences of second order, which are one-sided at a bound."""

from collections.abc import Callable

import numpy as np

from gpucg.backends.storage import FLOAT32, Array, Block, HostArray, epsilon
from gpucg.nonlinear.bounds import Box
from gpucg.nonlinear.space import Space

_WORTH_REPEATING = 8  # The first gradient is taken again if a variable's scale proves so many times smaller.


class Differences:
    def __init__(self, space: Space, value_at: Callable[[Block], Array], box: Box | None) -> None:
        self.space = space
        self.xp = space.backend.xp
        self.value_at = value_at
        self.box = box
        self.value_dtype = space.dtype  # The precision of f's values.
        self.scales: Array = (
            None  # A variable's step is in proportion to this, or to its size if that is more.
        )

    @property
    def resolution(self) -> float:
        """A gradient below this times |f| cannot be told from zero."""
        least = float(self.xp.min(self.scales)) if self.space.rows else 1.0
        return float(epsilon(self.value_dtype) ** (2 / 3) / (4 * least))

    def gradient(self, x: Block, value: Array) -> Block:
        if not self.space.rows:
            return self.space.zeros()
        is_first = self.scales is None
        if is_first:
            self.scales = self._widths(x)
        first, second, at_first, at_second = self._sample(x, value, learns=is_first)
        # This is the slope of the parabola through the three points. Equal bounds give zero.
        is_free = (first != 0) & (second != first)
        first_slope = (at_first - value) / first
        second_slope = (at_second - value) / second
        slope = (second * first_slope - first * second_slope) / (second - first)
        return self.space.kernels.view(self.xp.where(is_free, slope, 0.0), x.dtype)

    def learn_again(self, x: Block, value: Array, which: HostArray) -> HostArray:
        """Shorten the steps of the variables that have proved far smaller than at x0, and say for whom."""
        backend = self.space.backend
        before = self.scales
        if not bool(self.xp.any(_WORTH_REPEATING * self.xp.abs(x.array) < before)):
            return np.zeros_like(which)
        self._sample(x, value, learns=True)
        self.scales = self.xp.where(backend.asarray(which), self.scales, before)
        return np.asarray(backend.to_numpy(self.xp.any(self.scales != before, axis=0)))

    def _sample(self, x: Block, value: Array, learns: bool) -> tuple[Array, Array, Array, Array]:
        """The two moves of each variable, and f after each."""
        while True:
            first, second = self._offsets(x)
            at_first, at_second = self._values(x, first, second)
            if not (learns and self._learn(x, value, first, second, at_first, at_second)):
                return first, second, at_first, at_second

    def _widths(self, x: Block) -> Array:
        """The scale is 1, unless the box is narrower."""
        ones = self.xp.ones_like(x.array)
        if not self.box:
            return ones
        widths = self.box.upper - self.box.lower
        return self.xp.where((widths > 0) & (widths < 1), self.xp.maximum(widths, self.xp.abs(x.array)), ones)

    def _offsets(self, x: Block) -> tuple[Array, Array]:
        """The two moves of each variable, as they come out after rounding."""
        xp = self.xp
        step = epsilon(self.value_dtype) ** (1 / 3) * xp.maximum(xp.abs(x.array), self.scales)
        if not self.box:
            return (x.array + step) - x.array, (x.array - step) - x.array
        above = self.box.upper - x.array
        below = x.array - self.box.lower
        is_central = (above >= step) & (below >= step)
        inwards = xp.where(above >= below, xp.minimum(step, above / 2), -xp.minimum(step, below / 2))
        first = self.box.clip(x.array + xp.where(is_central, step, inwards))
        second = self.box.clip(x.array + xp.where(is_central, -step, 2 * inwards))
        return first - x.array, second - x.array

    def _values(self, x: Block, *offsets: Array) -> list[Array]:
        """For each offset, f with one variable moved at a time."""
        xp = self.xp
        index = xp.arange(self.space.rows, device=self.space.backend.device)[:, None]
        points = [self.box.clip(x.array + offset) if self.box else x.array + offset for offset in offsets]
        values = [
            [self.value_at(Block(xp.where(index == row, point, x.array), x.dtype)) for point in points]
            for row in range(self.space.rows)
        ]
        return [xp.stack(list(side)) for side in zip(*values, strict=True)]

    def _learn(
        self, x: Block, value: Array, first: Array, second: Array, at_first: Array, at_second: Array
    ) -> bool:
        """Whether the first values show that the steps were of the wrong size."""
        xp = self.xp
        moved = xp.concat([xp.where(first != 0, values, 0.0) for values in (at_first, at_second)])
        if self.value_dtype != FLOAT32 and self._are_single(moved):
            self.value_dtype = FLOAT32
            return True
        # A small x0 may be small by chance. It is a variable's scale only if f bends over that distance.
        curvature = 2 * ((at_first - value) / first - (at_second - value) / second) / (first - second)
        bending = self.space.backend.cast(xp.sqrt(xp.abs(value / curvature)), x.dtype)
        scales = xp.maximum(bending, xp.abs(x.array))
        is_smaller = (x.array != 0) & (_WORTH_REPEATING * scales < self.scales)
        self.scales = xp.where(is_smaller, scales, self.scales)
        return bool(xp.any(is_smaller))

    def _are_single(self, values: Array) -> bool:
        """Whatever their type, these were computed in single precision if it holds them all."""
        backend = self.space.backend
        xp = self.xp
        exact = bool(xp.all(backend.cast(backend.cast(values, FLOAT32), backend.sum_dtype) == values))
        return exact and bool(xp.any(xp.isfinite(values) & (values != 0)))
