"""Nested dissection (George 1973), with separators from breadth-first distances.

Any level set of a distance separates a graph, and so does any level set of half the difference of two.
Four distances from far-apart nodes thus offer ten families of separators, which serve for several splits.
The best level set is then refined by `separators`.

A part is a range of `order`. Splitting it puts the nodes below the separator first, and the separator last.
"""

from typing import Any, NamedTuple

from gpucg.kernels.graphs.buckets import Buckets
from gpucg.kernels.graphs.prefetching import prefetch_lists
from gpucg.kernels.graphs.separators import ABOVE, BELOW, OUTSIDE, SEPARATOR, Split, refine, score, score_of

DISTANCES = 4
FAMILIES = 10
TASK_WORDS = 3  # A task is the start and end of a part, and its size when its distances were last measured.
NEVER_MEASURED = 0
LEAF = 16  # A part with no more nodes is not split.

_SHRINKAGE = 32  # Distances are measured again once a part has shrunk so many times,
_LEAST_MEASURED = 200  # unless it has fewer nodes than this.
_UNSEEN = -1

# The refinement's patience is counted in moves for each node of the separator.
_LEAST_PATIENT = 200  # A part with fewer nodes gets only the moves that gain at once,
_THICK = 8  # and so does one whose separator has one in so many of its nodes.
_PATIENCE = 0.5
_DEAR_PATIENCE = 3.0
_DEAR_FAMILIES = 3  # So many are refined for a dear separator, and the best is kept.


class Parts(NamedTuple):
    starts: Any
    neighbours: Any
    order: Any
    spare: Any  # A part may use the same range of this and of `moves` as it has of `order`.
    moves: Any
    sides: Any  # A node is OUTSIDE once it is in a finished separator.
    distances: Any  # Those of a node are side by side.


def dissect(
    dear: int, starts: Any, neighbours: Any, order: Any, spare: Any, moves: Any, sides: Any,
    distances: Any, keys: Any, after: Any, before: Any, heads: Any, sizes: Any, counts: Any, scores: Any,
    levels: Any, tasks: Any, pending: Any, most_tasks: int,
) -> None:  # fmt: skip
    """Work through the stack of ``pending[0]`` tasks, until it is empty or `most_tasks` have been done.

    `sizes` has two places for each node and each family. A separator of `dear` nodes gets more care.
    """
    parts = Parts(starts, neighbours, order, spare, moves, sides, distances)
    buckets = Buckets(heads, keys, after, before)
    for _ in range(most_tasks):
        if pending[0] == 0:
            return
        pending[0] -= 1
        low = int(tasks[TASK_WORDS * pending[0]])
        high = int(tasks[TASK_WORDS * pending[0] + 1])
        measured = int(tasks[TASK_WORDS * pending[0] + 2])
        size = high - low
        if measured == NEVER_MEASURED or (size * _SHRINKAGE <= measured and size >= _LEAST_MEASURED):
            if not _measure(parts, low, high, measured, tasks, pending):
                continue
            measured = size
        _rate_families(parts, low, high, sizes, scores, levels)
        split = Split(starts, neighbours, sides, counts, low, spare, moves)
        if _separate(parts, high, split, buckets, scores, levels, dear):
            _rearrange(parts, high, split)
            middle = low + counts[BELOW]
            _push(tasks, pending, middle, middle + counts[ABOVE], measured)
            _push(tasks, pending, low, middle, measured)
        elif measured > size >= _LEAST_MEASURED:  # The old distances cannot tell these nodes apart.
            _push(tasks, pending, low, high, NEVER_MEASURED)


def _push(tasks: Any, pending: Any, low: int, high: int, measured: int) -> None:
    if high - low > LEAF:
        tasks[TASK_WORDS * pending[0]] = low
        tasks[TASK_WORDS * pending[0] + 1] = high
        tasks[TASK_WORDS * pending[0] + 2] = measured
        pending[0] += 1


def _measure(parts: Parts, low: int, high: int, measured: int, tasks: Any, pending: Any) -> bool:
    """Measure the distances, each from the node that is farthest from the sources before it.

    If the part is not connected, each of its components becomes a task instead, and this returns False.
    """
    order = parts.order
    distances = parts.distances
    # The first source is the farthest in the old first distance. Without one, a search is spent to get it.
    for search in range(-1 if measured == NEVER_MEASURED else 0, DISTANCES):
        which = max(search, 0)
        source = int(order[low])
        farthest = -1
        for place in range(low, high):
            node = int(order[place])
            nearest = int(distances[DISTANCES * node])
            for earlier in range(1, which):
                nearest = min(nearest, distances[DISTANCES * node + earlier])
            if nearest > farthest:
                farthest = nearest
                source = node
            distances[DISTANCES * node + which] = _UNSEEN
        end = low
        place = low
        while end < high:
            first = end
            end = _search(parts, source, which, first)
            if end - first == high - low:
                break
            _push(tasks, pending, first, end, NEVER_MEASURED)
            while end < high and distances[DISTANCES * order[place] + which] != _UNSEEN:
                place += 1
            source = int(order[place])
            if end == high:
                for place in range(low, high):
                    order[place] = parts.spare[place]
                return False
    return True


