"""Bounding the memory of the update matrices that wait for their parent.

In an arrow matrix, every leaf passes a large update to the root. A gatherer is a front without pivots that
has all the rows of such a parent. It adds up the updates of a few children, and that of the gatherer before.
"""

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.factor.graph import INDEX
from gpucg.factor.tree import FrontTree
from gpucg.kernels.graphs.fronts import NONE
from gpucg.kernels.host_loops import HostLoops

# A gatherer takes updates of this share of the factor's size, or of so many times its own if that is more.
_SHARE_OF_FACTOR = 0.25
_TIMES_OWN_SIZE = 2
_LEAST_GATHERERS = 3  # Fewer would save little, since each needs room itself.


def with_gatherers(tree: FrontTree, part_of: HostArray, loops: HostLoops) -> tuple[FrontTree, HostArray]:
    """The new tree, and the part of each of its fronts. Parts run side by side, so each gathers its own."""
    count = len(tree.parents)
    updates = (tree.heights - tree.pivots) ** 2
    waiting = np.bincount(tree.parents + 1, updates, count + 1)[1:]
    # All the parts finish before the top of the tree begins, so its fronts must share one quota.
    is_top = np.zeros(count, bool)
    is_top[tree.parents[(tree.parents != NONE) & (part_of != part_of[tree.parents])]] = True
    shares = np.where(is_top, waiting / max(waiting[is_top].sum(), 1), 1.0)
    quotas = np.maximum(_TIMES_OWN_SIZE * tree.heights**2, _SHARE_OF_FACTOR * tree.entries * shares)
    is_crowded = waiting > _LEAST_GATHERERS * quotas
    if not is_crowded.any():
        return tree, part_of

    # A chain serves the children that share a parent and a part. It has a gatherer for each quota.
    children = np.flatnonzero((tree.parents != NONE) & is_crowded[tree.parents])
    children = children[np.lexsort((part_of[children], tree.parents[children]))]
    owners = tree.parents[children]
    ends_chain = _ends_run(owners) | _ends_run(part_of[children])
    ends_group = ends_chain | _ends_run(np.cumsum(updates[children]) // quotas[owners])
    last_children = children[ends_group]

    # Each gatherer comes right after its last child.
    is_followed = np.zeros(count, bool)
    is_followed[last_children] = True
    numbers = (np.arange(count) + np.cumsum(is_followed) - is_followed).astype(INDEX)
    gatherers = numbers[last_children] + 1
    copied = np.repeat(np.arange(count), 1 + is_followed)

    parents = np.append(numbers, INDEX(NONE))[tree.parents[copied]]
    parents[numbers[children]] = gatherers[np.cumsum(ends_group) - ends_group]
    has_next = np.flatnonzero(~ends_chain[ends_group])
    parents[gatherers[has_next]] = gatherers[has_next + 1]
    pivots = tree.pivots[copied]
    pivots[gatherers] = 0
    heights = tree.heights[copied]
    heights[gatherers] = tree.heights[owners[ends_group]]
    return FrontTree.of(numbers[tree.front_of], parents, pivots, heights, loops), part_of[copied]


def _ends_run(values: HostArray) -> HostArray:
    """Whether each value is the last of a run of equal ones."""
    return np.append(values[1:] != values[:-1], True)
