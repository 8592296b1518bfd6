"""The V-cycle, as a list of sparse products.

Each level is stored as W^½ A W^½, where W is its smoother's first step. That step is then the identity and
costs nothing, and every entry is near 1 whatever the scale of A.
"""

import itertools
from collections.abc import Generator, Iterator
from typing import NamedTuple

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, Block, Csr, DType, single_dtype
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.protocol.iteration import Product
from gpucg.operators.base import Casts
from gpucg.operators.coupling import Coupling
from gpucg.operators.inverse import ApproximateInverse


class Level(NamedTuple):
    matrix: Csr  # On a coarsest level that has no `steps`, its inverse.
    steps: list[Casts]  # The smoother's, each the same in every row. The first is 1.
    restriction: Csr | None = None
    negated_prolongation: Csr | None = None  # The kernel subtracts its product.


class Cycle(ApproximateInverse):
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
        self.levels = levels
        self.couplings = couplings
        self.scale = Casts(backend, scale[:, None], real=True)
        self.single = single
        self.is_rounded = single and single_dtype(dtype) != dtype
        self.replayable = not couplings
        self.launches = sum(2 * len(level.steps) + 2 for level in levels)

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        dtype = single_dtype(v.dtype) if self.single else v.dtype
        b = kernels.scratch((self, "b"), self.rows, v.columns, dtype)
        x = kernels.scratch((self, "x"), self.rows, v.columns, dtype)
        kernels.scale_rows(b, self.scale(v.dtype), v)
        self._run(kernels, self._cycle(kernels, 0, b, x))
        kernels.scale_rows(out, self.scale(dtype), x)

    def _cycle(self, kernels: Kernels, depth: int, b: Block, out: Block) -> Iterator[Product]:
        """The products that leave an approximate solution of A x = b in `out`."""
        A, steps, restriction, negated_prolongation = self.levels[depth]
        if not steps:  # The coarsest level stores its inverse.
            yield Product(A, b, out)
            return
        weights = [step(b.dtype) for step in steps]
        # A product cannot overwrite its input, so each sweep writes to the other of two blocks.
        spare = kernels.scratch((self, depth), b.rows, b.columns, b.dtype)
        blocks = _alternating(out, spare, writes=2 * len(steps) - (0 if restriction else 1))

        # Smooth. The first sweep from zero gives b itself.
        x = b
        for weight in weights[1:]:
            x = yield from _sweep(A, x, b, weight, next(blocks))

        if restriction and negated_prolongation:
            coarse_b = kernels.scratch((self, depth, "b"), restriction.shape[0], b.columns, b.dtype)
            coarse_x = kernels.scratch((self, depth, "x"), restriction.shape[0], b.columns, b.dtype)
            residual = next(blocks)
            yield Product(A, x, residual, rhs=b)  # r = b − A x
            yield Product(restriction, residual, coarse_b)  # Restrict.
            yield from self._cycle(kernels, depth + 1, coarse_b, coarse_x)  # Recurse.
            corrected = residual  # The residual is no longer needed.
            yield Product(negated_prolongation, coarse_x, corrected, rhs=x)  # Prolong: x + P e.
            x = corrected

        # Smooth again.
        for weight in weights:
            x = yield from _sweep(A, x, b, weight, next(blocks))

    def _run(self, kernels: Kernels, products: Iterator[Product]) -> None:
        """Consecutive products that need no messages are handed over together, so that they can be joined."""
        for coupling, run in itertools.groupby(products, lambda product: self.couplings.get(product.matrix)):
            if coupling:
                for product in run:
                    coupling.multiply(kernels, product)
            else:
                kernels.multiply_in_turn([product for product in run if product.out.rows])


def _sweep(A: Csr, x: Block, b: Block, weights: Array, out: Block) -> Generator[Product, None, Block]:
    """out = x + weights ∘ (b − A x)"""
    yield Product(A, x, out, b, weights)
    return out


def _alternating(last: Block, other: Block, writes: int) -> Iterator[Block]:
    """The two blocks in turn, starting so that the last of so many writes goes to `last`."""
    return itertools.cycle((last, other) if writes % 2 else (other, last))
