"""Sharing the fronts among threads: each gets whole subtrees, and the top of the tree comes last."""

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.factor.tree import FrontTree

_WORK_PER_THREAD = 3e7  # Less than this does not repay waking a thread.
_THREADED_FLOPS = 1e7  # BLAS gains from its own threads in a front with more,
_BLAS_EFFICIENCY = 0.75  # and they then reach this share of their speed.


def share_fronts(tree: FrontTree, threads: int) -> tuple[HostArray, int]:
    """The part of each front, and the number of parts. The top of the tree gets that number itself."""
    count = len(tree.parents)
    threads = int(min(threads, tree.work.sum() / _WORK_PER_THREAD))
    if threads < 2:
        return np.zeros(count, np.int64), 0
    shared_flops = np.where(tree.flops > _THREADED_FLOPS, tree.flops, 0.0)
    time_at_top = tree.work - shared_flops + shared_flops / (_BLAS_EFFICIENCY * threads)
    part_of = np.full(count, threads)

    def share(forest: HostArray, first_part: int, parts: int) -> None:
        if parts == 1 or not len(forest):
            part_of[forest] = first_part
            return
        left_parts = parts // 2
        firsts = np.searchsorted(forest, tree.firsts[forest])
        cut = _best_cut(firsts, tree.work[forest], time_at_top[forest], left_parts, parts - left_parts)
        share(forest[:cut], first_part, left_parts)
        share(forest[cut:][firsts[cut:] >= cut], first_part + left_parts, parts - left_parts)

    share(np.arange(count), 0, threads)
    return part_of, threads


def _best_cut(firsts: HostArray, work: HostArray, time_at_top: HostArray, left: int, right: int) -> int:
    """Where to cut a forest in postorder. The fronts whose subtrees lie on both sides go to the top."""

    def on_both_sides(weights: HostArray) -> HostArray:
        changes = np.bincount(firsts, weights, len(firsts)) - weights
        return np.append(0.0, np.cumsum(changes))

    before = np.append(0.0, np.cumsum(work))
    after = before[-1] - before - on_both_sides(work)
    return int(np.argmin(np.maximum(before / left, after / right) + on_both_sides(time_at_top)))
