"""Algebraic multigrid, set up and applied on the device."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucg.arguments import check_choice, check_count
from gpucg.backends.storage import Array, Csr, double_dtype
from gpucg.comm.partition import Partition
from gpucg.kernels.portable.sparse import SparseKernels
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse
from gpucg.operators.local_rows import LocalRows
from gpucg.operators.placement import as_array
from gpucg.preconditioners import costs
from gpucg.preconditioners.base import Preconditioner, SetupContext
from gpucg.preconditioners.multigrid import adaptation, near_nullspace, reuse, strength
from gpucg.preconditioners.multigrid.formulas import hashed
from gpucg.preconditioners.multigrid.hierarchy import COARSEST, Prolongations
from gpucg.preconditioners.multigrid.interpolation import Grid, coarsening_from
from gpucg.preconditioners.multigrid.multigrid import Multigrid, assemble
from gpucg.preconditioners.outlook import outlook

_AGGREGATION_DEGREE = 2
_LEAST_SETUP_BYTES = 54  # At the peak, for each entry of A.
SLOW_MODES_FROM = 8  # Columns. Fewer do not repay looking for slow modes.
_WEIGHTS_FOR_ONE_COLUMN = 2  # On the finest level. The cheaper set-up outweighs the step or two that it adds.
_POOR_CONDITION = 30  # With it, CG takes about 50 steps.
_PLANE_MOTIONS = 3
_RIGID_MOTIONS = 6


@dataclass(frozen=True, eq=False)
class AMG(Preconditioner):
    """One V-cycle of algebraic multigrid, with polynomial smoothing on the l1-Jacobi splitting.

    Parameters
    ----------
    near_nullspace : array of shape (n, m), optional
        Vectors that A nearly annihilates, such as the rigid-body modes in elasticity. With `comm`,
        each rank passes its rows.
    coarsening : {"auto", "classical", "aggregation"}
        PMIS (De Sterck, Yang and Heys 2006) with extended+i interpolation, or smoothed aggregation (Vaněk,
        Mandel and Brezina 1996). ``"auto"`` takes the second if there is a
        `near_nullspace`, if A is complex, or if it finds several unknowns to a node.
    degree : int, optional
        Smoothing sweeps before and after each correction: by default 2, or 1 on the large levels of
        classical coarsening.

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> A = gpucg.gallery.poisson((60, 60))
    >>> M = gpucg.preconditioners.AMG(near_nullspace=np.ones((3600, 1)))
    >>> bool(gpucg.solve(A, np.ones(3600), M=M).iterations < 25)
    True
    """

    name = "amg"
    rent_of_entry = 5e-7
    near_nullspace: Any = None
    coarsening: str = "auto"
    degree: int | None = None

    def __post_init__(self) -> None:
        check_choice("coarsening", self.coarsening, ("auto", "classical", "aggregation"))
        if self.degree is not None:
            object.__setattr__(self, "degree", check_count("degree", self.degree, 1))
        if self.coarsening == "classical" and self.near_nullspace is not None:
            raise ValueError("near_nullspace needs coarsening='aggregation', but coarsening is 'classical'.")

    def build(self, A: Operator, context: SetupContext) -> ApproximateInverse:
        if isinstance(context.earlier, Multigrid):
            reused = self._reused(A, context, context.earlier)
            if reused:
                return reused
        A.backend.expect_temporaries(_LEAST_SETUP_BYTES * A.entries if A.own_rows else 0)
        grid = self._finest_grid(A, context)
        may_adapt = A.own_rows is not None and self.near_nullspace is None and A.partition.total > COARSEST
        if (
            may_adapt
            and grid.modes is None
            and adaptation.looks_scaled(A, context)
            and outlook(A, context).is_like_diffusion
        ):
            return self._undoing_the_scaling(A, grid, context)
        multigrid = self._coarsened(A, grid, context)
        can_repay = context.columns >= SLOW_MODES_FROM and not A.comm.distributed
        if (
            may_adapt
            and can_repay
            and self.coarsening != "classical"
            and not outlook(A, context).is_like_diffusion
        ):
            return self._with_slow_modes(A, grid, multigrid, context)
        return multigrid

    def node_size(self, A: Operator, context: SetupContext) -> int:
        """How many consecutive unknowns are coarsened together."""
        return self._nodes_and_modes(A, context)[0]

    def _coarsened(self, A: Operator, grid: Grid, context: SetupContext) -> Multigrid:
        degree = self.degree
        if degree is None and grid.modes is not None:
            degree = _AGGREGATION_DEGREE
        return self._assembled(A, coarsening_from(context.sparse, grid), degree, context)

    def _undoing_the_scaling(self, A: Operator, grid: Grid, context: SetupContext) -> Multigrid:
        scale = adaptation.relaxed_ones(A, context)
        multigrid = self._coarsened(A, grid._replace(scale=scale), context)
        better = adaptation.better_scale(A, multigrid, scale, context)
        if better is None:
            return multigrid
        del multigrid
        return self._coarsened(A, grid._replace(scale=better), context)

    def _with_slow_modes(self, A: Operator, grid: Grid, first: Multigrid, context: SetupContext) -> Multigrid:
        """A second hierarchy, made for the modes that the first is slow on, if that is the faster."""
        first_condition = adaptation.condition(A, first, context)
        if not first_condition > _POOR_CONDITION:
            return first
        modes = adaptation.slow_modes(A, first, grid.modes if grid.node_size > 1 else None, context)
        if modes is None:
            return first
        grid = grid._replace(modes=modes, kept=_PLANE_MOTIONS if grid.node_size == 2 else _RIGID_MOTIONS)
        if grid.node_size == 1:
            grid = grid._replace(threshold=strength.WITHOUT_NODES)
        second = self._coarsened(A, grid, context)
        columns = costs.columns_per_solve(A, context)
        step_ratio = costs.step_seconds(A, context, columns, second) / costs.step_seconds(
            A, context, columns, first
        )
        return second if adaptation.condition(A, second, context) * step_ratio**2 < first_condition else first

    def _finest_grid(self, A: Operator, context: SetupContext) -> Grid:
        size, modes = self._nodes_and_modes(A, context)
        # Ties are broken by the rows' labels, so that the hierarchy does not depend on their order.
        if context.row_labels is None:
            nodes = A.partition.in_groups(size)
            numbers = context.sparse.xp.arange(nodes.first, nodes.first + nodes.owned)
        else:
            numbers = context.row_labels[::size].astype(np.int64) // size
        grid = Grid(context.sparse.each(hashed, numbers), modes, size)
        return grid._replace(weights=_WEIGHTS_FOR_ONE_COLUMN) if A.comm.max(context.columns) == 1 else grid

    def _nodes_and_modes(self, A: Operator, context: SetupContext) -> tuple[int, Array]:
        sparse = context.sparse
        matrix = self._entries(A, context, A.own_rows)
        if self.near_nullspace is not None:
            modes = self._given_modes(matrix, A.partition, sparse)
            return near_nullspace.node_size(sparse, modes, A.partition), modes
        size = 1
        modes = None
        if self.coarsening != "classical":
            size, modes = near_nullspace.translations(sparse, matrix, A.partition)
        if modes is None and (self.coarsening == "aggregation" or matrix.data.dtype.kind == "c"):
            modes = sparse.xp.ones((A.rows, 1), matrix.data.dtype)
        return size, modes

    def _assembled(
        self, A: Operator, prolongations: Prolongations, degree: int | None, context: SetupContext
    ) -> Multigrid:
        matrix = self._entries(A, context, A.own_rows)
        finest = LocalRows.of(matrix, A.partition, A.partition, context.sparse.backend)
        multigrid = assemble(A, finest, prolongations, degree, context, single=context.may_round)
        multigrid = multigrid or assemble(A, finest, prolongations, degree, context, single=False)
        assert multigrid
        return multigrid

    def _reused(self, A: Operator, context: SetupContext, earlier: Multigrid) -> Multigrid | None:
        """The earlier hierarchy as it is, or with new values on its levels. None if it no longer fits A."""
        kernels = context.kernels
        if context.is_stale or context.earlier_A is None or context.earlier_A.dtype != A.dtype:
            return None
        if reuse.has_cut_couplings(A, context.earlier_A, context.sparse):
            return None
        refreshed_for = earlier.refreshed_for or reuse.first_response(kernels, context.earlier_A, earlier)
        built_for = earlier.built_for or refreshed_for
        now = reuse.response(kernels, A, refreshed_for.rough, refreshed_for.smooth)
        if reuse.serves_as_it_is(A, refreshed_for, now):
            multigrid = copy.copy(earlier)
            multigrid.refreshed_for = refreshed_for
        elif reuse.keeps_its_couplings(A, built_for, now):
            kept = earlier.prolongations(context.sparse, double_dtype(A.dtype))
            multigrid = self._assembled(A, kept, earlier.degree, context)
        else:
            return None
        multigrid.built_for = built_for
        multigrid.is_reused = True
        return multigrid

    def _given_modes(self, matrix: Csr, partition: Partition, sparse: SparseKernels) -> Array:
        backend = sparse.backend
        n = matrix.shape[0]
        modes = backend.asarray(as_array("near_nullspace", self.near_nullspace))
        if (
            modes.ndim not in (1, 2)
            or len(modes) != n
            or 0 in modes.shape[1:]
            or not bool(backend.xp.isfinite(modes).all())
        ):
            raise ValueError(f"near_nullspace has shape {modes.shape}; pass finite columns of length {n}.")
        modes = modes if modes.ndim == 2 else modes[:, None]
        partition.comm.require_same(near_nullspace_columns=modes.shape[1])
        return backend.cast(modes, matrix.data.dtype)
