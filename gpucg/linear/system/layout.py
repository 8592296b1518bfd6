"""Folding the user's shapes into one block with a column for each system, and back."""

import math
from typing import Any, TypeVar, cast

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, HostArray
from gpucg.operators.base import Operator

_Operator = TypeVar("_Operator", bound=Operator)


class Layout:
    """Shapes broadcast as in the array API's ``linalg.solve``. `home` is where x goes."""

    def __init__(
        self,
        rows: int,
        batch_shape: tuple[int, ...],
        b_shape: tuple[int, ...],
        home: Backend,
        name: str = "b",
    ) -> None:
        self.home = home
        self.rows = rows
        self.is_vector = len(b_shape) == 1
        if not b_shape or b_shape[0 if self.is_vector else -2] != rows:
            advice = f"pass ({rows},), ({rows}, k) or (..., {rows}, k)."
            if b_shape[-1:] == (rows,):
                advice += (
                    f" Each right-hand side is a column: try {name}.T, or {name}[..., None] for a stack "
                    "of vectors."
                )
            raise ValueError(f"{name} has shape {b_shape}, but A has {rows} rows; {advice}")
        try:
            self.batch_shape = np.broadcast_shapes(batch_shape, b_shape[:-2]) if b_shape[:-2] else batch_shape
        except ValueError:
            raise ValueError(
                f"{name} has shape {b_shape}, whose leading axes do not broadcast with A's, {batch_shape}."
            ) from None
        self.width = 1 if self.is_vector else b_shape[-1]
        last = () if self.is_vector else (self.width,)
        self.x_shape = (*self.batch_shape, rows, *last)
        self.systems_shape = (*self.batch_shape, *last)
        self.columns = math.prod(self.systems_shape)

    def fold(self, name: str, array: Array) -> Array:
        """An (n, columns) array in `array`'s own library; a view where that is possible."""
        source = backend_of(array) or HOST
        shape = tuple(array.shape)
        xp = source.xp
        if len(shape) == 1 or (self.is_vector and shape == self.x_shape):
            array = array[..., None]
        whole = (*self.batch_shape, self.rows, self.width)
        if tuple(array.shape) != whole:
            if not _broadcasts(tuple(array.shape), whole) or tuple(array.shape[-2:-1]) != (self.rows,):
                raise ValueError(f"{name} has shape {shape}, but x has shape {self.x_shape}.")
            array = xp.broadcast_to(array, whole)
        if not self.batch_shape:
            return array
        with source.activate():
            return xp.reshape(xp.moveaxis(array, -2, 0), (self.rows, self.columns))

    def unfold(self, block: Array) -> Array:
        if not self.batch_shape:
            return block[:, 0] if self.is_vector else block
        xp = self.home.xp
        with self.home.activate():
            block = xp.reshape(block, (self.rows, *self.batch_shape, self.width))
            return xp.reshape(xp.moveaxis(block, 0, -2), self.x_shape)

    def per_system(self, values: HostArray) -> HostArray:
        """Give the last axis the shape of the systems."""
        return values.reshape(values.shape[:-1] + self.systems_shape)

    def spread(self, name: str, operator: _Operator, chunk: HostArray) -> _Operator:
        """The operator for the columns `chunk`."""
        if not operator.batch_shape:
            return operator
        return cast(_Operator, operator.for_columns(self._owners(name, operator, chunk)))

    def exponents(self, name: str, operator: Operator) -> HostArray:
        """The power of two that the operator has been divided by, for each column or for all."""
        if not operator.exponent.ndim:
            return operator.exponent
        return np.asarray(operator.exponent[self._owners(name, operator, np.arange(self.columns))])

    def _owners(self, name: str, stack: Operator, chunk: HostArray) -> HostArray:
        """Which matrix of the stack each of these columns belongs to."""
        shape = stack.batch_shape
        if not _broadcasts(shape, self.batch_shape):
            raise ValueError(f"{name} is a stack of shape {shape}, but the systems form {self.batch_shape}.")
        owners = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), self.batch_shape)
        return np.asarray(owners.ravel()[chunk // self.width])


def _broadcasts(shape: tuple[int, ...], to: tuple[Any, ...]) -> bool:
    return len(shape) <= len(to) and all(
        size in (1, full) for size, full in zip(shape[::-1], to[::-1], strict=False)
    )
