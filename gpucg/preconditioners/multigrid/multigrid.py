"""The hierarchy as a preconditioner: its levels in the form that the cycle wants."""

from collections.abc import Iterator

import numpy as np

from gpucg.backends.storage import Array, Csr, DType, real_dtype, single_dtype
from gpucg.display import counted
from gpucg.kernels.portable.sparse import SparseKernels, pointers, row_numbers
from gpucg.operators.base import Casts, Operator
from gpucg.preconditioners.base import SetupContext, definite_inverse, moved
from gpucg.preconditioners.multigrid import smoothing
from gpucg.preconditioners.multigrid.cycle import Cycle, Level
from gpucg.preconditioners.multigrid.hierarchy import COARSEST, ROUNDING, Prolongations, stages
from gpucg.preconditioners.multigrid.reuse import Response

_SINGLE_FROM = 50_000  # Entries. Fewer stay in cache anyway.
# Rounding to single precision adds about ε² times the condition number to the energy of each correction.
_SINGLE_CONDITION, _SINGLE_RANGE = 1e10, 1e24
_CHEAP_LEVEL = 0.3  # Of A's entries: a second sweep there costs little.


class Multigrid(Cycle):
    """It has no work space, and `Solver.update` makes a new one rather than changing it."""

    sizes: list[tuple[int, int]]  # The rows and entries of each level.
    scales: list[Array]
    degree: int | None
    built_for: Response | None = None  # The matrix that was coarsened,
    refreshed_for: Response | None = None  # and the one that the levels' values come from.

    def summary(self) -> list[str]:
        matrices = [matrix for level in self.levels for matrix in (level.matrix, *level[2:]) if matrix]
        size = sum(
            int(np.prod(part.shape)) * part.dtype.itemsize
            for matrix in matrices
            for part in matrix.arrays
            if hasattr(part.dtype, "itemsize")
        )
        fill = sum(entries for _, entries in self.sizes) / max(self.sizes[0][1], 1)
        head = f"{counted(len(self.sizes), 'level')}, fill {fill:.2f}, memory {size / 2**20:,.1f} MiB"
        head += ", single precision" * self.single + ", renumbered" * bool(self.renumbering)
        return [
            head,
            *(
                f"level {depth}: {rows:,} rows, {entries:,} entries"
                for depth, (rows, entries) in enumerate(self.sizes)
            ),
        ]

    def prolongations(self, sparse: SparseKernels, dtype: DType) -> Prolongations:
        """Those that it was built with."""

        def kept(depth: int, *_: object) -> Iterator[Csr]:
            if stored := self.levels[depth].negated_prolongation:
                P, coarse = moved(stored, sparse.backend, dtype), self.scales[depth + 1]
                yield sparse.rescale(P, -self.scales[depth], _reciprocal(sparse, coarse), dtype)

        return kept


def assemble(
    A: Operator,
    matrix: Csr,
    prolongations: Prolongations,
    degree: int | None,
    context: SetupContext,
    single: bool,
) -> Multigrid | None:
    """None if `single` precision proves unsafe. Without a `degree`, only the cheap levels get two sweeps."""
    sparse, xp, backend = context.sparse, context.sparse.xp, A.backend
    single = single and matrix.entries >= _SINGLE_FROM and bool(A.scale_range < _SINGLE_RANGE)
    dtype = single_dtype(A.dtype) if single else A.dtype
    levels, scales, sizes = list[Level](), list[Array](), list[tuple[int, int]]()
    for level, facts, P, R, condition in stages(matrix, prolongations, context):
        sizes.append((level.shape[0], level.entries))
        roots = smoothing.roots(degree or 1 + (level.entries < _CHEAP_LEVEL * matrix.entries))
        is_solved = level.shape[0] <= COARSEST
        scales.append(scale := facts.inverse_root if is_solved else xp.sqrt(facts.weights / roots[0]))
        if P and R:
            above = _reciprocal(sparse, scales[-2])
            R, P = sparse.rescale(R, scale, above, dtype), sparse.rescale(P, -above, scale, dtype)
            levels[-1] = levels[-1]._replace(
                restriction=moved(R, backend), negated_prolongation=moved(P, backend)
            )
        if is_solved:
            level, norm = _inverse(
                sparse, sparse.rescale(level, scale, scale, level.data.dtype), ROUNDING * condition
            )
            levels.append(Level(moved(level, backend, dtype), []))
            condition *= norm
        else:
            steps = (xp.full((level.shape[0], 1), roots[0] / root, real_dtype(dtype)) for root in roots)
            weights = [Casts(backend, backend.asarray(step), real=True) for step in steps]
            levels.append(Level(moved(sparse.rescale(level, scale, scale, dtype), backend), weights))
        if dtype != A.dtype and not condition < _SINGLE_CONDITION:
            return None
    multigrid = Multigrid(backend, A.dtype, levels, backend.asarray(scales[0]), single)
    multigrid.sizes, multigrid.scales, multigrid.degree = sizes, scales, degree
    multigrid.entries = sum(2 * len(level.steps) * level.matrix.entries for level in levels)
    return multigrid


def _reciprocal(sparse: SparseKernels, scale: Array) -> Array:
    return 1 / sparse.xp.where(scale > 0, scale, np.inf)


def _inverse(sparse: SparseKernels, A: Csr, noise: float) -> tuple[Csr, float]:
    """Of a small matrix with a unit diagonal, and its norm."""
    xp, n = sparse.xp, A.shape[0]
    dense = xp.zeros(A.shape, A.data.dtype)
    dense[row_numbers(xp, A), A.indices] = A.data
    dense[xp.arange(n), xp.arange(n)] = 1
    inverse, columns = definite_inverse(xp, dense, min(noise, 0.01)), xp.tile(xp.arange(n, dtype=np.int32), n)
    matrix = Csr(pointers(xp, xp.full(n, n)), columns, inverse.ravel(), A.shape, ordered=False)
    return matrix, float(xp.abs(inverse).sum(axis=1).max()) if n else 0.0
