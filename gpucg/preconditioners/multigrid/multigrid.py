"""The hierarchy as a preconditioner: its levels in the form that the cycle wants."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from gpucg.backends.storage import Array, Csr, DType, real_dtype, single_dtype
from gpucg.comm.partition import Partition
from gpucg.display import counted
from gpucg.forking import COMPILING
from gpucg.kernels.portable.sparse import SparseKernels
from gpucg.operators.base import Casts, Operator
from gpucg.operators.coupling import Coupling
from gpucg.operators.local_rows import Entries, LocalRows
from gpucg.operators.row_block import RowBlock
from gpucg.operators.sparse import moved
from gpucg.preconditioners.base import SetupContext
from gpucg.preconditioners.multigrid import formulas, smoothing
from gpucg.preconditioners.multigrid.cycle import Cycle, Level
from gpucg.preconditioners.multigrid.hierarchy import COARSEST, Prolongations, coarse_rounding, stages
from gpucg.preconditioners.multigrid.reuse import Response

_SINGLE_FROM = 50_000  # A level with fewer entries stays in cache anyway.
# Rounding to single precision adds about ε² times the condition number to the energy of each correction.
_SINGLE_CONDITION = 1e10
_SINGLE_RANGE = 1e24
_CHEAP_LEVEL = 0.3  # With less than this share of A's entries, a second sweep costs little.


class Multigrid(Cycle):
    """It has no work space, and `Solver.update` makes a new one rather than changing it."""

    can_go_stale = True
    sizes: list[tuple[int, int]]  # The rows and entries of each level.
    partitions: list[Partition]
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
        if self.partitions[0].comm.distributed:
            head += " on this rank"
        if self.single:
            head += ", single precision"
        lines = [head]
        for depth, ((rows, entries), shares) in enumerate(zip(self.sizes, self.partitions, strict=True)):
            ranks = f", on {counted(shares.owners, 'rank')}" if shares.comm.distributed else ""
            lines.append(f"level {depth}: {rows:,} rows, {entries:,} entries{ranks}")
        return lines

    def prolongations(self, sparse: SparseKernels, dtype: DType) -> Prolongations:
        """The prolongations that this hierarchy was built with."""

        def kept(depth: int, *_: object) -> Iterator[LocalRows]:
            if stored := self.levels[depth].negated_prolongation:
                coupling = self.couplings.get(stored)
                fine, coarse = self.partitions[depth : depth + 2]
                block = moved(stored, sparse.backend, dtype)
                P = LocalRows.joined(block, coupling and coupling.entries, fine, coarse, sparse.backend)
                below = P.halo.extended(_reciprocal(sparse, self.scales[depth + 1]))
                yield P.with_matrix(sparse.rescale(P.matrix, -self.scales[depth], below, dtype))

        return kept


def assemble(
    A: Operator,
    finest: LocalRows,
    prolongations: Prolongations,
    degree: int | None,
    context: SetupContext,
    single: bool,
) -> Multigrid | None:
    """None if `single` precision proves unsafe. Without a `degree`, only the cheap levels get two sweeps."""
    sparse = context.sparse
    xp = context.sparse.xp
    backend = A.backend
    most = finest.total_entries()
    single = single and most >= _SINGLE_FROM and bool(A.scale_range < _SINGLE_RANGE)
    dtype = single_dtype(A.dtype) if single else A.dtype
    rounding = coarse_rounding(A.dtype)
    levels = list[Level]()
    scales = list[Array]()
    sizes = list[tuple[int, int]]()
    partitions = list[Partition]()
    couplings = dict[Csr, Coupling]()

    def stored(block: Csr, coupling: Entries | None, columns: Partition) -> Csr:
        block = moved(block, backend, dtype)
        if coupling is not None:
            coupling.data = coupling.data.astype(dtype)
            couplings[block] = Coupling(coupling, columns, backend)
        return block

    for rows, entries, facts, P, R, condition in stages(finest, prolongations, rounding, context):
        here = rows.partition
        partitions.append(here)
        sizes.append((here.total, entries))
        roots = smoothing.roots(degree or 1 + (entries < _CHEAP_LEVEL * most))
        is_solved = here.total <= COARSEST
        scale = (
            facts.inverse_root
            if is_solved
            else sparse.each(formulas.root_of_quotient, facts.weights, roots[0])
        )
        scales.append(scale)
        if P and R:
            above = _reciprocal(sparse, scales[-2])
            below = P.halo.extended(scale)
            restriction = stored(*P.split_adjoint(sparse.rescale(R, below, above, dtype)), partitions[-2])
            P = P.with_matrix(
                sparse.rescale(P.matrix, sparse.each(formulas.quotient, -1.0, scales[-2]), below, dtype)
            )
            levels[-1] = levels[-1]._replace(
                restriction=restriction, negated_prolongation=stored(*P.split(), here)
            )
        scale = rows.halo.extended(scale)
        wide = rows.matrix.data.dtype
        rows = rows.with_matrix(sparse.rescale(rows.matrix, scale, scale, wide if is_solved else dtype))
        if is_solved:
            rows, norm = _inverse_function()(sparse, rows, rounding * condition)
            condition *= norm
        steps = [
            xp.full((here.owned, 1), roots[0] / root, real_dtype(dtype)) for root in roots if not is_solved
        ]
        weights = [Casts(backend, backend.asarray(step), real=True) for step in steps]
        levels.append(Level(stored(*rows.split(), here), weights))
        if len(levels) == 1 and not is_solved and isinstance(A, RowBlock):
            # One copy of that pattern will do.
            levels[0].matrix.indptr, levels[0].matrix.indices = A.local.matrix.arrays[:2]
        del rows, P, R
        if dtype != A.dtype and A.comm.any(not condition < _SINGLE_CONDITION):
            return None
    multigrid = Multigrid(backend, A.dtype, levels, couplings, backend.asarray(scales[0]), single)
    multigrid.sizes = sizes
    multigrid.partitions = partitions
    multigrid.scales = scales
    multigrid.degree = degree
    multigrid.entries = sum(2 * len(level.steps) * size[1] for level, size in zip(levels, sizes, strict=True))
    return multigrid


def _reciprocal(sparse: SparseKernels, scale: Array) -> Array:
    return sparse.each(formulas.quotient, 1.0, scale)


@functools.cache
def _inverse_function() -> Callable[[SparseKernels, LocalRows, float], tuple[LocalRows, float]]:
    """It imports SciPy's linear algebra, which `import gpucg` must not wait for."""
    with COMPILING:
        from gpucg.preconditioners.multigrid.coarsest import inverse_of

    return inverse_of
