"""The user's functions, seen as maps of (N, m) blocks with one problem in each column."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends import columns
from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of
from gpucg.backends.portable import Kernels
from gpucg.backends.storage import Array, Block, HostArray, epsilon
from gpucg.backends.team import Team
from gpucg.operators.placement import Placement


class Space:
    """Translates between blocks and arrays of the user's shape and library."""

    def __init__(self, x0: Array, batched: bool, placement: Placement, team: Team) -> None:
        self.shape, self.batched, self.dtype = tuple(x0.shape), batched, dtype_of(x0, "x0")
        self.count: int = self.shape[0] if batched else 1
        self.rows: int = math.prod(self.shape[batched:])
        self.backend, self.library = placement.backend, placement.library
        self.team = team.on(self.backend)
        self.size = sum(team.gather(self.rows))
        self.kernels: Kernels = self.backend.kernels("auto", self.rows * self.count // 4)

    def zeros(self) -> Block:
        return self.kernels.zeros(self.rows, self.count, self.dtype)

    def dots(self, x: Block, y: Block) -> Array:
        return self.team.sum(self.kernels.dots(x, y))

    def blend(self, out: Block, mask: HostArray, new: Block) -> None:
        """Copy the columns of `new` that `mask` selects."""
        if mask.all():
            self.kernels.combine(out, 1.0, new)
        else:
            self.kernels.combine(out, 1.0 * ~mask, out, 1.0 * mask, new)

    def export(self, block: Block, copy: bool = True) -> Array:
        """The user's form of `block`. Without `copy`, the block is given away."""
        array = self.backend.cast(block.array.mT, self.dtype, copy=copy)
        return self.library.asarray(self.backend.xp.reshape(array, self.shape))

    def adopt(self, name: str, value: Any, shape: tuple[int, ...] | None = None) -> Array:
        """What a user's function returned, on the device, after checking that it is real and has `shape`."""
        source = backend_of(value)
        if source is None:
            try:
                value = self.library.asarray(value) if _holds_only_numbers(value) else self._stack(value)
            except (TypeError, ValueError, AttributeError):
                raise TypeError(f"{name} is {value!r:.60}; it must be an array of real numbers.") from None
        elif not (source == self.backend or source.on_host or math.prod(value.shape) == 1):
            raise ValueError(f"{name} is on {source.place}, but x0 is on {self.library.place}.")
        array = self.backend.asarray((source or self.library).detached(value))
        if dtype_of(array, name).kind == "c":
            raise TypeError(f"{name} is complex; minimize needs real values.")
        if shape is not None and tuple(array.shape) != shape:
            raise ValueError(f"{name} has shape {tuple(array.shape)}, but it must have shape {shape}.")
        return array

    def block(self, name: str, value: Any) -> Block:
        """A block that may share memory with `value`, and so is only good until the user's next call."""
        array = self.backend.xp.reshape(self.adopt(name, value, self.shape), (self.count, self.rows))
        return self.kernels.view(array.mT, self.dtype)

    def per_problem(self, values: HostArray) -> HostArray:
        return values if self.batched else values[..., 0]

    def _stack(self, parts: Any) -> Array:
        return self.library.xp.stack([self.library.asarray(part) for part in parts])


def _holds_only_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_holds_only_numbers, value))
    return isinstance(value, int | float | complex | np.generic | np.ndarray)


class Objective:
    def __init__(self, space: Space, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...]) -> None:
        self.space, self.args, self.calls = space, args, 0
        self.exponent = np.zeros(space.count, np.int64)  # The user's f is ours times 2**exponent.
        self._user_errors = np.geterr()
        self._fun, self._jac = fun, jac
        if jac is None and (differentiated := space.library.with_gradient(lambda x: fun(x, *args))):
            self._fun, self._jac = lambda x, *_: differentiated(x), True
        self.by_differences = self._jac is None

    def call(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """Run the user's code under their own floating-point warnings."""
        with np.errstate(**self._user_errors):
            return function(*arrays, *self.args)

    def __call__(self, x: Block) -> tuple[Array, Block]:
        """f and its gradient at `x`, which is given away. The gradient is good until the next call."""
        space = self.space
        if self.by_differences:
            values, gradient = self._value(x), self._differences(x)
        else:
            given = self.call(self._fun, space.export(x, copy=self._jac is not True))
            self.calls += 1
            with space.team.together():
                if self._jac is True and not (isinstance(given, tuple | list) and len(given) == 2):
                    raise TypeError(f"jac is True, so fun must return (value, gradient), not {given!r:.60}.")
                values = self._checked(given[0] if self._jac is True else given)
            given = given[1] if self._jac is True else self.call(self._jac, space.export(x, copy=False))
            with space.team.together():
                gradient = space.block("The gradient", given)
        return values, self.scaled(gradient)

    def scaled(self, derivative: Block) -> Block:
        if self.exponent.any():
            derivative = self.space.kernels.load(derivative.array, derivative.dtype)
            columns.shift(self.space.kernels, derivative, -self.exponent)
        return derivative

    def resolution(self, value: HostArray) -> HostArray:
        """The gradient that central differences cannot tell from zero."""
        return np.asarray(self.by_differences * epsilon(self.space.dtype) ** (2 / 3) / 4 * np.abs(value))

    def _checked(self, value: Any) -> Array:
        space = self.space
        if isinstance(value, tuple):
            raise TypeError("fun returned a tuple; pass jac=True if that is (value, gradient).")
        array = space.adopt("The value of fun", value, (space.count,) if space.batched else None)
        if math.prod(array.shape) != space.count:
            raise ValueError(
                f"fun must return a scalar, but it returned shape {tuple(array.shape)}; "
                "for independent problems, pass batched=True."
            )
        return space.backend.cast(
            space.backend.xp.reshape(array, (space.count,)), space.backend.sum_dtype, copy=True
        )

    def _value(self, x: Block) -> Array:
        self.calls += 1
        return self._checked(self.call(self._fun, self.space.export(x)))

    def _differences(self, x: Block) -> Block:
        space, xp = self.space, self.space.backend.xp
        size = xp.abs(x.array)
        step = epsilon(x.dtype) ** (1 / 3) * xp.where(size > 1, size, 1.0)
        ahead, behind = x.array + step, x.array - step
        index, rises = xp.arange(space.rows, device=space.backend.device)[:, None], []
        for row in range(space.rows):
            high, low = (
                self._value(Block(xp.where(index == row, side, x.array), x.dtype)) for side in (ahead, behind)
            )
            rises.append(high - low)
        return space.kernels.view(xp.stack(rises) / (ahead - behind), x.dtype) if rises else space.zeros()
