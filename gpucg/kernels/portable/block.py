"""Block CG's small matrices, against the array API: the reference for `rowwise.block_cg`."""

from typing import Any

import numpy as np

from gpucg.backends.storage import Array, Block
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.protocol.iteration import dependence
from gpucg.kernels.scalar_rules import looks_definite
from gpucg.kernels.scalars import Row


class PortableBlockSteps:
    replayable = False

    def __init__(self, kernels: Kernels, like: Block, scalars: Any) -> None:
        self.kernels = kernels
        self.backend = kernels.backend
        self.xp = kernels.xp
        self.dtype = like.dtype
        self.wide = np.promote_types(like.dtype, self.backend.sum_dtype)
        self.tolerance = dependence(like.dtype, self.backend.sum_dtype)
        self.scalars = scalars
        self.C = self.backend.cast(np.eye(like.columns), self.wide)

    def step_lengths(self, s: Block, t: Block) -> tuple[Array, Array]:
        _, E, is_definite = self._factor(self._gram(s, t))
        ones = self.xp.ones_like(self.scalars[Row.RHO])
        self.scalars.update_alpha(self.xp.where(is_definite, ones, 0.0))
        xi = self._adjoint(E) @ E
        return self._narrowed(-xi), self._narrowed(xi @ self.C * self.scalars[Row.LIVE])

    def normalise(self, v: Block, z: Block) -> tuple[Array, Array]:
        plain = self._gram(v, v)
        F, E, _ = self._factor(plain if z is v else self._gram(v, z))
        squared_norm = self._column_products(self.C, plain @ self.C)
        self.C = F @ self.C
        self.scalars.update_beta(squared_norm, self._column_products(self.C, self.C))
        return self._narrowed(self._adjoint(E)), self._narrowed(self._adjoint(F))

    def mix(self, out: Block, x: Block, coefficients: Array, base: Block | None = None) -> None:
        self.kernels.multiply_dense(x.array, Block(coefficients, x.dtype), out, base)

    def _factor(self, G: Array) -> tuple[Array, Array, Array]:
        """Cholesky with pivots: F and E with G = Fᴴ F and E Fᴴ = I, and whether G looks definite.

        A dependent direction gives rows of zeros. Masks stand in for branches, so that nothing is read back.
        """
        xp = self.xp
        k = G.shape[0]
        G = xp.where(xp.all(xp.isfinite(G)), (G + self._adjoint(G)) / 2, 0.0)
        scales = xp.abs(xp.linalg.diagonal(G))
        scales = xp.maximum(scales, self.tolerance * xp.max(scales))
        inverse_scales = 1 / xp.where(scales > 0, scales, xp.inf)
        directions = xp.arange(k, device=self.backend.device)
        is_left = directions >= 0
        least_share = xp.zeros_like(scales[0])
        rows = xp.concat([G, self.backend.cast(np.eye(k), self.wide)], axis=1)  # G and E change together.
        pivot_rows = []
        for _ in range(k):
            diagonal = xp.real(xp.linalg.diagonal(rows[:, :k]))
            shares = xp.where(is_left, diagonal * inverse_scales, 0.0)
            least_share = xp.minimum(least_share, xp.min(shares))
            is_pivot = (directions == xp.argmax(shares)) & (shares > self.tolerance)
            selector = 1 / xp.sqrt(xp.where(is_pivot, diagonal, xp.inf))
            row = xp.astype(selector, rows.dtype) @ rows
            is_left = is_left & ~is_pivot
            rows = rows - self._adjoint(row[None, :k]) * row
            pivot_rows.append(row)
        factors = xp.stack(pivot_rows)
        rank = xp.sum(xp.astype(~is_left, scales.dtype))
        return factors[:, :k], factors[:, k:], looks_definite(rank, least_share, self.tolerance)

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
