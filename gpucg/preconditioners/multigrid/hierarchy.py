"""The matrices of the levels, within a budget of entries that no input can break."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import FLOAT64, Csr
from gpucg.kernels.portable.sparse import SparseKernels
from gpucg.preconditioners.base import SetupContext, SetupError
from gpucg.preconditioners.multigrid.smoothing import RowFacts, row_facts

FILL_BUDGET = 3.0  # The entries of all levels, over those of A. The coarsest may add COARSEST².
COARSEST = 150
_MOST_LEVELS = 30
_TERMS_PER_ENTRY = 60  # The most multiplications in one sparse product, for each entry of A.

# For a level's depth, matrix and facts: its prolongations, from the best to the sparsest.
Prolongations = Callable[[int, Csr, RowFacts], Iterator[Csr]]


class Stage(NamedTuple):
    matrix: Csr
    facts: RowFacts
    prolongation: Csr | None  # From this level to the one above.
    restriction: Csr | None
    condition: float  # A lower bound on that of the diagonally scaled A, from this level's basis functions.


def stages(A: Csr, prolongations: Prolongations, context: SetupContext) -> Iterator[Stage]:
    """Each level in turn, so that its matrices in double precision need not outlive the next."""
    sparse, xp = context.sparse, context.sparse.xp
    finest, budget = A.entries, (FILL_BUDGET - 1) * A.entries
    P = R = mass = None
    for depth in range(_MOST_LEVELS):
        facts = row_facts(A, context, smoothed=A.shape[0] > COARSEST)
        if not bool(xp.isfinite(facts.sums).all() & (depth > 0 or (facts.diagonal > 0).all())):
            raise SetupError("A has a non-finite entry or a diagonal entry that is not positive")
        mass = facts.diagonal if mass is None else mass
        yield Stage(A, facts, P, R, float((mass * facts.inverse_root**2).max()) if len(mass) else 1.0)
        P = R = None
        if A.shape[0] <= COARSEST or not (
            coarser := _galerkin(sparse, A, prolongations(depth, A, facts), budget, finest)
        ):
            return
        P, R, A = coarser
        budget -= A.entries
        mass = sparse.absolute_product(R, mass * sparse.absolute_product(P, xp.ones(A.shape[0])))
        del coarser


def _galerkin(
    sparse: SparseKernels, A: Csr, candidates: Iterator[Csr], budget: float, finest: int
) -> tuple[Csr, Csr, Csr] | None:
    """P, Pᴴ and Pᴴ A P for the first prolongation that fits. Work and entries are counted beforehand."""
    xp = sparse.xp

    def is_affordable(left: Csr, right: Csr) -> bool:
        """For leftᴴ right."""
        return (
            float((xp.diff(left.indptr).astype(FLOAT64) * xp.diff(right.indptr)).sum())
            <= _TERMS_PER_ENTRY * finest
        )

    for P in candidates:
        most = 0.65 * budget if P.shape[1] > COARSEST else np.inf  # Leave some for the levels below.
        if P.shape[1] > 0.8 * P.shape[0] or not is_affordable(A, P):
            continue
        if (AP := sparse.product(A, P, FILL_BUDGET * finest)) and is_affordable(P, AP):
            R = sparse.adjoint(P)
            if coarse := sparse.product(R, AP, most):
                return P, R, coarse
    return None
