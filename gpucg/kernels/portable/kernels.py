"""The reference that the tuned kernels are tested against, and the path for every other array library."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.storage import Array, Block, Csr, DType, HostArray, double_dtype, real_dtype
from gpucg.kernels.portable import inspection
from gpucg.kernels.portable.block import PortableBlockSteps
from gpucg.kernels.portable.scalars import PortableScalars
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.protocol.iteration import BlockSteps, StartAllreduce, Step
from gpucg.kernels.protocol.setup import MatrixProperties
from gpucg.kernels.protocol.vectors import Allreduce, Coefficient
from gpucg.kernels.scalars import Row, Scalars

# CuPy gives each output of a reduction one thread block, so a sum needs this many outputs to fill a GPU.
_PARALLEL_OUTPUTS = 4096


class PortableKernels(Kernels):
    def axpby(
        self, out: Block, a: Coefficient, x: Block, b: Coefficient = 0.0, y: Block | None = None
    ) -> None:
        first = self._times(a, x, out.dtype)
        out.array = first if y is None else first + self._times(b, y, out.dtype)

    def add_to_rows(self, out: Block, rows: Array, values: Array) -> None:
        xp = self.xp  # The array API has no such assignment, so this gathers.
        everyone = xp.arange(out.rows, dtype=rows.dtype, device=self.backend.device)
        found = xp.clip(xp.searchsorted(rows, everyone), 0, rows.shape[0] - 1)
        listed = (xp.take(rows, found) == everyone)[:, None]
        out.array = out.array + xp.where(listed, xp.take(values, found, axis=0), 0.0)

    def scale_rows(self, out: Block, weights: Array, v: Block) -> None:
        self.assign(out, weights * v.array)

    def dots(self, x: Block, y: Block) -> Array:
        return self._dots(x.array, y.array, x.dtype)

    def max_abs(self, x: Block) -> Array:
        xp = self.xp
        array = x.array
        if x.rows == 0:
            return self.zeros(1, x.columns, self.backend.sum_dtype).array[0, :]
        if x.dtype.kind == "c":
            array = xp.concat([xp.real(array), xp.imag(array)])
        return self.backend.cast(self._fold(xp.max, xp.abs(array)), self.backend.sum_dtype)

    def gradient_products(self, new: Block, old: Block, d: Block) -> Array:
        n = new.array
        o = old.array
        v = d.array
        y = new.array - old.array
        pairs = ((n, n), (n, o), (n, v), (o, o), (o, v), (v, v), (y, y))
        return self.xp.stack([*(self._dots(*pair, new.dtype) for pair in pairs), self.max_abs(new)])

    def inspect(self, matrix: Csr, tolerance: float) -> MatrixProperties:
        return inspection.inspect_sparse(self.backend, matrix, tolerance)

    def is_hermitian(self, dense: Array, dtype: DType, tolerance: float) -> bool:
        return inspection.dense_is_hermitian(self.backend, dense, dtype, tolerance)

    def multiply(
        self,
        matrix: Csr,
        v: Block,
        out: Block,
        rhs: Block | None = None,
        weights: Array | None = None,
        precise: bool = False,
    ) -> None:
        cast = self.backend.cast
        dtype = np.promote_types(v.dtype, self.backend.sum_dtype) if precise else v.dtype
        terms = cast(v.array, dtype)
        if matrix.is_stack:
            terms = cast(matrix.data, dtype) * self.xp.take(terms, matrix.indices, axis=0)
        result = self._sparse_operand(matrix, dtype) @ terms
        if rhs is not None:
            result = rhs.array - result
        if weights is not None:
            result = v.array + weights * result
        self.assign(out, result)

    def multiply_stack(
        self, stack: Array, owners: HostArray, v: Block, out: Block, precise: bool = False
    ) -> None:
        xp = self.xp
        backend = self.backend
        # Give each matrix a group of equally many columns, so that one batched product serves them all.
        order = np.argsort(owners, kind="stable")
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        count = stack.shape[0]
        group = int(rank.max()) + 1
        slots = owners * group + rank
        sources = np.zeros(count * group, dtype=np.intp)
        sources[slots] = np.arange(len(owners))
        grouped = xp.reshape(backend.take(v.array, sources, axis=1), (v.rows, count, group))
        if precise and backend.sum_dtype != real_dtype(v.dtype):
            stack, grouped = (backend.cast(part, double_dtype(v.dtype)) for part in (stack, grouped))
        product = xp.permute_dims(stack @ xp.permute_dims(grouped, (1, 0, 2)), (1, 0, 2))
        self.assign(out, backend.take(xp.reshape(product, (v.rows, count * group)), slots, axis=1))

    def scalars(self, table: HostArray, rows: int) -> Scalars:
        return PortableScalars(self.backend, table)

    def step_length(self, p: Block, q: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        sums = self.dots(p, q)[None, :]
        scalars.update_alpha((allreduce(sums) if allreduce else sums)[0, :])

    def update_residual(
        self, r: Block, q: Block, weights: Array | None, scalars: Any, allreduce: Allreduce = None
    ) -> None:
        self.step_residual(r, q, scalars)
        self.residual_products(
            r, r if weights is None else Block(weights * r.array, r.dtype), scalars, allreduce
        )

    def step_residual(self, r: Block, q: Block, scalars: Any) -> None:
        r.array = r.array - self._times(scalars[Row.ALPHA], q, r.dtype)

    def residual_products(self, r: Block, z: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        squared_norm = self.dots(r, r)
        sums = self.xp.stack([squared_norm, squared_norm if z is r else self.dots(r, z)])
        sums = allreduce(sums) if allreduce else sums
        scalars.update_beta(sums[0, :], sums[1, :])

    def update_iterate(
        self, x: Block | None, p: Block, z: Block, weights: Array | None, scalars: Any
    ) -> None:
        if x:
            x.array = x.array + self._times(scalars[Row.ALPHA], p, x.dtype)
        steepest = z.array if weights is None else weights * z.array
        beta = self.backend.cast(scalars[Row.BETA], real_dtype(p.dtype))
        p.array = self.xp.where(scalars[Row.LIVE] > 0, steepest + beta * p.array, 0.0)

    def predict(
        self, r: Block, z: Block, p: Block, s: Block, t: Block, scalars: Any, start: StartAllreduce
    ) -> Step:
        sums = self.xp.stack([self.dots(*pair) for pair in ((r, r), (r, z), (s, p), (s, z), (s, t))])
        finish = start(sums) if start else lambda: sums
        return lambda: scalars.predict(finish())

    def block_steps(self, like: Block, table: HostArray) -> tuple[BlockSteps, Scalars]:
        scalars = self.scalars(table, like.rows)
        return PortableBlockSteps(self, like, scalars), scalars

    def _sparse_operand(self, matrix: Csr, dtype: DType) -> Any:
        def make() -> Any:
            return self.backend.sparse_operand(self._row_sums(matrix) if matrix.is_stack else matrix, dtype)

        return self.backend.share(matrix.packed, ("portable", dtype), make)

    def _row_sums(self, stack: Csr) -> Csr:
        """The matrix that adds up the terms of each row."""
        places = self.xp.arange(stack.entries, dtype=stack.indices.dtype, device=self.backend.device)
        return Csr(stack.indptr, places, self.xp.ones_like(stack.data[:, 0]), (stack.shape[0], stack.entries))

    def _times(self, coefficient: Coefficient, block: Block, dtype: DType) -> Array:
        if isinstance(coefficient, float):
            coefficient = np.full(1, coefficient)
        # Multiply in the wider of the two precisions, where the coefficient is sure to fit.
        factor = self.backend.cast(coefficient, real_dtype(np.promote_types(block.dtype, dtype)))
        return self.backend.cast(self.xp.where(factor == 0, 0.0, factor * block.array), dtype)

    def _dots(self, x: Array, y: Array, dtype: DType) -> Array:
        xp = self.xp
        products = xp.real(xp.conj(x) * y) if dtype.kind == "c" else x * y
        return self._fold(xp.sum, self.backend.cast(products, self.backend.sum_dtype))

    def _fold(self, reduce: Callable[..., Array], array: Array) -> Array:
        """Reduce over rows in two stages, the first with many outputs; NumPy is faster that way too."""
        xp = self.xp
        rows, columns = array.shape
        group = _PARALLEL_OUTPUTS // max(columns, 1)
        if 1 < group <= rows // 2:
            whole = rows - rows % group
            partial = reduce(xp.reshape(array[:whole, :], (whole // group, group * columns)), axis=0)
            partial = xp.reshape(partial, (group, columns))
            array = xp.concat([partial, array[whole:, :]]) if whole < rows else partial
        return reduce(array, axis=0)
