"""The V-cycle, as a list of sparse products.

Each level is stored as W^½ A W^½, where W is its smoother's first step. That step is then the identity and
costs nothing, and every entry is near 1 whatever the scale of A.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, Block, Csr, DType, single_dtype
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.protocol.iteration import Product
from gpucg.operators.base import Casts, Operator
from gpucg.operators.coupling import Coupling


class Level(NamedTuple):
    matrix: Csr  # On a coarsest level that has no `steps`, its inverse.
    steps: list[Casts]  # The smoother's, each the same in every row. The first is 1.
    restriction: Csr | None = None
    negated_prolongation: Csr | None = None  # The kernel subtracts its product.


class Cycle(Operator):
    cache_bound = is_expensive = True

    def __init__(
        self,
        backend: Backend,
        dtype: DType,
        levels: list[Level],
        couplings: dict[Csr, Coupling],
        scale: Array,
        single: bool,
    ) -> None:
        """A matrix of a level is this rank's own block, and has one of the `couplings` if ranks share it."""
        super().__init__(backend, levels[0].matrix.shape[0], dtype)
        self.couplings, self.replayable = couplings, not couplings
        self.levels, self.scale, self.single = levels, Casts(backend, scale[:, None], real=True), single

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        dtype = single_dtype(v.dtype) if self.single else v.dtype
        b, x = (kernels.scratch((self, name), self.rows, v.columns, dtype) for name in "bx")
        kernels.scale_rows(b, self.scale(v.dtype), v)
        products = self._products(kernels, 0, b, x)
        for coupling, run in itertools.groupby(products, lambda product: self.couplings.get(product.matrix)):
            if coupling:
                for product in run:
                    coupling.multiply(kernels, product)
            else:
                kernels.multiply_in_turn([product for product in run if product.out.rows])
        kernels.scale_rows(out, self.scale(dtype), x)

    def _products(self, kernels: Kernels, depth: int, b: Block, out: Block) -> Iterator[Product]:
        A, steps, restriction, prolongation = self.levels[depth]
        if not steps:
            yield Product(A, b, out)
            return
        # The iterate alternates between two blocks, so that the last sweep ends in `out`.
        x, free, other = b, kernels.scratch((self, depth), b.rows, b.columns, b.dtype), out
        if len(steps) > 1 or restriction is None:
            free, other = other, free
        for step in steps[1:]:
            yield Product(A, x, free, b, step(b.dtype))
            x, free, other = free, other, free
        if restriction is not None and prolongation is not None:
            coarse = [
                kernels.scratch((self, depth, name), restriction.shape[0], b.columns, b.dtype)
                for name in "bx"
            ]
            yield Product(A, x, free, b)
            yield Product(restriction, free, coarse[0])
            yield from self._products(kernels, depth + 1, *coarse)
            yield Product(prolongation, coarse[1], free if x is b else x, x)
            if x is b:
                x, free, other = free, other, free
        for step in steps:
            yield Product(A, x, free, b, step(b.dtype))
            x, free, other = free, other, free
