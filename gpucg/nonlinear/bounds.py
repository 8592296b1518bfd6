"""Bounds on the variables. A search follows the line as the box bends it, so many may be met in one step.

Directions see only the projected gradient, which is zero where it pushes a variable against its bound.
"""

import copy
from typing import Any

import numpy as np

from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Block, HostArray, epsilon
from gpucg.kernels.protocol.vectors import Coefficient
from gpucg.nonlinear.space import Space
from gpucg.status import warn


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
    lower, upper = bounds
    if all(isinstance(end, tuple | list) and len(end) == 2 for end in bounds) and np.array_equal(
        lower, upper
    ):
        warn(
            f"bounds is {bounds!r:.60}, which fixes every variable, and looks like SciPy's pair for each. "
            "gpucg.minimize takes (lower, upper); gpucg.compat.minimize takes pairs.",
            UserWarning,
        )
    return lower, upper


class Box:
    trial: Block  # The last point whose bounds were examined.

    def __init__(self, space: Space, lower: Any, upper: Any) -> None:
        self.space = space
        self.xp = space.backend.xp
        with space.comm.collective_errors():
            nearest_lower, inner_lower = self._end("lower", lower, -np.inf)
            nearest_upper, inner_upper = self._end("upper", upper, np.inf)
            has_room = (nearest_lower <= nearest_upper) & (nearest_lower < np.inf) & (nearest_upper > -np.inf)
            if not bool(self.xp.all(has_room)):
                raise ValueError("bounds leave no room: a lower one is above its upper one, or one is NaN.")
        # Where no number of this precision lies between the bounds, the nearest one fixes the variable.
        is_between = inner_lower <= inner_upper
        self.lower = inner_lower
        self.upper = inner_upper
        if not bool(self.xp.all(is_between)):
            self.lower = self.xp.where(is_between, inner_lower, nearest_lower)
            self.upper = self.xp.where(is_between, inner_upper, nearest_lower)

    def _end(self, side: str, value: Any, absent: float) -> tuple[Array, Array]:
        """The bound rounded to nearest, and rounded inwards so that no point lies outside the given one."""
        space = self.space
        name = f"The {side} bound"
        value = absent if value is None else value
        if (backend_of(value) or HOST) is not HOST:
            array = self._as_block(name, space.backend.cast(space.adopt(name, value), space.dtype))
            return array, array
        value = np.asarray(value)
        if value.dtype.kind not in "biuf":
            raise TypeError(f"{name} is {value!r:.60}; pass real numbers, with inf where there is none.")
        nearest = value.astype(space.dtype)
        is_outside = nearest < value if absent < 0 else nearest > value
        inner = np.where(is_outside, np.nextafter(nearest, space.dtype.type(-absent)), nearest)
        nearest, inner = (
            self._as_block(name, space.backend.cast(each, space.dtype)) for each in (nearest, inner)
        )
        return nearest, inner

    def _as_block(self, name: str, array: Array) -> Array:
        """One number becomes a (1, 1) array."""
        space = self.space
        sizes = zip(reversed(array.shape), reversed(space.shape), strict=False)
        if array.ndim > max(len(space.shape), 1) or any(size not in (1, whole) for size, whole in sizes):
            raise ValueError(f"{name} has shape {tuple(array.shape)}, but x0 has shape {space.shape}.")
        if np.prod(array.shape) == 1:
            return self.xp.reshape(array, (1, 1))
        return space.copy(space.block(name, self.xp.broadcast_to(array, space.shape))).array

    def is_finite(self) -> bool:
        return not self.space.comm.any(not bool(self.xp.all(self.xp.isfinite(self.upper - self.lower))))

    def opened(self, which: HostArray, x: Block, point: Block) -> "Box | None":
        """A box without the bounds that these problems meet between x and `point`, or None if they meet none.

        Each such bound moves inwards by a rounding error.
        """
        xp = self.xp
        eps = epsilon(x.dtype)
        chosen = self.space.backend.asarray(which)
        meets_lower = chosen & (point.array <= self.lower) & (x.array > self.lower)
        meets_upper = chosen & (point.array >= self.upper) & (x.array < self.upper)
        if not self.space.comm.any(bool(xp.any(meets_lower | meets_upper))):
            return None
        margin = eps * (xp.abs(point.array) + eps * xp.abs(x.array))
        box = copy.copy(self)
        box.lower = xp.where(meets_lower, xp.minimum(self.lower + margin, x.array), self.lower)
        box.upper = xp.where(meets_upper, xp.maximum(self.upper - margin, x.array), self.upper)
        return box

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
