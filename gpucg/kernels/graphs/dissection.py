"""Nested dissection (George 1973), with separators from breadth-first distances.

Any level set of a distance separates a graph, and so does any level set of half the difference of two.
Four distances from far-apart nodes thus offer ten families of separators, which serve for several splits.

A part is a range of `order`. Splitting it puts the nodes below the separator first, and the separator last.
"""

from typing import Any, NamedTuple

DISTANCES = 4
FAMILIES = 10
TASK_WORDS = 3  # A task is the start and end of a part, and its size when its distances were last measured.
NEVER_MEASURED = 0
BELOW, ABOVE, SEPARATOR = range(3)

_LEAF = 8  # A part with no more nodes is not split.
_SHRINKAGE = 16  # Distances are measured again once a part has shrunk so many times,
_LEAST_MEASURED = 200  # unless it has fewer nodes than this.
_LOPSIDED = 8  # A split that leaves a side with less than one in so many nodes is a last resort.
_UNSEEN = -1


class Parts(NamedTuple):
    starts: Any
    neighbours: Any
    order: Any
    spare: Any  # A part may use the same range of this as it has of `order`.
    sides: Any  # A node stays a SEPARATOR once it is in one.
    distances: Any  # Those of a node are side by side.
    n: int


def dissect(
    n: int, starts: Any, neighbours: Any, order: Any, spare: Any, sides: Any, distances: Any, sizes: Any,
    tasks: Any, pending: Any, most_tasks: int,
) -> None:  # fmt: skip
    """Work through the stack of ``pending[0]`` tasks, until it is empty or `most_tasks` have been done.

    `sizes` holds zeros, two for each node and each family.
    """
    parts = Parts(starts, neighbours, order, spare, sides, distances, n)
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
        family, level = _best_level(parts, low, high, sizes)
        if family >= 0:
            middle, end = _split(parts, low, high, family, level)
            _push(tasks, pending, middle, end, measured)
            _push(tasks, pending, low, middle, measured)
        elif measured > size >= _LEAST_MEASURED:  # The old distances cannot tell these nodes apart.
            _push(tasks, pending, low, high, NEVER_MEASURED)


def _push(tasks: Any, pending: Any, low: int, high: int, measured: int) -> None:
    if high - low > _LEAF:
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


def _best_level(parts: Parts, low: int, high: int, sizes: Any) -> tuple[int, int]:
    """The family and level with the least size × (1 / below + 1 / above). The family is −1 if none splits."""
    order = parts.order
    distances = parts.distances
    zero = parts.n  # Levels may be negative, so they are counted from the middle of `sizes`.
    for place in range(low, high):
        node = int(order[place])
        for family in range(FAMILIES):
            sizes[FAMILIES * (zero + _level(distances, node, family)) + family] += 1
    best_family = -1
    best_level = 0
    best_score = 4.0 * (high - low)
    for family in range(FAMILIES):
        # Walk down from any node's level until all that are lower have been passed.
        level = _level(distances, int(order[low]), family)
        reach = 0
        found = int(sizes[FAMILIES * (zero + level) + family])
        lowest = level
        while found < high - low:
            reach += 1
            if zero + level - reach >= 0 and sizes[FAMILIES * (zero + level - reach) + family] > 0:
                found += sizes[FAMILIES * (zero + level - reach) + family]
                lowest = level - reach
            if level + reach < zero:
                found += sizes[FAMILIES * (zero + level + reach) + family]
        below = 0
        level = lowest
        while below < high - low:
            size = int(sizes[FAMILIES * (zero + level) + family])
            sizes[FAMILIES * (zero + level) + family] = 0
            above = high - low - below - size
            cost = (size + 0.5) * (below + above)
            if _LOPSIDED * min(below, above) < below + above:  # Peeling off dead ends would take for ever.
                cost += 2.0 * (high - low) * below * above
            if cost < best_score * below * above:
                best_score = cost / below / above
                best_family = family
                best_level = level
            below += size
            level += 1
    return best_family, best_level


def _split(parts: Parts, low: int, high: int, family: int, level: int) -> tuple[int, int]:
    """Rearrange the part, and return where its upper side and its separator begin."""
    order = parts.order
    spare = parts.spare
    sides = parts.sides
    for place in range(low, high):
        node = int(order[place])
        own = _level(parts.distances, node, family)
        sides[node] = SEPARATOR if own == level else int(own > level)
        spare[place] = node
    # A node of the level that touches only one side is not needed to separate them.
    for side in range(BELOW, ABOVE + 1):
        for place in range(low, high):
            node = int(spare[place])
            if sides[node] == SEPARATOR:
                entry = int(parts.starts[node])
                while entry < parts.starts[node + 1] and sides[parts.neighbours[entry]] != ABOVE - side:
                    entry += 1
                if entry == parts.starts[node + 1]:
                    sides[node] = side
    middle = low
    end = low
    for place in range(low, high):
        middle += sides[spare[place]] == BELOW
        end += sides[spare[place]] != SEPARATOR
    next_below = low
    next_above = middle
    next_separator = end
    for place in range(low, high):
        node = int(spare[place])
        side = int(sides[node])
        order[next_below if side == BELOW else next_above if side == ABOVE else next_separator] = node
        next_below += side == BELOW
        next_above += side == ABOVE
        next_separator += side == SEPARATOR
    return middle, end
