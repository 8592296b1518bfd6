"""Choosing the coarse unknowns by independent sets, in rounds that treat all rows at once.

Ties are broken by a key that is a hash of the row's global number, so nothing depends on threads,
devices or ranks.
"""

import numpy as np

from gpucg.backends.storage import Array
from gpucg.comm.partition import Partition
from gpucg.kernels.portable.sparse import DEPENDS, INFLUENCES, SparseKernels
from gpucg.preconditioners.multigrid.strength import Graph

KEY_BITS = 40
_MASK = (1 << KEY_BITS) - 1
_EITHER = DEPENDS | INFLUENCES


def hashed(numbers: Array) -> Array:
    """A permutation of the integers below 2**KEY_BITS."""
    keys = (numbers * 0x1E3779B97F + 0x632BE5AB) & _MASK
    keys ^= keys >> 21
    keys *= 0x2545F491
    keys &= _MASK
    return keys


def pmis(sparse: SparseKernels, graph: Graph, keys: Array) -> Array:
    """Which rows and ghosts are coarse, after De Sterck, Yang and Heys (2006).

    A hub is always coarse. Interpolating through it would couple all its neighbours.
    """
    xp = sparse.xp
    (A, halo, partition), flags, influence = graph
    priority = xp.minimum(influence, 1 << 22) << KEY_BITS | keys
    coarse = xp.zeros(halo.size, np.int8)
    priority *= influence > 0
    chosen = xp.flatnonzero(xp.diff(A.indptr) > 100 + 10 * graph.rows.total_entries() // partition.total)
    priority[chosen] = 0
    coarse[chosen] = 1
    undecided = xp.flatnonzero(priority)
    priority = halo.extended(priority)
    while halo.comm.any(len(undecided) > 0):
        if halo.comm.any(len(chosen) > 0):
            halo.refresh(coarse)
            is_fine = sparse.neighbour_max(A, flags, DEPENDS, coarse, undecided) > 0
            priority[undecided[is_fine]] = 0
            undecided = undecided[~is_fine]
            halo.refresh(priority)
        wins = priority[undecided] > sparse.neighbour_max(A, flags, _EITHER, priority, undecided)
        chosen = undecided[wins]
        undecided = undecided[~wins]
        priority[chosen] = 0
        coarse[chosen] = 1
    halo.refresh(coarse)
    return coarse > 0


def aggregates(sparse: SparseKernels, graph: Graph, keys: Array) -> tuple[Array, Array, Partition]:
    """Each node's aggregate, or −1 if it is only weakly coupled; the roots here; and who has which root.

    Roots are three or more steps apart.
    """
    xp = sparse.xp
    (A, halo, _), flags, influence = graph
    everyone = xp.arange(A.shape[0])

    def next_to(values: Array, rows: Array, wanted: int = _EITHER) -> Array:
        return sparse.neighbour_max(A, flags, wanted, halo.extended(values), rows)

    def within_reach(values: Array, rows: Array) -> Array:
        values = xp.maximum(values, next_to(values, everyone))
        return xp.maximum(values[rows], next_to(values, rows))

    coupled = next_to(everyone + 1, everyone) > 0
    owner = xp.zeros(A.shape[0], np.int64)
    # Roots with many neighbours first: they leave fewer nodes over.
    priority = (xp.minimum(influence + 1, 1 << 22) << KEY_BITS | keys) * coupled
    while halo.comm.any(len(undecided := xp.flatnonzero(priority)) > 0):
        owner[undecided[priority[undecided] == within_reach(priority, undecided)]] = 1
        priority[undecided[within_reach(owner, undecided) > 0]] = 0
    roots = xp.flatnonzero(owner)
    partition = Partition.of(halo.comm, len(roots))
    # The head of a root's key decides between aggregates, and its number comes along below that.
    owner[roots] = keys[roots] >> 17 << KEY_BITS | (xp.arange(len(roots)) + partition.first + 1)
    for wanted in (DEPENDS, _EITHER, DEPENDS, _EITHER):
        left = xp.flatnonzero(coupled & (owner == 0))
        owner[left] = next_to(owner, left, wanted)
    return (owner & _MASK) - 1, roots, partition
