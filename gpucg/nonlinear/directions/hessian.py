"""Second derivatives from `hessp`, from `hess`, or from differences of the gradient."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.choice import backend_of
from gpucg.backends.storage import Array, Block, epsilon
from gpucg.nonlinear.objective import Objective
from gpucg.operators.function import block_action, is_linear_operator


class Hessian:
    def __init__(
        self, objective: Objective, hess: Callable[..., Any] | None, hessp: Callable[..., Any] | None
    ) -> None:
        self.objective = objective
        self.space = objective.space
        self.hess = hess
        self.hessp = hessp

    def given(self, x: Block) -> Any:
        """What `hess` returns, if there is one."""
        return self.objective.call(self.hess, self.space.export(x)) if self.hess else None

    def action(self, x: Block) -> Callable[[Block], Block]:
        """v ↦ H v at the iterate `x`. A result is good until the next product."""
        objective = self.objective
        space = self.space
        if self.hess:
            return self.action_of(self.given(x))
        if hessp := self.hessp:
            return lambda v: objective.scaled(
                space.block("The result of hessp", objective.call(hessp, space.export(x), space.export(v)))
            )
        xp = space.backend.xp
        kernels = space.kernels
        noise = epsilon(objective.value_dtype) ** (2 / 3 if objective.differences else 1)
        distance = math.sqrt(noise) * (1 + xp.sqrt(space.dots(x, x)))

        def by_differences(v: Block) -> Block:
            length = xp.sqrt(space.dots(v, v))
            moved = space.zeros()
            out = space.zeros()
            kernels.axpby(moved, 1.0, x, xp.where(length > 0, distance / length, 0.0), v)
            start = objective.gradient
            box = objective.box
            if box and bool(xp.any(leaves := box.clip(moved.array) != moved.array)):
                # Those variables go the other way, at the other end of the difference.
                back = box.clip(xp.where(leaves, 2 * x.array - moved.array, x.array))
                start = space.copy(objective(kernels.view(back, x.dtype))[1])
                kernels.assign(moved, xp.where(leaves, x.array, moved.array))
            kernels.axpby(out, 1.0, objective(moved)[1], -1.0, start)
            kernels.axpby(out, length / distance, out)
            return out

        return by_differences

    def matrices(self, x: Block, given: Any) -> Array:
        """The symmetric (m, N, N) Hessians, with what `hess` has given."""
        space = self.space
        backend = self.space.backend
        xp = self.space.backend.xp
        if self.hess and not _is_implicit(given):
            H = self._stored(given)
        else:
            multiply = self.action_of(given) if self.hess else self.action(x)
            index = xp.arange(space.rows, device=backend.device)[:, None]
            ones = xp.ones_like(x.array)
            units = (Block(xp.where(index == row, ones, 0.0), space.dtype) for row in range(space.rows))
            H = xp.stack(
                [backend.cast(multiply(unit).array.mT, space.dtype, copy=True) for unit in units], axis=1
            )
        return (H + H.mT) / 2

    def _stored(self, given: Any) -> Array:
        space = self.space
        H = self.space.adopt("The result of hess", given)
        batch = space.shape[: space.batched]
        own = space.shape[space.batched :]
        flat = (*batch, space.rows, space.rows)
        is_scalar = space.rows == 1 and math.prod(H.shape) == space.count
        if tuple(H.shape) not in (flat, (*batch, *own, *own)) and not is_scalar:
            raise ValueError(f"The result of hess has shape {tuple(H.shape)}, but it must have shape {flat}.")
        H = space.backend.cast(
            space.backend.xp.reshape(H, (space.count, space.rows, space.rows)), space.dtype
        )
        return H * space.backend.cast(np.ldexp(1.0, -self.objective.exponent), space.dtype)[:, None, None]

    def action_of(self, given: Any) -> Callable[[Block], Block]:
        space = self.space
        kernels = self.space.kernels
        if not _is_implicit(given):
            H = self._stored(given)
            return lambda v: kernels.view((H @ v.array.mT[:, :, None])[:, :, 0].mT, space.dtype)
        if space.batched or tuple(given.shape) != (space.rows, space.rows):
            raise ValueError(
                f"hess returned a sparse matrix or an operator of shape {tuple(given.shape)}; it must have "
                f"shape {(space.rows, space.rows)}, and a batch needs dense arrays or hessp."
            )
        act = (
            block_action(given, space.library, space.dtype) if is_linear_operator(given) else given.__matmul__
        )

        def multiply(v: Block) -> Block:
            product = act(space.library.asarray(space.backend.cast(v.array, v.dtype, copy=True)))
            return self.objective.scaled(
                kernels.view(space.adopt("The product with hess", product), space.dtype)
            )

        return multiply


def is_sparse(matrix: Any) -> bool:
    source = backend_of(matrix)
    return bool(source and source.is_sparse(matrix))


def _is_implicit(matrix: Any) -> bool:
    return is_sparse(matrix) or (backend_of(matrix) is None and is_linear_operator(matrix))
