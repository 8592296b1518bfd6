"""Operators that are only known by their action."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.choice import backend_of, refuse_gradients
from gpucg.backends.storage import Array, Block, DType, HostArray, epsilon
from gpucg.comm.base import Communicator
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.stored import scale_of, scaled


class Function(Operator):
    """A user's ``V -> A V``, which gets a private copy in its own `library` and is not trusted."""

    def __init__(
        self,
        name: str,
        function: Callable[[Any], Any],
        backend: Backend,
        library: Backend,
        rows: int,
        dtype: DType,
    ) -> None:
        super().__init__(backend, rows, dtype)
        self.name = name
        self.function = function
        self.library = library

    def calibrate(self, kernels: Kernels, comm: Communicator, range_dtype: DType) -> None:
        """Learn the dtype and the magnitude from one product."""
        self.comm = comm
        product = self._call(columns.random_block(kernels, self.rows, self.matrix_count, self.dtype).array)
        self.dtype = np.result_type(
            *comm.allgather(np.promote_types(self.dtype, dtype_of(product, self.name)))
        )
        peak = columns.max_abs(kernels, comm, kernels.load(product, self.dtype))
        self.exponent = columns.if_extreme(
            columns.exponent_of(peak if self.batch_shape else peak[0]), range_dtype
        )
        sizes = self.backend.cast(kernels.xp.abs(product), self.backend.sum_dtype, copy=True)
        self._row_scales = scaled(self.backend, sizes, -self.exponent)
        self.scale_range = scale_of(kernels, comm, sizes, range_dtype, False).range

    def row_scales(self) -> Array:
        return self._row_scales

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        # Mixed precision never shows the function single-precision input that it did not ask for.
        dtype = np.promote_types(v.dtype, self.dtype)
        given = Block(self.backend.cast(v.array, dtype, copy=True), dtype)
        if not np.count_nonzero(self.exponent):
            kernels.assign(out, self.backend.cast(self._call(given.array), out.dtype, copy=True))
            return
        columns.ldexp(kernels, given, -(self.exponent // 2))
        product = kernels.load(self._call(given.array), dtype)
        columns.ldexp(kernels, product, self.exponent // 2 - self.exponent)
        kernels.assign(out, product.array)

    def _call(self, block: Array) -> Array:
        product = self.library.call(self.function, self.library.asarray(block))
        refuse_gradients(product, f"The result of {self.name}", "solve")
        with self.comm.collective_errors():
            return self._checked(product, tuple(block.shape))

    def _checked(self, product: Any, given: tuple[int, ...]) -> Array:
        shape = *given[:-2], self.rows, given[-1]
        source = backend_of(product)
        if source is None or not source.shares_memory_with(self.backend):
            found = type(product).__name__ if source is None else f"an array on {source.place}"
            raise TypeError(f"{self.name} returned {found}; it must return an array on {self.library.place}.")
        dtype_of(product, f"The result of {self.name}")
        if tuple(product.shape) != shape:
            raise ValueError(
                f"{self.name} returned shape {tuple(product.shape)} for a block of shape {given}. It must "
                "map (n, k) blocks to (n, k) blocks for any k; a diagonal d is applied as d[:, None] * V."
            )
        return self.backend.asarray(product)


class FunctionStack(Function):
    """A user's map of stacks (..., n, k). Column j of a block belongs to the matrix ``owners[j]``."""

    def __init__(
        self,
        name: str,
        function: Callable[[Any], Any],
        shape: tuple[int, ...],
        backend: Backend,
        dtype: DType,
    ) -> None:
        """It runs on the host, as the only such maps are SciPy's."""
        super().__init__(name, function, backend, backend, shape[-1], dtype)
        self.batch_shape = shape[:-2]
        self._assign(np.arange(self.matrix_count))

    def for_columns(self, columns: HostArray) -> Operator:
        chosen = copy.copy(self)
        chosen._assign(self.owners[columns])
        chosen.exponent = self.exponent[columns]
        chosen._row_scales = self._row_scales[:, columns]
        return chosen

    def _assign(self, owners: HostArray) -> None:
        """Each column gets a slot among those of its matrix."""
        order = np.argsort(owners, kind="stable")
        self.owners = owners
        self.slots = np.empty_like(order)
        self.slots[order] = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])

    def _call(self, block: Array) -> Array:
        shape = self.matrix_count, self.rows, self.slots.max(initial=-1) + 1
        stack = np.zeros(shape, block.dtype)
        stack[self.owners, :, self.slots] = block.T
        products = super()._call(stack.reshape(*self.batch_shape, *shape[1:]))
        return products.reshape(shape)[self.owners, :, self.slots].T


def is_linear_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "shape")


def block_action(operator: Any, library: Backend, dtype: DType) -> Callable[[Any], Any]:
    """``V -> A V`` for a LinearOperator, whose `matvec` may well be written for 1-D vectors only."""
    xp = library.xp

    def by_columns(block: Any) -> Any:
        vectors = (xp.asarray(block[..., column], copy=True) for column in range(block.shape[-1]))
        # Copy each product at once: matvec may reuse its output buffer.
        shape = (*block.shape[:-2], -1)
        return xp.stack(
            [xp.asarray(xp.reshape(operator.matvec(v), shape), copy=True) for v in vectors], axis=-1
        )

    def matmat_agrees() -> bool:
        probe = np.random.default_rng(0).standard_normal((*operator.shape[:-2], operator.shape[-1], 2))
        expected = library.to_numpy(by_columns(library.cast(probe, dtype, copy=True)))
        try:
            found = library.to_numpy(operator.matmat(library.cast(probe, dtype, copy=True)))
        except (AttributeError, TypeError, ValueError):
            return False
        bound = epsilon(dtype) ** 0.5 * np.abs(expected).max(initial=0)
        return bool(found.shape == expected.shape and (np.abs(found - expected) <= bound).all())

    verdict: list[bool] = []

    def act(block: Any) -> Any:
        if block.shape[-1] > 1 and not verdict:
            verdict.append(matmat_agrees())
        return operator.matmat(block) if block.shape[-1] > 1 and verdict[0] else by_columns(block)

    return act
