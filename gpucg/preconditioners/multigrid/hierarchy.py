"""The matrices of the levels, within a budget of entries that no input can break."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import FLOAT64, Csr
from gpucg.kernels.portable.sparse import SparseKernels, pointers
from gpucg.preconditioners.base import SetupContext, SetupError
from gpucg.preconditioners.multigrid.smoothing import RowFacts, row_facts

FILL_BUDGET = 3.0  # The entries of all levels, over those of A. The coarsest may add COARSEST².
COARSEST = 150
ROUNDING = 2e-15  # In a coarse entry, against the fine ones that it is the sum of.
_MOST_LEVELS = 30
_TERMS_PER_ENTRY = 60  # The most multiplications in one sparse product, for each entry of A.
_TERMS_PER_PIECE, _MOST_PIECES = 6_000_000, 12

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
        # A floating part of a graph shrinks to one row, which holds only rounding error.
        facts = row_facts(A, context, A.shape[0] > COARSEST, 0.0 if mass is None else ROUNDING * mass)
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
    """P, Pᴴ and Pᴴ A P for the first prolongation that fits."""
    xp = sparse.xp
    for P in candidates:
        most = 0.65 * budget if P.shape[1] > COARSEST else np.inf  # Leave some for the levels below.
        terms = float((xp.diff(A.indptr).astype(FLOAT64) * xp.diff(P.indptr)).sum())
        if P.shape[1] <= 0.8 * P.shape[0] and terms <= _TERMS_PER_ENTRY * finest:
            R, pieces = sparse.adjoint(P), min(1 + int(terms / _TERMS_PER_PIECE), _MOST_PIECES, P.shape[1])
            if coarse := _triple_product(sparse, R, A, P, pieces, most, finest):
                return P, R, coarse
    return None


def _triple_product(
    sparse: SparseKernels, R: Csr, A: Csr, P: Csr, pieces: int, most: float, finest: int
) -> Csr | None:
    """A few rows of R at a time, so that R A is never whole. Work and entries are counted beforehand."""
    xp, work, lengths = sparse.xp, _TERMS_PER_ENTRY * finest, sparse.xp.diff(P.indptr)
    longest, counts, indices, data = int(lengths.max()), [], [], []
    for piece in range(pieces):
        starts = R.indptr[R.shape[0] * piece // pieces : R.shape[0] * (piece + 1) // pieces + 1]
        span, shape = slice(int(starts[0]), int(starts[-1])), (len(starts) - 1, R.shape[1])
        part = Csr(starts - starts[0], R.indices[span], R.data[span], shape)
        if not (rows := sparse.product(part, A, FILL_BUDGET * finest)):
            return None
        share = work / (pieces - piece)
        work -= (
            rows.entries * longest if rows.entries * longest <= share else int(lengths[rows.indices].sum())
        )
        if work < 0 or not (rows := sparse.product(rows, P, most)):
            return None
        most -= rows.entries
        counts.append(xp.diff(rows.indptr))
        indices.append(rows.indices)
        data.append(rows.data)
    del rows
    indices = xp.concatenate(indices)
    indptr = pointers(xp, xp.concatenate(counts))
    return Csr(indptr, indices, xp.concatenate(data), (R.shape[0],) * 2, ordered=False)
