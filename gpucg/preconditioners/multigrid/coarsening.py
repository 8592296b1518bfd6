"""Choosing the coarse unknowns by independent sets, in rounds that treat all rows at once.

Ties are broken by a key that is a hash of the row's number, so nothing depends on threads or devices.
"""

from typing import Any

import numpy as np

from gpucg.backends.storage import Array
from gpucg.kernels.portable.sparse import DEPENDS, INFLUENCES, SparseKernels
from gpucg.preconditioners.multigrid.strength import Graph

KEY_BITS = 40
_MASK, _EITHER = (1 << KEY_BITS) - 1, DEPENDS | INFLUENCES


def hashed(numbers: Array) -> Array:
    """A permutation of the integers below 2**KEY_BITS."""
    keys = (numbers * 0x1E3779B97F + 0x632BE5AB) & _MASK
    keys ^= keys >> 21
    keys *= 0x2545F491
    keys &= _MASK
    return keys


def pmis(sparse: SparseKernels, graph: Graph, keys: Array) -> Array:
    """De Sterck, Yang and Heys's: which rows are coarse. A hub is, lest all interpolate through it."""
    xp, (A, flags, influence) = sparse.xp, graph
    priority, coarse = xp.minimum(influence, 1 << 22) << KEY_BITS | keys, xp.zeros(A.shape[0], np.int8)
    priority *= influence > 0
    chosen = xp.flatnonzero(xp.diff(A.indptr) > 100 + 10 * A.entries // A.shape[0])
    priority[chosen], coarse[chosen] = 0, 1
    undecided = xp.flatnonzero(priority)
    while len(undecided):
        if len(chosen):
            is_fine = sparse.neighbour_max(A, flags, DEPENDS, coarse, undecided) > 0
            priority[undecided[is_fine]] = 0
            undecided = undecided[~is_fine]
        wins = priority[undecided] > sparse.neighbour_max(A, flags, _EITHER, priority, undecided)
        chosen, undecided = undecided[wins], undecided[~wins]
        priority[chosen], coarse[chosen] = 0, 1
    return coarse > 0


def aggregates(sparse: SparseKernels, graph: Graph, keys: Array) -> tuple[Array, Array]:
    """Each node's aggregate, or −1 if it is only weakly coupled; and the roots, three or more steps apart."""
    xp, (A, flags, influence) = sparse.xp, graph
    everyone = xp.arange(A.shape[0])

    def within_reach(values: Array, rows: Array) -> Array:
        values = xp.maximum(values, sparse.neighbour_max(A, flags, _EITHER, values, everyone))
        return xp.maximum(values[rows], sparse.neighbour_max(A, flags, _EITHER, values, rows))

    coupled = sparse.neighbour_max(A, flags, _EITHER, everyone + 1, everyone) > 0
    # Roots with many neighbours first: they leave fewer nodes over.
    priority, owner = (
        (xp.minimum(influence + 1, 1 << 22) << KEY_BITS | keys) * coupled,
        xp.zeros(A.shape[0], np.int64),
    )
    while len(undecided := xp.flatnonzero(priority)):
        chosen = undecided[priority[undecided] == within_reach(priority, undecided)]
        owner[chosen] = keys[chosen] + 1
        priority[undecided[within_reach(owner, undecided) > 0]] = 0
    roots = xp.flatnonzero(owner)
    for wanted in (DEPENDS, _EITHER, DEPENDS, _EITHER):
        left = xp.flatnonzero(coupled & (owner == 0))
        owner[left] = sparse.neighbour_max(A, flags, wanted, owner, left)
    return _numbered(xp, owner, roots), roots


def _numbered(xp: Any, owner: Array, roots: Array) -> Array:
    if not len(roots):
        return owner - 1
    order = xp.argsort(owner[roots])
    return xp.where(owner > 0, order[xp.searchsorted(owner[roots][order], owner)], -1)
