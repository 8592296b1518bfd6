"""The kernel protocol, written against the array API alone.

This class is the reference that the tuned kernels subclass and are tested against, and it is the path for
PyTorch, JAX and every other library. An instance serves one call, so its scratch space is never shared.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from gpucg.backends import inspection
from gpucg.backends.scalars import PortableScalars, Row, Scalars
from gpucg.backends.storage import Array, Block, Csr, DType, HostArray, double_dtype, real_dtype

if TYPE_CHECKING:
    from gpucg.backends.base import Backend

Coefficient: TypeAlias = float | Array  # A real number, or one per column on the host or the device.
Total: TypeAlias = Callable[[Array], Array] | None  # Turns this process's sums into the global ones.
Step: TypeAlias = Callable[[], None]

# CuPy gives each output of a reduction one thread block, so a sum needs this many outputs to fill a GPU.
_PARALLEL_OUTPUTS = 4096


class Kernels:
    kind = "portable"
    narrowing_cost = 2  # What dropping finished columns costs, in iterations.

    def __init__(self, backend: "Backend") -> None:
        self.backend, self.xp = backend, backend.xp
        self.check_interval = 1 if backend.on_host else 8  # Most steps between two reads of the scalars.
        self.steps_taken = 0
        self._scratch: dict[object, Block] = {}

    @property
    def label(self) -> str:
        return f"{self.backend.name}/{self.kind}"

    # Storage

    def zeros(self, rows: int, columns: int, dtype: DType) -> Block:
        native = self.backend.native(dtype)
        return Block(self.xp.zeros((rows, columns), dtype=native, device=self.backend.device), dtype)

    def zeros_like(self, block: Block) -> Block:
        return self.zeros(block.rows, block.columns, block.dtype)

    def empty_like(self, block: Block) -> Block:
        """A block that will be overwritten before it is read."""
        return self.zeros_like(block)

    def load(self, array: Array, dtype: DType) -> Block:
        """A private copy of `array`."""
        return Block(self.backend.cast(array, dtype, copy=True), dtype)

    def view(self, array: Array, dtype: DType) -> Block:
        """`array` as a block that is only read, so that it is copied only if it must be."""
        return Block(self.backend.cast(array, dtype), dtype)

    def assign(self, out: Block, array: Array) -> None:
        """Give `out` the value of `array`, which nobody else may hold."""
        out.array = self.backend.cast(array, out.dtype)

    def select(self, block: Block, columns: HostArray) -> Block:
        return Block(self.backend.take(block.array, columns, axis=1), block.dtype)

    def scratch(self, owner: object, rows: int, like: Block) -> Block:
        """A block that `owner` may overwrite, allocated once so that the loop allocates nothing."""
        block = self._scratch.get(owner)
        if block is None or block.columns != like.columns or block.dtype != like.dtype:
            block = self._scratch[owner] = self.zeros(rows, like.columns, like.dtype)
        return block

    def chunk_width(self, rows: int, columns: int, dtype: DType, vectors: int, cache_bound: bool) -> int:
        """How many of the columns to solve together, when each needs `vectors` work vectors."""
        return columns

    # Vectors

    def combine(
        self, out: Block, a: Coefficient, x: Block, b: Coefficient = 0.0, y: Block | None = None
    ) -> None:
        """out = a x + b y. A zero coefficient gives zero even against NaN, so it can mask columns."""
        total = self._times(a, x, out.dtype)
        out.array = total if y is None else total + self._times(b, y, out.dtype)

    def add_to_rows(self, out: Block, rows: Array, values: Array) -> None:
        """out[rows] += values, for ascending rows. The array API has no such assignment, so this gathers."""
        xp = self.xp
        everyone = xp.arange(out.rows, dtype=rows.dtype, device=self.backend.device)
        found = xp.clip(xp.searchsorted(rows, everyone), 0, rows.shape[0] - 1)
        listed = (xp.take(rows, found) == everyone)[:, None]
        out.array = out.array + xp.where(listed, xp.take(values, found, axis=0), 0.0)

    def scale_rows(self, out: Block, weights: Array, v: Block) -> None:
        """out = weights ∘ v, with real weights of shape (n, 1) or (n, k)."""
        out.array = weights * v.array

    def dots(self, x: Block, y: Block) -> Array:
        """Re(xᴴy) for each column, in the widest real dtype of the device."""
        return self._dots(x.array, y.array, x.dtype)

    def largest(self, x: Block) -> Array:
        """The largest real or imaginary part of each column in magnitude; not finite if any is not."""
        xp, array = self.xp, x.array
        if x.rows == 0:
            return self.zeros(1, x.columns, self.backend.sum_dtype).array[0, :]
        if x.dtype.kind == "c":
            array = xp.concat([xp.real(array), xp.imag(array)])
        return self.backend.cast(self._fold(xp.max, xp.abs(array)), self.backend.sum_dtype)

    def survey(self, new: Block, old: Block, d: Block) -> Array:
        """new·new, new·old, new·d, old·old, old·d, d·d, y·y with y = new − old, and `largest(new)`."""
        n, o, v, y = new.array, old.array, d.array, new.array - old.array
        pairs = ((n, n), (n, o), (n, v), (o, o), (o, v), (v, v), (y, y))
        return self.xp.stack([*(self._dots(*pair, new.dtype) for pair in pairs), self.largest(new)])

    # Matrices

    def inspect(self, matrix: Csr, tolerance: float) -> inspection.Findings:
        return inspection.inspect_sparse(self.backend, matrix, tolerance)

    def is_hermitian(self, dense: Array, dtype: DType, tolerance: float) -> bool:
        """Whether every matrix of an (m, n, n) stack is Hermitian to a relative `tolerance`."""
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
        """out = A v; with `rhs`, rhs − A v; with `weights` too, the relaxation v + weights ∘ (rhs − A v).

        `out` may be `rhs`, but not `v`. `precise` does the arithmetic of a residual in double precision.
        """
        cast = self.backend.cast
        dtype = np.promote_types(v.dtype, self.backend.sum_dtype) if precise else v.dtype
        operand = self.backend.share(
            matrix.packed, ("portable", dtype), lambda: self.backend.sparse_operand(matrix, dtype)
        )
        result = operand @ cast(v.array, dtype)
        if rhs is not None:
            result = rhs.array - result
        if weights is not None:
            result = v.array + weights * result
        self.assign(out, result)

    def multiply_stack(
        self, stack: Array, owners: HostArray, v: Block, out: Block, precise: bool = False
    ) -> None:
        """Multiply column j of `v` by the matrix ``stack[owners[j]]``."""
        xp, backend = self.xp, self.backend
        # Give each matrix a group of equally many columns, so that one batched product serves them all.
        order = np.argsort(owners, kind="stable")
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        count, group = stack.shape[0], int(rank.max()) + 1
        slots = owners * group + rank
        sources = np.zeros(count * group, dtype=np.intp)
        sources[slots] = np.arange(len(owners))
        grouped = xp.reshape(backend.take(v.array, sources, axis=1), (v.rows, count, group))
        if precise and backend.sum_dtype != real_dtype(v.dtype):
            stack, grouped = (backend.cast(part, double_dtype(v.dtype)) for part in (stack, grouped))
        product = xp.permute_dims(stack @ xp.permute_dims(grouped, (1, 0, 2)), (1, 0, 2))
        self.assign(out, backend.take(xp.reshape(product, (v.rows, count * group)), slots, axis=1))

    # Conjugate gradients. The scalars are those that `scalars` returned.

    def scalars(self, table: HostArray) -> Scalars:
        return PortableScalars(self.backend, table)

    def apply(self, matrix: Csr, p: Block, q: Block, scalars: Any, total: Total = None) -> None:
        """q = A p, then `curvature`."""
        self.multiply(matrix, p, q)
        self.curvature(p, q, scalars, total)

    def curvature(self, p: Block, q: Block, scalars: Any, total: Total = None) -> None:
        """α = ρ / p·q"""
        sums = self.dots(p, q)[None, :]
        scalars.take_curvature((total(sums) if total else sums)[0, :])

    def update_residual(
        self, r: Block, q: Block, weights: Array | None, scalars: Any, total: Total = None
    ) -> None:
        """`descend`, then `measure` with z = weights ∘ r, which is never stored."""
        self.descend(r, q, scalars)
        self.measure(r, r if weights is None else Block(weights * r.array, r.dtype), scalars, total)

    def descend(self, r: Block, q: Block, scalars: Any) -> None:
        """r −= α q"""
        r.array = r.array - self._times(scalars[Row.ALPHA], q, r.dtype)

    def measure(self, r: Block, z: Block, scalars: Any, total: Total = None) -> None:
        """Test r·r against the target; β = r·z / ρ; ρ = r·z."""
        squared_norm = self.dots(r, r)
        sums = self.xp.stack([squared_norm, squared_norm if z is r else self.dots(r, z)])
        sums = total(sums) if total else sums
        scalars.take_residual(sums[0, :], sums[1, :])

    def advance(self, x: Block, p: Block, z: Block, weights: Array | None, scalars: Any) -> None:
        """x += α p; p = weights ∘ z + β p, or 0 where a system has ended."""
        x.array = x.array + self._times(scalars[Row.ALPHA], p, x.dtype)
        steepest = z.array if weights is None else weights * z.array
        beta = self.backend.cast(scalars[Row.BETA], real_dtype(p.dtype))
        p.array = self.xp.where(scalars[Row.LIVE] > 0, steepest + beta * p.array, 0.0)

    def repeater(self, step: Step, scalars: Scalars, replayable: bool) -> Callable[[int], None]:
        """A function that takes between 1 and `most` steps without reading anything back.

        A `replayable` step only calls these kernels, on the same blocks every time, so that a backend
        may record it once and replay it.
        """

        def repeat(most: int) -> None:
            # Start with short intervals: steps past the end of a quick solve are wasted.
            count = min(most, self.check_interval, max(4, self.steps_taken))
            for _ in range(count):
                step()
            self.steps_taken += count

        return repeat

    # Helpers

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
        xp, (rows, columns) = self.xp, array.shape
        group = _PARALLEL_OUTPUTS // max(columns, 1)
        if 1 < group <= rows // 2:
            whole = rows - rows % group
            partial = reduce(xp.reshape(array[:whole, :], (whole // group, group * columns)), axis=0)
            partial = xp.reshape(partial, (group, columns))
            array = xp.concat([partial, array[whole:, :]]) if whole < rows else partial
        return reduce(array, axis=0)
