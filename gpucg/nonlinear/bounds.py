"""Bounds on the variables. A search follows the line as the box bends it, so many may be met in one step.

Directions see only the projected gradient, which is zero where it pushes a variable against its bound.
"""

from typing import Any

import numpy as np

from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Block
from gpucg.kernels.protocol.vectors import Coefficient
from gpucg.nonlinear.space import Space


def checked_pair(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"bounds is {bounds!r:.60}; pass (lower, upper), or scipy.optimize.Bounds.")
    if isinstance(bounds, list) and all(isinstance(end, tuple) and len(end) == 2 for end in bounds):
        raise ValueError(
            f"bounds is {bounds!r:.60}, which looks like SciPy's pair for each variable; "
            "pass (lower, upper) as a tuple, or use gpucg.compat.minimize."
        )
    return bounds[0], bounds[1]


class Box:
    trial: Block  # The last point whose bounds were examined.

    def __init__(self, space: Space, lower: Any, upper: Any) -> None:
        self.space = space
        self.xp = space.backend.xp
        with space.comm.collective_errors():
            self.lower = self._end("lower", lower, -np.inf)
            self.upper = self._end("upper", upper, np.inf)
            if not bool(
                self.xp.all((self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf))
            ):
                raise ValueError("bounds leave no room: a lower one is above its upper one, or one is NaN.")

    def _end(self, side: str, value: Any, absent: float) -> Array:
        """As a block, or a (1, 1) array."""
        space = self.space
        xp = self.xp
        name = f"The {side} bound"
        value = absent if value is None else value
        if (backend_of(value) or HOST) is HOST:
            value = np.asarray(value)
            if value.dtype.kind not in "biuf":
                raise TypeError(f"{name} is {value!r:.60}; pass real numbers, with inf where there is none.")
            # Round inwards, so that no point lies outside the bounds as they were given.
            rounded = value.astype(space.dtype)
            outside = rounded < value if absent < 0 else rounded > value
            given = np.where(outside, np.nextafter(rounded, space.dtype.type(-absent)), rounded)
            array = space.backend.cast(given, space.dtype)
        else:
            array = space.backend.cast(space.adopt(name, value), space.dtype)
        sizes = zip(reversed(array.shape), reversed(space.shape), strict=False)
        if array.ndim > max(len(space.shape), 1) or any(size not in (1, whole) for size, whole in sizes):
            raise ValueError(f"{name} has shape {tuple(array.shape)}, but x0 has shape {space.shape}.")
        if np.prod(array.shape) == 1:
            return xp.reshape(array, (1, 1))
        return space.copy(space.block(name, xp.broadcast_to(array, space.shape))).array

    def clip(self, array: Array) -> Array:
        return self.xp.minimum(self.xp.maximum(array, self.lower), self.upper)

    def project(self, point: Block) -> Block:
        return self._block(self.clip(point.array))

    def at_trial(
        self, point: Block, gradient: Block, x: Block, step: Coefficient, d: Block
    ) -> tuple[Block, Block]:
        """The projected gradient at `point`, and the chord from x to it, over `step`."""
        xp = self.xp
        self.trial = point
        low = point.array <= self.lower
        high = point.array >= self.upper
        g = gradient.array
        projected = xp.where((low & (g > 0)) | (high & (g < 0)), 0.0, g)
        alpha = self.space.backend.cast(np.atleast_1d(step), point.dtype)
        chord = xp.where((low | high) & (alpha > 0), (point.array - x.array) / alpha, d.array)
        return self._block(projected), self._block(chord)

    def free(self, x: Block, projected: Block) -> Array:
        """Which variables may move."""
        return ((x.array > self.lower) & (x.array < self.upper)) | (projected.array != 0)

    def restrict(self, d: Block, x: Block, projected: Block) -> None:
        """Hold still the variables that are not free, and those that d would take out of the box at once."""
        leaves = ((x.array <= self.lower) & (d.array < 0)) | ((x.array >= self.upper) & (d.array > 0))
        self.space.kernels.assign(d, self.xp.where(self.free(x, projected) & ~leaves, d.array, 0.0))

    def _block(self, array: Array) -> Block:
        return self.space.kernels.view(array, self.space.dtype)
