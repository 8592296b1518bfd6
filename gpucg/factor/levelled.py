"""Applying the factor that `batched` makes, with one sparse product for each level in each sweep."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from gpucg.backends.storage import Array, Block, Csr, HostArray
from gpucg.factor.batched_inversion import BatchedInversion
from gpucg.factor.batches import Batch
from gpucg.factor.inversion import FrontsFactor
from gpucg.factor.layout import FrontLayout
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse
from gpucg.operators.sparse import moved


class Entries(NamedTuple):
    rows: Array
    columns: Array
    values: Array


class Step(NamedTuple):
    """It subtracts `matrix` times a block from the rows of that block from `start` on."""

    start: int
    matrix: Csr


class LevelledFactor(FrontsFactor):
    """A⁻¹ = Pᵀ L⁻ᴴ Wᴴ W L⁻¹ P, where P scales the rows and puts them in the order of elimination."""

    def __init__(
        self,
        A: Operator,
        layout: FrontLayout,
        levels: list[list[Batch]],
        products: list[Csr],
        forward: list[Step],
        backward: list[Step],
    ) -> None:
        super().__init__(A, layout)
        self.levels = levels
        self.products = products
        self.forward = forward
        self.backward = backward

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        P, W = self.products[:2]
        y = kernels.scratch(("levels", self.rows), self.rows, v.columns, v.dtype)
        kernels.multiply(P, v, y)
        for start, matrix in self.forward:
            kernels.subtract_from_rows(y, start, matrix)
        kernels.multiply(W, y, out)
        self.multiply_by_root(kernels, out, out)

    def multiply_by_root(self, kernels: Kernels, z: Block, out: Block) -> None:
        """`out` may be z."""
        W_adjoint, P_adjoint = self.products[2:]
        y = kernels.scratch(("levels", self.rows), self.rows, z.columns, z.dtype)
        kernels.multiply(W_adjoint, z, y)
        for start, matrix in self.backward:
            kernels.subtract_from_rows(y, start, matrix)
        kernels.multiply(P_adjoint, y, out)

    def _inverse_panels(self, kernels: Kernels) -> Array:
        """The rows of the adjoints are the columns of W and of L."""
        xp = self.backend.xp
        W = self.products[2].data
        L = xp.concat([W[:0, ...], *(step.matrix.data for step in reversed(self.backward))])
        W, L = (xp.conj(values if self.batch_shape else values[:, None]).mT for values in (W, L))
        return BatchedInversion(self.backend, self.layout, W, L).panels(self.levels)

    def for_columns(self, columns: HostArray) -> ApproximateInverse:
        if not self.batch_shape:
            return self

        def chosen(matrix: Csr) -> Csr:
            return matrix.with_values(self.backend.take(matrix.data, columns, axis=1))

        factor = self._copy_for_columns(columns)
        factor.products = [chosen(matrix) for matrix in self.products]
        factor.forward = [Step(start, chosen(matrix)) for start, matrix in self.forward]
        factor.backward = [Step(start, chosen(matrix)) for start, matrix in self.backward]
        return factor


def levelled_factor(
    A: Operator,
    kernels: Kernels,
    layout: FrontLayout,
    levels: list[list[Batch]],
    scales: Array,
    L: list[Entries],
    W: list[Entries],
) -> LevelledFactor:
    """It empties the lists of entries, so that they are freed as soon as they are copied."""
    xp = kernels.xp
    backend = kernels.backend
    n = A.rows
    level_starts = [*(int(layout.pivot_starts[level[0].fronts.start]) for level in levels), n]

    def with_adjoint(entries: Entries) -> tuple[Csr, Csr]:
        rows, columns, values = entries
        values = backend.cast(values if A.batch_shape else values[:, 0], A.dtype)
        matrix = by_rows(xp, Entries(rows, columns, values), (n, n))
        return matrix, by_rows(xp, Entries(columns, rows, xp.conj(values)), (n, n))

    def on_device(matrix: Csr) -> Csr:
        matrix = moved(matrix, A.backend)
        matrix.transient = True
        return matrix

    def steps(matrix: Csr) -> list[Step]:
        ends = backend.to_numpy(backend.take(matrix.indptr, np.array(level_starts), axis=0)).tolist()
        found = []
        for (start, stop), (first, end) in zip(
            itertools.pairwise(level_starts), itertools.pairwise(ends), strict=True
        ):
            if end > first:
                indptr = matrix.indptr[start : stop + 1] - first
                level = Csr(
                    indptr,
                    matrix.indices[first:end],
                    matrix.data[first:end, ...],
                    (stop - start, n),
                    ordered=False,
                )
                found.append(Step(start, on_device(level)))
        return found

    order = backend.asarray(layout.order.astype(np.int64))
    unknowns = xp.arange(n, device=backend.device)
    P, P_adjoint = with_adjoint(Entries(unknowns, order, xp.take(scales, order, axis=0)))
    products = [on_device(matrix) for matrix in (P, *with_adjoint(joined(xp, W)), P_adjoint)]
    lower, upper = with_adjoint(joined(xp, L))
    return LevelledFactor(A, layout, levels, products, steps(lower), steps(upper)[::-1])


def joined(xp: Any, parts: list[Entries]) -> Entries:
    whole = Entries(*(xp.concat(list(arrays)) for arrays in zip(*parts, strict=True)))
    parts.clear()
    return whole


def by_rows(xp: Any, entries: Entries, shape: tuple[int, int]) -> Csr:
    order = xp.argsort(entries.rows, stable=True)
    rows = xp.take(entries.rows, order)
    indptr = xp.searchsorted(rows, xp.arange(shape[0] + 1, dtype=rows.dtype, device=rows.device))
    index = xp.int32 if max(rows.shape[0], *shape) < 2**31 else xp.int64
    indices = xp.take(xp.astype(entries.columns, index), order)
    values = xp.take(entries.values, order, axis=0)
    return Csr(xp.astype(indptr, index), indices, values, shape, ordered=False, transient=True)
