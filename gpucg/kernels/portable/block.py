"""Block CG's small matrices, by the array library's products and eigendecompositions."""

from typing import Any

import numpy as np

from gpucg.backends.storage import Array, Block
from gpucg.kernels.protocol import Kernels, dependence
from gpucg.kernels.scalars import Row


class PortableBlockSteps:
    replayable = False

    def __init__(self, kernels: Kernels, like: Block, scalars: Any) -> None:
        self.kernels, self.backend, self.xp = kernels, kernels.backend, kernels.xp
        self.dtype, self.wide = like.dtype, np.promote_types(like.dtype, self.backend.sum_dtype)
        self.tolerance = dependence(like.dtype, self.backend.sum_dtype)
        self.scalars = scalars
        self.C = self.backend.cast(np.eye(like.columns), self.wide)

    def step_lengths(self, s: Block, t: Block) -> tuple[Array, Array]:
        inverse, _, least = self._factor(self._gram(s, t))
        self.scalars.update_alpha(self.xp.zeros_like(self.scalars[Row.RHO]) + least + self.tolerance**0.5)
        xi = inverse @ self._adjoint(inverse)
        return self._narrowed(-xi), self._narrowed(xi @ self.C * self.scalars[Row.LIVE])

    def normalise(self, v: Block, z: Block) -> tuple[Array, Array]:
        plain = self._gram(v, v)
        inverse, adjoint, _ = self._factor(plain if z is v else self._gram(v, z))
        squared_norm, self.C = self._column_products(self.C, plain @ self.C), self._adjoint(adjoint) @ self.C
        self.scalars.update_beta(squared_norm, self._column_products(self.C, self.C))
        return self._narrowed(inverse), self._narrowed(adjoint)

    def mix(self, out: Block, x: Block, coefficients: Array, base: Block | None = None) -> None:
        self.kernels.multiply_dense(x.array, Block(coefficients, x.dtype), out, base)

    def _factor(self, gram: Array) -> tuple[Array, Array, Array]:
        """ζ⁻¹ and ζᴴ; and the least eigenvalue once the diagonal is 1, or −1 if nothing is left."""
        xp = self.xp
        gram = xp.where(xp.all(xp.isfinite(gram)), gram, 0.0)
        squares = xp.abs(xp.linalg.diagonal(gram))
        squares = xp.maximum(squares, self.tolerance * xp.max(squares))
        lengths = xp.sqrt(xp.where(squares > 0, squares, 1.0))[:, None]
        values, vectors = xp.linalg.eigh(gram / lengths / lengths.mT)
        is_kept = values > self.tolerance
        roots = xp.sqrt(xp.where(is_kept, values, 1.0))
        vectors = xp.where(is_kept, vectors, 0.0)
        return vectors / roots / lengths, vectors * roots * lengths, xp.where(is_kept[-1], values[0], -1.0)

    def _gram(self, x: Block, y: Block) -> Array:
        left, right = (
            block.array if self.dtype == self.wide else self.backend.cast(block.array, self.wide)
            for block in (x, y)
        )
        return self._adjoint(left) @ right

    def _column_products(self, x: Array, y: Array) -> Array:
        return self.xp.abs(self.xp.sum(self._adjoint(x).mT * y, axis=0))

    def _adjoint(self, array: Array) -> Array:
        return (self.xp.conj(array) if self.dtype.kind == "c" else array).mT

    def _narrowed(self, array: Array) -> Array:
        return self.backend.cast(array, self.dtype)
