"""The matrices of the levels, within a budget of entries that no input can break."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Csr, DType, epsilon
from gpucg.kernels.portable.sparse import SparseKernels, peak
from gpucg.operators.local_rows import LocalRows
from gpucg.preconditioners.base import SetupContext, SetupError
from gpucg.preconditioners.multigrid import formulas
from gpucg.preconditioners.multigrid.galerkin import Limits, triple_product
from gpucg.preconditioners.multigrid.smoothing import RowFacts, row_facts

FILL_BUDGET = 3.0  # The entries of all levels, over those of A. The coarsest may add COARSEST².
COARSEST = 150
_SUM_ROUNDING = 2e-15
_MOST_LEVELS = 30
_TERMS_PER_ENTRY = 60  # The most multiplications in one sparse product, for each entry of A.

# For a level's depth, matrix and facts: its prolongations, from the best to the sparsest.
Prolongations = Callable[[int, LocalRows, RowFacts], Iterator[LocalRows]]


class Stage(NamedTuple):
    rows: LocalRows
    entries: int  # They are counted over all ranks.
    facts: RowFacts
    prolongation: LocalRows | None  # From this level to the one above.
    restriction: Csr | None  # The adjoint of its rows on this rank.
    condition: float  # A lower bound on that of the diagonally scaled A, from this level's basis functions.


def coarse_rounding(dtype: DType) -> float:
    """That of a coarse entry, as a share of the fine ones in `dtype` that it adds up in double precision."""
    return max(_SUM_ROUNDING, epsilon(dtype) / 2)


def stages(
    A: LocalRows, prolongations: Prolongations, rounding: float, context: SetupContext
) -> Iterator[Stage]:
    """Each level in turn, so that its matrices in double precision need not outlive the next."""
    sparse = context.sparse
    xp = context.sparse.xp
    comm = A.comm
    finest = entries = A.total_entries()
    budget = (FILL_BUDGET - 1) * finest
    P = R = mass = None
    for depth in range(_MOST_LEVELS):
        is_large = A.partition.total > COARSEST
        # A floating part of a graph shrinks to one row, which holds only rounding error.
        facts = row_facts(A, context, is_large, 0.0 if mass is None else mass, rounding)
        is_unsound = sparse.each(formulas.is_unsound, facts.diagonal, facts.sums, facts.least, depth > 0)
        if comm.any(sparse.backend.total(is_unsound) > 0):
            raise SetupError("A has a non-finite entry or a diagonal entry that is not positive")
        mass = facts.diagonal if mass is None else mass
        ratios = sparse.each(formulas.product, facts.inverse_root, facts.inverse_root, mass)
        yield Stage(A, entries, facts, P, R, comm.max(peak(ratios)))
        P = R = None
        if not (coarser := is_large and _coarser(sparse, A, prolongations(depth, A, facts), budget, finest)):
            return
        P, R, A = coarser
        entries = A.total_entries()
        budget -= entries
        fine_mass = sparse.each(
            formulas.product, mass, sparse.absolute_product(P.matrix, xp.ones(P.halo.size)), 1.0
        )
        mass = P.halo.summed(sparse.absolute_product(R, fine_mass))
        del coarser, fine_mass


def _coarser(
    sparse: SparseKernels, A: LocalRows, candidates: Iterator[LocalRows], budget: float, finest: int
) -> tuple[LocalRows, Csr, LocalRows] | None:
    """P, Pᴴ and Pᴴ A P for the first prolongation that fits."""
    for P in candidates:
        if (columns := P.halo.partition.total) <= 0.8 * A.partition.total:
            most = 0.65 * budget if columns > COARSEST else np.inf  # Leave some for the levels below.
            R = sparse.adjoint(P.matrix)
            limits = Limits(most, FILL_BUDGET * finest, _TERMS_PER_ENTRY * finest)
            if coarse := triple_product(sparse, R, A, P, limits):
                return P, R, coarse
    return None
