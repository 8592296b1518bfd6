"""The user's functions, seen as maps of blocks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Block, DType, HostArray
from gpucg.kernels import columns
from gpucg.nonlinear.bounds import Box
from gpucg.nonlinear.differences import Differences
from gpucg.nonlinear.space import Space


class EvaluationsSpentError(Exception):
    """fun may not be called again."""


class Objective:
    gradient: Block  # At the iterate.
    is_scaled = False

    def __init__(
        self,
        space: Space,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        limit: float,
        box: Box | None,
        user_errors: Any,
    ) -> None:
        self.space = space
        self.args = args
        self.calls = 0
        self.limit = limit
        self.box = box
        self.exponent = np.zeros(space.count, np.int64)  # The user's f is ours times 2**exponent.
        self._user_errors = user_errors
        self._fun = fun
        self._jac = jac
        differentiated = space.library.with_gradient(lambda x: fun(x, *args)) if jac is None else None
        if differentiated:
            self._fun = lambda x, *_: differentiated(x)
            self._jac = True
        self.differences = Differences(space, self._value, box) if self._jac is None else None

    @property
    def value_dtype(self) -> DType:
        """The precision of f's values, as far as it is known."""
        return self.differences.value_dtype if self.differences else self.space.dtype

    def call(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """Run the user's code under their own floating-point warnings."""
        with np.errstate(**self._user_errors):
            return function(*arrays, *self.args)

    def __call__(self, x: Block) -> tuple[Array, Block]:
        """f and its gradient at `x`, which is given away. The gradient is good until the next call."""
        space = self.space
        if self.differences:
            values = self._value(x)
            gradient = self.differences.gradient(x, values)
        else:
            given = self._call_fun(space.export(x, copy=self._jac is not True))
            with space.comm.collective_errors():
                if self._jac is True and not (isinstance(given, tuple | list) and len(given) == 2):
                    raise TypeError(f"jac is True, so fun must return (value, gradient), not {given!r:.60}.")
                values = self._checked(given[0] if self._jac is True else given)
            given = given[1] if self._jac is True else self.call(self._jac, space.export(x, copy=False))
            with space.comm.collective_errors():
                gradient = space.block("The gradient", given)
        return values, self.scaled(gradient)

    def rescale(self, exponent: HostArray) -> None:
        self.exponent = exponent
        self.is_scaled = bool(exponent.any())

    def scaled(self, derivative: Block) -> Block:
        if self.is_scaled:
            derivative = self.space.copy(derivative)
            columns.ldexp(self.space.kernels, derivative, -self.exponent)
        return derivative

    def _checked(self, value: Any) -> Array:
        space = self.space
        if isinstance(value, float) and space.backend is HOST and not space.batched:
            return np.array([value])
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
        return self._checked(self._call_fun(self.space.export(x)))

    def _call_fun(self, x: Array) -> Any:
        if self.calls >= self.limit:
            raise EvaluationsSpentError
        self.calls += 1
        return self.call(self._fun, x)
