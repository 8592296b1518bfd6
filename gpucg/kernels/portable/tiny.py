"""The portable kernels with fewer calls to NumPy, for problems so small that only the calls take time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.storage import FLOAT64, Array, Block, Csr, HostArray
from gpucg.kernels.portable.kernels import PortableKernels
from gpucg.kernels.protocol.iteration import Step
from gpucg.kernels.protocol.minimization import ROW_OF, Evaluation, Secant
from gpucg.kernels.protocol.vectors import Allreduce, Coefficient
from gpucg.kernels.scalar_rules import (
    ALPHA,
    BETA,
    LIVE,
    LOG,
    RESIDUAL,
    predict_column_scalars,
    update_alpha,
    update_column_scalars,
)
from gpucg.kernels.scalars import Scalars

_MOST_COLUMNS = 8  # Up to here, a Python loop over the columns beats array operations.
_DENSE_ROWS = 128  # Up to here, a dense product takes less time than calling SciPy's sparse one.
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


class TinyScalars:
    """The table as a flat list."""

    def __init__(self, table: HostArray) -> None:
        self.table: list[float] = table.ravel().tolist()
        self.columns = table.shape[1]
        self.logging = len(table) > LOG

    def __getitem__(self, row: int) -> HostArray:
        return np.array(self.row(row))

    def row(self, row: int) -> list[float]:
        return self.table[row * self.columns : (row + 1) * self.columns]

    def read(self) -> HostArray:
        return np.array(self.table).reshape(-1, self.columns)

    def update_alpha(self, curvature: HostArray) -> None:
        for column, value in enumerate(curvature.tolist()):
            update_alpha(self.table, self.columns, column, value)

    def update_beta(self, squared_norm: HostArray, rho: HostArray) -> None:
        for column, (first, second) in enumerate(zip(squared_norm.tolist(), rho.tolist(), strict=True)):
            update_column_scalars(self.table, self.columns, column, RESIDUAL, first, second, self.logging)

    def predict(self, sums: HostArray) -> None:
        for column, five in enumerate(sums.T.tolist()):
            predict_column_scalars(self.table, self.columns, column, self.logging, *five)


def _dots(x: HostArray, y: HostArray) -> Array:
    return np.vecdot(x.T, y.T).real


def _needs_no_care(scalars: Any, block: Block, allreduce: Allreduce = None) -> bool:
    """No column has ended and must be masked, and no sum must be widened or shared."""
    return (
        not allreduce and block.dtype.char in "dD" and type(scalars) is TinyScalars and all(scalars.row(LIVE))
    )


class TinyKernels(PortableKernels):
    def empty_like(self, block: Block) -> Block:
        return Block(np.empty(block.array.shape, block.dtype), block.dtype)

    def dots(self, x: Block, y: Block) -> Array:
        return _dots(x.array, y.array) if x.dtype.char in "dD" else super().dots(x, y)

    def axpby(
        self, out: Block, a: Coefficient, x: Block, b: Coefficient = 0.0, y: Block | None = None
    ) -> None:
        is_double = out.dtype == x.dtype == (y or x).dtype == FLOAT64
        if is_double and isinstance(a, float) and isinstance(b, float) and a:
            out.array = (x.array if a == 1 else a * x.array) + b * y.array if y and b else a * x.array
        else:
            super().axpby(out, a, x, b, y)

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
        return TinyScalars(table) if 0 < table.shape[1] <= _MOST_COLUMNS else super().scalars(table, rows)

    def product_and_step_length(
        self, matrix: Csr, p: Block, q: Block, scalars: Any, allreduce: Allreduce = None
    ) -> None:
        if matrix.shape[0] > _DENSE_ROWS or matrix.is_stack or not _needs_no_care(scalars, p, allreduce):
            super().product_and_step_length(matrix, p, q, scalars, allreduce)
            return
        if "dense" not in matrix.packed:
            matrix.packed["dense"] = self.backend.csr_to_host(matrix).toarray()
        q.array = matrix.packed["dense"] @ p.array
        scalars.update_alpha(_dots(p.array, q.array))

    def step_length(self, p: Block, q: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        if _needs_no_care(scalars, p, allreduce):
            scalars.update_alpha(_dots(p.array, q.array))
        else:
            super().step_length(p, q, scalars, allreduce)

    def update_residual(
        self, r: Block, q: Block, weights: Array | None, scalars: Any, allreduce: Allreduce = None
    ) -> None:
        if _needs_no_care(scalars, r, allreduce):
            r.array = residual = r.array - scalars[ALPHA] * q.array
            z = residual if weights is None else weights * residual
            scalars.update_beta(_dots(residual, residual), _dots(residual, z))
        else:
            super().update_residual(r, q, weights, scalars, allreduce)

    def update_iterate(
        self, x: Block | None, p: Block, z: Block, weights: Array | None, scalars: Any
    ) -> None:
        if x and _needs_no_care(scalars, x):
            x.array = x.array + scalars[ALPHA] * p.array
            p.array = (z.array if weights is None else weights * z.array) + scalars[BETA] * p.array
        else:
            super().update_iterate(x, p, z, weights, scalars)

    def repeater(self, step: Step, scalars: Scalars, replayable: bool) -> Callable[[int], None]:
        if not (replayable and isinstance(scalars, TinyScalars)):
            return super().repeater(step, scalars, replayable)

        def repeat(most: int) -> None:
            live = scalars.row(LIVE)
            for _ in range(most):
                step()
                if scalars.row(LIVE) != live:  # The caller may want to drop that column.
                    break

        return repeat