def _search(parts: Parts, source: int, which: int, first: int) -> int:
    """Search by breadth, with the queue in `spare` from `first` on, and return where the queue ends."""
    queue = parts.spare
    distances = parts.distances
    queue[first] = source
    distances[DISTANCES * source + which] = 0
    end = first + 1
    head = first
    while head < end:
        prefetch_lists(parts.starts, parts.neighbours, queue, head, end)
        node = queue[head]
        head += 1
        further = distances[DISTANCES * node + which] + 1
        for entry in range(parts.starts[node], parts.starts[node + 1]):
            other = parts.neighbours[entry]
            if distances[DISTANCES * other + which] == _UNSEEN:
                distances[DISTANCES * other + which] = further
                queue[end] = other
                end += 1
    return end


def _level(distances: Any, node: int, family: int) -> int:
    """The first families are the distances themselves, and the others the pairs of them."""
    if family < DISTANCES:
        return int(distances[DISTANCES * node + family])
    first = (family - DISTANCES) % DISTANCES
    second = (first + family // DISTANCES) % DISTANCES
    return int(distances[DISTANCES * node + first] - distances[DISTANCES * node + second]) >> 1


def _rate_families(parts: Parts, low: int, high: int, sizes: Any, scores: Any, levels: Any) -> None:
    """Find the best level of each family, and its score."""
    distances = parts.distances
    # No level is further from the first node's than a distance is, so they are counted from there.
    first = int(parts.order[low])
    reach = 0
    for place in range(low, high):
        node = int(parts.order[place])
        for which in range(DISTANCES):
            gap = distances[DISTANCES * node + which] - distances[DISTANCES * first + which]
            reach = max(reach, max(gap, -gap))
    span = 2 * reach + 1
    for slot in range(FAMILIES * span):
        sizes[slot] = 0
    for family in range(FAMILIES):
        levels[family] = family * span + reach - _level(distances, first, family)
    for place in range(low, high):
        node = int(parts.order[place])
        for family in range(FAMILIES):
            sizes[levels[family] + _level(distances, node, family)] += 1
    for family in range(FAMILIES):
        zero = int(levels[family])
        scores[family] = score(0, 0, high - low)
        below = 0
        slot = family * span
        while below < high - low:
            size = int(sizes[slot])
            own_score = score(below, high - low - below - size, size)
            if own_score < scores[family]:
                scores[family] = own_score
                levels[family] = slot - zero
            below += size
            slot += 1


def _separate(
    parts: Parts, high: int, split: Split, buckets: Buckets, scores: Any, levels: Any, dear: int
) -> bool:
    """Leave in `split` the best that the most promising families give. False if none splits the part."""
    useless = score(0, 0, high - split.first)
    family = _most_promising(scores)
    if scores[family] == useless:
        return False
    best = family
    best_score = useless
    trials = 0
    while True:
        _cut(parts, high, split, family, int(levels[family]))
        size = split.counts[SEPARATOR]
        is_thin = high - split.first >= max(_LEAST_PATIENT, _THICK * size)
        is_dear = trials > 0 or (is_thin and size >= dear)
        refine(split, buckets, size * (_DEAR_PATIENCE if is_dear else _PATIENCE) if is_thin else 1.0)
        if score_of(split) < best_score:
            best = family
            best_score = score_of(split)
        trials += 1
        scores[family] = useless
        following = _most_promising(scores)
        if not is_dear or trials >= _DEAR_FAMILIES or scores[following] == useless:
            if family == best:
                return True
            following = best  # Making it again takes less memory than keeping it.
        family = following


def _most_promising(scores: Any) -> int:
    best = 0
    for family in range(1, FAMILIES):
        best = family if scores[family] < scores[best] else best
    return best


def _cut(parts: Parts, high: int, split: Split, family: int, level: int) -> None:
    size = 0
    above = 0
    for place in range(split.first, high):
        node = int(parts.order[place])
        own = _level(parts.distances, node, family)
        split.sides[node] = SEPARATOR if own == level else int(own > level)
        split.members[split.first + size] = node
        size += own == level
        above += own > level
    split.counts[BELOW] = high - split.first - size - above
    split.counts[ABOVE] = above
    split.counts[SEPARATOR] = size


def _rearrange(parts: Parts, high: int, split: Split) -> None:
    order = parts.order
    next_below = split.first
    next_above = next_below + split.counts[BELOW]
    next_separator = next_above + split.counts[ABOVE]
    for place in range(split.first, high):
        parts.spare[place] = order[place]
    for place in range(split.first, high):
        node = int(parts.spare[place])
        side = int(split.sides[node])
        order[next_below if side == BELOW else next_above if side == ABOVE else next_separator] = node
        next_below += side == BELOW
        next_above += side == ABOVE
        next_separator += side == SEPARATOR
    for place in range(next_above, high):
        split.sides[order[place]] = OUTSIDE
