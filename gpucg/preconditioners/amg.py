"""Algebraic multigrid, set up and applied on the device."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucg.arguments import check_choice, check_count
from gpucg.backends.storage import Array, Csr, double_dtype
from gpucg.comm.partition import Partition
from gpucg.kernels.portable.sparse import SparseKernels
from gpucg.operators.base import Operator, Renumbering
from gpucg.operators.local_rows import LocalRows
from gpucg.operators.placement import as_array
from gpucg.preconditioners.base import Preconditioner, SetupContext
from gpucg.preconditioners.multigrid import near_nullspace, reuse
from gpucg.preconditioners.multigrid.coarsening import hashed
from gpucg.preconditioners.multigrid.hierarchy import Prolongations
from gpucg.preconditioners.multigrid.interpolation import Grid, coarsening_from
from gpucg.preconditioners.multigrid.multigrid import Multigrid, assemble
from gpucg.preconditioners.renumbering import renumbered


@dataclass(frozen=True, eq=False)
class AMG(Preconditioner):
    """One V-cycle of algebraic multigrid, with polynomial smoothing on the l1-Jacobi splitting.

    Parameters
    ----------
    near_nullspace : array of shape (n, m), optional
        Vectors that A nearly annihilates, such as the rigid-body modes in elasticity. With `comm`,
        each rank passes its rows.
    coarsening : {"auto", "classical", "aggregation"}
        PMIS with extended interpolation, or smoothed aggregation. ``"auto"`` takes the second if there is
        a `near_nullspace`, if A is complex, or if it finds several unknowns to a node.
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
    near_nullspace: Any = None
    coarsening: str = "auto"
    degree: int | None = None

    def __post_init__(self) -> None:
        check_choice("coarsening", self.coarsening, ("auto", "classical", "aggregation"))
        if self.degree is not None:
            object.__setattr__(self, "degree", check_count("degree", self.degree, 1))
        if self.coarsening == "classical" and self.near_nullspace is not None:
            raise ValueError("near_nullspace needs coarsening='aggregation', but coarsening is 'classical'.")

    def build(self, A: Operator, context: SetupContext) -> Operator:
        matrix, sparse, partition = self._entries(A, context, A.own_rows), context.sparse, A.partition
        if isinstance(context.earlier, Multigrid) and (reused := self._reused(A, context, context.earlier)):
            return reused
        modes = self._modes(matrix, partition, sparse)
        size = 1 if modes is None else near_nullspace.node_size(sparse, modes, partition)
        if modes is None and self.coarsening != "classical":
            size, modes = near_nullspace.translations(sparse, matrix, partition)
        if modes is None and (self.coarsening == "aggregation" or matrix.data.dtype.kind == "c"):
            modes = sparse.xp.ones((A.rows, 1), matrix.data.dtype)
        nodes = sparse.xp.arange(*partition.in_groups(size).starts[A.comm.rank :][:2])
        if renumbering := renumbered(A, context, size):
            nodes = renumbering.order[::size].astype(np.int64) // size
            modes = None if modes is None else modes[renumbering.order]
        prolongations = coarsening_from(sparse, Grid(hashed(nodes), modes, size))
        del matrix, nodes
        return self._assembled(
            A, renumbering, prolongations, self.degree or (None if modes is None else 2), context
        )

    def _assembled(
        self,
        A: Operator,
        renumbering: Renumbering | None,
        prolongations: Prolongations,
        degree: int | None,
        context: SetupContext,
    ) -> Multigrid:
        matrix = self._entries(A, context, (renumbering.A if renumbering else A).own_rows)
        finest = LocalRows.of(matrix, A.partition, A.partition, context.sparse.backend)
        multigrid = assemble(A, finest, prolongations, degree, context, single=context.may_round)
        multigrid = multigrid or assemble(A, finest, prolongations, degree, context, single=False)
        assert multigrid
        multigrid.renumbering = renumbering
        return multigrid

    def _reused(self, A: Operator, context: SetupContext, earlier: Multigrid) -> Multigrid | None:
        """The earlier hierarchy as it is, or with new values on its levels; None if it is worn out."""
        kernels, before = context.kernels, earlier.renumbering.A if earlier.renumbering else context.earlier_A
        if context.is_worn or before is None or before.dtype != A.dtype:
            return None
        refreshed_for = earlier.refreshed_for or reuse.first_response(kernels, before, earlier)
        built_for, renumbering = (
            earlier.built_for or refreshed_for,
            earlier.renumbering and renumbered(A, context, 1),
        )
        now = reuse.response(kernels, renumbering.A if renumbering else A, *refreshed_for[:2])
        if reuse.serves_as_it_is(A, refreshed_for, now):
            multigrid = copy.copy(earlier)
            multigrid.renumbering, multigrid.refreshed_for = renumbering, refreshed_for
        elif reuse.keeps_its_couplings(A, built_for, now):
            kept = earlier.prolongations(context.sparse, double_dtype(A.dtype))
            multigrid = self._assembled(A, renumbering, kept, earlier.degree, context)
        else:
            return None
        multigrid.built_for = built_for
        return multigrid

    def _modes(self, matrix: Csr, partition: Partition, sparse: SparseKernels) -> Array:
        if self.near_nullspace is None:
            return None
        backend, n = sparse.backend, matrix.shape[0]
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
