"""Choosing the coarse unknowns by independent sets, in rounds that treat all rows at once.

Ties are broken by a key that is a hash of the row's global number, so nothing depends on threads,
devices or ranks.
"""

import numpy as np

from gpucg.backends.storage import Array
from gpucg.comm.partition import Partition
from gpucg.kernels.portable.sparse import DEPENDS, INFLUENCES, SparseKernels, peak
from gpucg.preconditioners.multigrid import formulas
from gpucg.preconditioners.multigrid.formulas import KEY_BITS, KEY_MASK
from gpucg.preconditioners.multigrid.strength import StrongCouplings

_EITHER = DEPENDS | INFLUENCES
_LEAST_HUB_LENGTH = 100
_HUB_LENGTH = 10  # Times the mean length of a row, on top of that.


def pmis(sparse: SparseKernels, graph: StrongCouplings, keys: Array) -> Array:
    """Which rows and ghosts are coarse, after De Sterck, Yang and Heys (2006).

    A hub is always coarse. Interpolating through it would couple all its neighbours.
    """
    (A, halo, partition), flags, influence = graph
    longest = _LEAST_HUB_LENGTH + _HUB_LENGTH * graph.rows.total_entries() // partition.total
    is_coarse = sparse.each(formulas.is_longer, A.indptr[:-1], A.indptr[1:], longest, dtype=np.dtype(np.int8))
    priorities = halo.extended(sparse.each(formulas.priority, influence, keys, is_coarse))
    is_coarse = halo.extended(is_coarse)
    sparse.retire_decided(A, flags, priorities, is_coarse)
    while True:
        for _ in range(1 if halo.comm.distributed else sparse.rounds_per_look):
            halo.refresh(priorities)
            sparse.choose_coarse(A, flags, priorities, is_coarse)
            halo.refresh(is_coarse)
            sparse.retire_decided(A, flags, priorities, is_coarse)
        if not halo.comm.any(peak(priorities[: halo.owned]) > 0):
            return is_coarse.view(bool)


def aggregates(sparse: SparseKernels, graph: StrongCouplings, keys: Array) -> tuple[Array, Array, Partition]:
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
    priority = sparse.each(formulas.priority, influence + 1, keys, ~coupled)
    undecided = xp.flatnonzero(priority)
    while halo.comm.any(len(undecided) > 0):
        owner[undecided[priority[undecided] == within_reach(priority, undecided)]] = 1
        priority[undecided[within_reach(owner, undecided) > 0]] = 0
        undecided = xp.flatnonzero(priority)
    roots = xp.flatnonzero(owner)
    partition = Partition.of(halo.comm, len(roots))
    # The head of a root's key decides between aggregates, and its number comes along below that.
    owner[roots] = keys[roots] >> 17 << KEY_BITS | (xp.arange(len(roots)) + partition.first + 1)
    for wanted in (DEPENDS, _EITHER, DEPENDS, _EITHER):
        left = xp.flatnonzero(coupled & (owner == 0))
        owner[left] = next_to(owner, left, wanted)
    return (owner & KEY_MASK) - 1, roots, partition
