"""Making a separator smaller by the moves of Fiduccia and Mattheyses (1982).

A node may leave the separator for one side, if its neighbours on the other side take its place. A sweep
makes such moves towards one side, the cheapest first and also at a loss, and then returns to the best it saw.
"""

from typing import Any, NamedTuple

from gpucg.kernels.graphs.buckets import NONE, Buckets, link, unlink

BELOW, ABOVE, SEPARATOR, OUTSIDE = range(4)

_LOPSIDED = 8  # A split that leaves a side with less than one in so many nodes is a last resort.
_MOST_SWEEPS = 12
_LEAST_GAIN = 0.01  # Two sweeps in a row that gain a smaller share are the last.


class Split(NamedTuple):
    """One part of a graph. All the nodes around it are OUTSIDE."""

    starts: Any
    neighbours: Any
    sides: Any
    counts: Any  # The nodes BELOW, ABOVE and in the SEPARATOR.
    first: int  # The part's room in the next two starts here.
    members: Any  # The separator's nodes. During a sweep, those that have left it stay listed.
    moves: Any


def score(below: int, above: int, size: int) -> float:
    """size × (1 / below + 1 / above). It is below 4 times the number of nodes unless a side is empty."""
    nodes = below + above + size
    if below == 0 or above == 0:
        return 4.0 * nodes
    is_lopsided = _LOPSIDED * min(below, above) < below + above  # Peeling off dead ends would take for ever.
    return (size + 0.5) * (below + above) / below / above + 2.0 * nodes * is_lopsided


def score_of(split: Split) -> float:
    return score(int(split.counts[BELOW]), int(split.counts[ABOVE]), int(split.counts[SEPARATOR]))


def refine(split: Split, buckets: Buckets, patience: float) -> None:
    """A sweep ends after `patience` moves without a gain. The buckets start and end empty."""
    side = ABOVE if split.counts[ABOVE] < split.counts[BELOW] else BELOW
    idle_sweeps = 0
    for _ in range(_MOST_SWEEPS if patience > 1 else 2):
        before = score_of(split)
        _sweep(split, buckets, side, patience)
        idle_sweeps = 0 if score_of(split) < (1 - _LEAST_GAIN) * before else idle_sweeps + 1
        if idle_sweeps == 2:
            return
        side = ABOVE - side


def _sweep(split: Split, buckets: Buckets, side: int, patience: float) -> None:
    """A node's key is the number of its neighbours on the other side."""
    sides = split.sides
    counts = split.counts
    other_side = ABOVE - side
    listed = split.first + counts[SEPARATOR]
    for place in range(split.first, listed):
        link(buckets, int(split.members[place]), _neighbours_on(split, int(split.members[place]), other_side))
    moved = split.first
    best_score = score_of(split)
    best_moved = moved
    best_listed = listed
    least = 0
    while counts[SEPARATOR] > 0 and moved - best_moved < patience:
        while buckets.heads[least] == NONE:
            least += 1
        node = int(buckets.heads[least])
        unlink(buckets, node)
        _put(split, node, side)
        split.moves[moved] = node
        moved += 1
        for entry in range(split.starts[node], split.starts[node + 1]):
            other = int(split.neighbours[entry])
            if sides[other] == other_side:
                least = min(least, _draw_in(split, buckets, other, other_side))
                split.members[listed] = other
                listed += 1
        if score_of(split) < best_score:
            best_score = score_of(split)
            best_moved = moved
            best_listed = listed

    for place in range(best_moved, moved):
        _put(split, int(split.moves[place]), SEPARATOR)
    end = split.first
    for place in range(split.first, listed):
        node = int(split.members[place])
        buckets.heads[buckets.keys[node]] = NONE
        if place >= best_listed:
            _put(split, node, other_side)
        split.members[end] = node
        end += sides[node] == SEPARATOR


def _put(split: Split, node: int, side: int) -> None:
    split.counts[split.sides[node]] -= 1
    split.counts[side] += 1
    split.sides[node] = side


def _neighbours_on(split: Split, node: int, side: int) -> int:
    count = 0
    for entry in range(split.starts[node], split.starts[node + 1]):
        count += split.sides[split.neighbours[entry]] == side
    return count


def _draw_in(split: Split, buckets: Buckets, node: int, side: int) -> int:
    """Take a node from its `side` into the separator, and return the least key that this has set."""
    _put(split, node, SEPARATOR)
    least = _neighbours_on(split, node, side)
    link(buckets, node, least)
    for entry in range(split.starts[node], split.starts[node + 1]):
        other = int(split.neighbours[entry])
        if split.sides[other] == SEPARATOR and other != node:
            unlink(buckets, other)
            link(buckets, other, int(buckets.keys[other]) - 1)
            least = min(least, int(buckets.keys[other]))
    return least
