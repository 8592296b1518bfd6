"""The portable kernels on NumPy, with fewer calls and temporaries. They serve until compiling pays.

The steps of a recurrence work in place, as on the tuned kernels.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.storage import FLOAT64, Array, Block, Csr, DType, HostArray, double_dtype, real_dtype
from gpucg.kernels.portable import inspection
from gpucg.kernels.portable.kernels import PortableKernels
from gpucg.kernels.portable.scalars import FlatScalars
from gpucg.kernels.protocol.iteration import Step, cached_width
from gpucg.kernels.protocol.minimization import ROW_OF, Evaluation, Secant
from gpucg.kernels.protocol.setup import MatrixProperties
from gpucg.kernels.protocol.vectors import Allreduce, Coefficient
from gpucg.kernels.scalar_rules import ALPHA, BETA, LIVE, TARGET
from gpucg.kernels.scalars import Scalars

_FEW_COLUMNS = 8  # Up to here, going through the columns one by one beats an operation across them.
# A longer sum would lose digits in single precision. It would also wake the threads of BLAS, which then spin.
_PIECE = 8192
_TRIAL_VECTORS = ("new", "old", "d", "y", "z", "line")
_FACTORS_OF = {
    "new_new": ("new", "new"),
    "new_old": ("new", "old"),
    "new_slope": ("new", "d"),
    "old_old": ("old", "old"),
    "old_slope": ("old", "d"),
    "dd": ("d", "d"),
    "yy": ("y", "y"),
    "zz": ("z", "z"),
    "z_new": ("z", "new"),
    "z_old": ("z", "old"),
    "line_slope": ("line", "old"),
    "line_line": ("line", "line"),
}


def _place_in_gram(field: str) -> int:
    """A field of `Evaluation` that is not an inner product gets any place, and is then overwritten."""
    left, right = _FACTORS_OF.get(field, _FACTORS_OF["new_new"])
    return _TRIAL_VECTORS.index(left) * len(_TRIAL_VECTORS) + _TRIAL_VECTORS.index(right)


_PLACES_IN_GRAM = np.array([_place_in_gram(field) for field in Evaluation._fields])


def _dots(x: HostArray, y: HostArray) -> HostArray:
    """Re(xᴴy) for each column. As in the tuned kernels, only the pieces are added in double precision."""
    rows, columns = x.shape
    if rows > _PIECE:
        pieces = (slice(start, start + _PIECE) for start in range(0, rows, _PIECE))
        return np.asarray(sum(_dots(x[piece], y[piece]) for piece in pieces))
    sums: HostArray = np.vecdot(x.T, y.T) if columns <= _FEW_COLUMNS else np.einsum("ij,ij->j", x.conj(), y)
    return sums.real.astype(FLOAT64, copy=False)


def _scaled(factors: HostArray, array: HostArray, out: HostArray | None = None) -> HostArray:
    """Each column times its real factor. A factor of zero gives zero even against NaN."""
    rows, columns = array.shape
    factors = factors.astype(real_dtype(array.dtype), copy=False)
    # NumPy broadcasts slowly along short rows.
    is_short = 1 < len(factors) <= _FEW_COLUMNS < rows
    product: HostArray = np.multiply(
        array, factors[None].repeat(rows, axis=0) if is_short else factors, out=out
    )
    if np.count_nonzero(factors) < len(factors):
        product[:, np.broadcast_to(factors == 0, columns)] = 0
    return product


class NumpyKernels(PortableKernels):
    calls_lapack = True

    def zeros_like(self, block: Block) -> Block:
        return Block(np.zeros(block.array.shape, block.dtype), block.dtype)

    def empty_like(self, block: Block) -> Block:
        return Block(np.empty(block.array.shape, block.dtype), block.dtype)

    def chunk_width(self, rows: int, columns: int, dtype: DType, vectors: int, cache_bound: bool) -> int:
        return cached_width(rows, columns, dtype) if cache_bound else columns

    def dots(self, x: Block, y: Block) -> Array:
        left = x.array.astype(double_dtype(x.dtype), copy=False)
        return _dots(left, left if y is x else y.array)

    def max_abs(self, x: Block) -> Array:
        if x.dtype.kind == "c" or not 0 < x.rows < x.columns:
            return super().max_abs(x)
        return np.maximum(x.array.max(axis=0), -x.array.min(axis=0), dtype=FLOAT64)

    def axpby(
        self, out: Block, a: Coefficient, x: Block, b: Coefficient = 0.0, y: Block | None = None
    ) -> None:
        is_uniform = out.dtype == x.dtype == (y or x).dtype
        if not (is_uniform and isinstance(a, float) and isinstance(b, float)):
            super().axpby(out, a, x, b, y)
        elif y and b and a:
            first = x.array if a == 1 else float(a) * x.array  # NumPy's own scalars would promote.
            out.array = first - y.array if b == -1 else first + float(b) * y.array
        elif y and b:
            out.array = float(b) * y.array
        else:
            out.array = float(a) * x.array if a else np.zeros(x.array.shape, x.dtype)

    def inspect(self, matrix: Csr, tolerance: float) -> MatrixProperties:
        if not inspection.is_in_bounds(matrix):
            return MatrixProperties(False)
        operand = self._sparse_operand(matrix, matrix.data.dtype)
        return inspection.inspect_by_scipy(operand, tolerance) or super().inspect(matrix, tolerance)

    def is_hermitian(self, dense: Array, dtype: DType, tolerance: float) -> bool:
        return bool((dense == dense.conj().mT).all()) or super().is_hermitian(dense, dtype, tolerance)

    def measure_trial(
        self,
        out: HostArray,
        values: Array,
        new: Block,
        old: Block,
        d: Block,
        z: Block | None,
        line: Block | None,
    ) -> None:
        if out.shape[1] > 1 or new.dtype != FLOAT64 or not len(new.array):
            super().measure_trial(out, values, new, old, d, z, line)
            return
        absent = np.zeros(new.array.shape)
        y = new.array - old.array
        parts = new.array, old.array, d.array, y, z.array if z else absent, line.array if line else absent
        vectors = np.concatenate(parts).reshape(len(_TRIAL_VECTORS), -1)
        vectors.dot(vectors.T).take(_PLACES_IN_GRAM, out=out[:, 0])
        out[ROW_OF["value"]] = values
        out[ROW_OF["gradient_norm"]] = np.maximum.reduce(np.abs(new.array))

    def take_step(
        self,
        x: Block,
        g: Block,
        step: Coefficient,
        d: Block,
        finished: Coefficient,
        new: Block,
        secant: Secant | None,
    ) -> None:
        if not (isinstance(step, float) and step and x.dtype == FLOAT64):
            super().take_step(x, g, step, d, finished, new, secant)
            return
        s = step * d.array
        if secant:
            secant.s.array = s
            secant.y.array = new.array - g.array
            if secant.moves and secant.changes:
                secant.moves.array += np.square(secant.share * s)
                secant.changes.array += np.square(secant.share * secant.y.array)
        x.array = x.array + s
        g.array = new.array.copy()

    def scalars(self, table: HostArray, rows: int) -> Scalars:
        return FlatScalars(table) if 0 < table.shape[1] <= _FEW_COLUMNS else super().scalars(table, rows)

    def step_length(self, p: Block, q: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        curvature = _dots(p.array, q.array)
        scalars.update_alpha(allreduce(curvature[None])[0] if allreduce else curvature)

    def update_residual(
        self, r: Block, q: Block, weights: Array | None, scalars: Any, allreduce: Allreduce = None
    ) -> None:
        self.step_residual(r, q, scalars)
        z = r if weights is None else Block(np.multiply(weights, r.array, out=self._spare(r)), r.dtype)
        self.residual_products(r, z, scalars, allreduce)

    def step_residual(self, r: Block, q: Block, scalars: Any) -> None:
        r.array -= _scaled(scalars[ALPHA], q.array, self._spare(r))

    def unless_target_met(self, r: Block, scalars: Any, step: Step) -> None:
        if np.count_nonzero(~(_dots(r.array, r.array) <= scalars[TARGET]) * scalars[LIVE]):
            step()

    def residual_products(self, r: Block, z: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        squared_norm = _dots(r.array, r.array)
        rho = squared_norm if z is r else _dots(r.array, z.array)
        if allreduce:
            squared_norm, rho = allreduce(np.array([squared_norm, rho]))
        scalars.update_beta(squared_norm, rho)

    def update_iterate(
        self, x: Block | None, p: Block, z: Block, weights: Array | None, scalars: Any
    ) -> None:
        if x:
            x.array += _scaled(scalars[ALPHA], p.array, self._spare(p))
        _scaled(scalars[BETA], p.array, p.array)
        p.array += z.array if weights is None else np.multiply(weights, z.array, out=self._spare(p))
        live = scalars[LIVE]
        if np.count_nonzero(live) < len(live):
            p.array[:, live == 0] = 0

    def repeater(self, step: Step, scalars: Any, replayable: bool) -> Callable[[int], None]:
        def repeat(most: int) -> None:
            live = np.count_nonzero(scalars[LIVE])
            for _ in range(most):
                step()
                self.steps_taken += 1
                if np.count_nonzero(scalars[LIVE]) < live:  # The caller may want to drop that column.
                    break

        return repeat

    def _times(self, coefficient: Coefficient, block: Block, dtype: DType) -> Array:
        wide = block.array.astype(np.promote_types(block.dtype, dtype), copy=False)
        return self.backend.cast(_scaled(np.atleast_1d(coefficient), wide), dtype)

    def _spare(self, like: Block) -> Array:
        """Fresh memory for each temporary would cost more than the arithmetic."""
        rows, columns = like.array.shape
        return self.scratch(("spare", rows), rows, columns, like.dtype).array
