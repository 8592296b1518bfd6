"""The product Pᴴ A P, a few rows at a time so that Pᴴ A is never whole."""

import itertools
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Csr
from gpucg.kernels.portable.sparse import SparseKernels, peak, row_range, stacked
from gpucg.operators.local_rows import LocalRows, renumbered_columns, sent_to_owners
from gpucg.preconditioners.multigrid import formulas

_MOST_PIECES = 12
_IMBALANCE = 4  # A rank may use this many times its share of a limit.


class Limits(NamedTuple):
    """The limits of a triple product, each over all ranks."""

    entries: float = np.inf  # Entries of the result.
    between: float = np.inf  # Entries of a piece of Pᴴ A.
    terms: float = np.inf  # Multiplications in each of the two products.


_NO_LIMITS = Limits()


def triple_product(
    sparse: SparseKernels, R: Csr, A: LocalRows, P: LocalRows, limits: Limits = _NO_LIMITS
) -> LocalRows | None:
    """None if it would break a limit; work and entries are counted beforehand.

    R is the adjoint of the rows of P that are here. So each rank makes the terms of its own rows of A,
    and sends those that fall in other ranks' coarse rows.
    """
    xp = sparse.xp
    comm = A.comm
    coarse = P.halo
    lengths = [sparse.row_lengths(factor.matrix) for factor in (A, P)]
    terms = comm.sum(sparse.backend.total(sparse.each(formulas.product, 1.0, *lengths)))
    if terms > limits.terms:
        return None
    count = max(1, min(1 + int(terms / sparse.terms_per_piece), _MOST_PIECES, coarse.owned))
    cuts = [coarse.owned * piece // count for piece in range(count + 1)]
    reach, halo = P.with_ghost_rows(A.halo)
    share = min(1.0, _IMBALANCE * max(A.matrix.entries / max(A.total_entries(), 1), 1 / comm.size))
    every_cut = cuts if coarse.is_alone else [*cuts, coarse.size]
    pieces = _pieces(sparse, R, A.matrix, reach, every_cut, Limits(*(share * limit for limit in limits)))
    del reach
    if comm.any(not pieces):
        return None
    if not coarse.is_alone:
        theirs, halo = renumbered_columns(sent_to_owners(pieces.pop(), coarse, halo), halo, pieces[0])
        for piece, (start, stop) in enumerate(itertools.pairwise(cuts)):
            pieces[piece] = _sum(sparse, pieces[piece], row_range(theirs, start, stop))
    result = LocalRows(stacked(xp, pieces, halo.size), halo, coarse.partition)
    return result if result.total_entries() <= limits.entries else None


def _pieces(sparse: SparseKernels, R: Csr, A: Csr, P: Csr, cuts: list[int], limits: Limits) -> list[Csr]:
    """The rows of R A P between each two cuts, or none at all."""
    most, between, work = limits
    lengths = sparse.row_lengths(P)
    pieces = list[Csr]()
    longest = peak(lengths)
    for start, stop in itertools.pairwise(cuts):
        if not (rows := sparse.product(row_range(R, start, stop), A, between)):
            return []
        is_light = rows.entries * longest <= work / (len(cuts) - 1 - len(pieces))
        work -= rows.entries * longest if is_light else sparse.backend.total(lengths.take(rows.indices))
        rows = sparse.product(rows, P, most) if work >= 0 else None
        if not rows:
            return []
        most -= rows.entries
        pieces.append(rows)
    return pieces


def _sum(sparse: SparseKernels, A: Csr, B: Csr) -> Csr:
    """Their sum, as the product of [I I] with one matrix above the other."""
    if not B.entries:
        return A
    xp = sparse.xp
    n = A.shape[0]
    places = xp.arange(2 * n + 1, dtype=A.indices.dtype)
    both = Csr(places[::2].copy(), places[:-1].reshape(2, n).T.ravel(), xp.ones(2 * n), (n, 2 * n))
    total = sparse.product(both, stacked(xp, [A, B], B.shape[1]))
    assert total
    return total
