"""Approximate minimum degree, after Amestoy, Davis and Duff (1996).

An eliminated node becomes an *element*, which stands for the clique of its *members*. A node that is left
is a *variable*, and lists its elements first and then the variables that no element joins it to.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from gpucg.kernels.graphs.buckets import NONE, Buckets, link, unlink

_ABSORBED = 0  # As a value of `outside`, it marks an element that is part of a later one.
_ENTRIES_PER_CALL = 20_000_000  # That takes a fraction of a second, after which Python can see Ctrl-C.


class Counter(IntEnum):
    """What is carried from one call to the next. All start at zero."""

    STAMP = 0
    LEFT = 1  # Unknowns.
    LEAST = 2  # No variable has a lower degree.
    USED = 3  # Places in `members`.
    ELIMINATED = 4  # Pivots.
    ORDERED = 5  # Nodes.


class Flops(IntEnum):
    SO_FAR = 0
    CERTAIN = 1  # The factor will have at least so many.
    MOST = 2  # The ordering pauses once more are certain.


STAMP, LEFT, LEAST, USED, ELIMINATED, ORDERED = map(int, Counter)
SO_FAR, CERTAIN, MOST = map(int, Flops)


class Quotient(NamedTuple):
    """Each array has an entry for each node, except `lists` and `members`."""

    starts: Any  # Where a variable's list begins in `lists`, or an element's in `members`.
    lengths: Any
    elements: Any  # How many of a variable's list are elements.
    lists: Any
    members: Any
    weights: Any  # A variable's unknowns. It is negative while in the pivot's element, and 0 once it is gone.
    degrees: Any  # A bound on a variable's neighbouring unknowns, or the unknowns in an element.
    outside: Any  # For an element, the present stamp plus its unknowns outside the pivot's element.
    follower: Any  # The variables that have been merged form a ring through this.


def order_by_minimum_degree(
    n: int, room: int, starts: Any, lengths: Any, elements: Any, lists: Any, members: Any, weights: Any,
    degrees: Any, outside: Any, follower: Any, heads: Any, after: Any, before: Any, alike: Any, pivots: Any,
    order: Any, counters: Any, flops: Any,
) -> None:  # fmt: skip
    """Go on filling `order` with the nodes whose weight is not 0. `members` has `room` entries."""
    graph = Quotient(starts, lengths, elements, lists, members, weights, degrees, outside, follower)
    buckets = Buckets(heads, degrees, after, before)
    if counters[STAMP] == 0:
        counters[STAMP] = 1
        counters[LEFT] = _start(graph, buckets, n)
    stamp = counters[STAMP]
    left = counters[LEFT]
    least = counters[LEAST]
    used = counters[USED]
    eliminated = counters[ELIMINATED]
    ordered = counters[ORDERED]
    entries_read = 0
    while left > 0 and entries_read < _ENTRIES_PER_CALL and flops[CERTAIN] <= flops[MOST]:
        left_before = left
        stamp_step = left + 1
        while heads[least] == NONE:
            least += 1
        pivot = int(heads[least])
        unlink(buckets, pivot)
        if used + min(least, n) > room:
            used = _compact(graph, pivots, eliminated)
        pivots[eliminated] = pivot
        eliminated += 1
        left -= weights[pivot]

        _form_element(graph, buckets, pivot, used)
        stamp += stamp_step
        _measure_elements(graph, pivot, stamp)
        left -= _update_variables(graph, buckets, pivot, stamp, alike, n)
        stamp += stamp_step
        stamp = _merge_alike(graph, buckets, pivot, stamp, alike)
        least = _relink(graph, buckets, pivot, left, least)
        used += lengths[pivot]
        for place in range(starts[pivot], starts[pivot] + lengths[pivot]):
            entries_read += 1 + lengths[members[place]]

        # The element is a clique, so eliminating its members will take a third of its size cubed.
        clique = 1.0 * degrees[pivot]
        height = clique + left_before - left
        flops[CERTAIN] = max(flops[CERTAIN], flops[SO_FAR] + height * height * height / 3)
        flops[SO_FAR] += (height * height * height - clique * clique * clique) / 3

        node = pivot
        while True:
            order[ordered] = node
            ordered += 1
            node = int(follower[node])
            if node == pivot:
                break
    counters[STAMP] = stamp
    counters[LEFT] = left
    counters[LEAST] = least
    counters[USED] = used
    counters[ELIMINATED] = eliminated
    counters[ORDERED] = ordered


def _start(graph: Quotient, buckets: Buckets, n: int) -> int:
    """Put every variable into its bucket, and count the unknowns."""
    total = 0
    for node in range(n):
        degree = 0
        for entry in range(graph.starts[node], graph.starts[node] + graph.lengths[node]):
            other = graph.lists[entry]
            degree += graph.weights[other] * (other != node)
        if graph.weights[node] > 0:
            link(buckets, node, degree)
            total += graph.weights[node]
    return total


def _form_element(graph: Quotient, buckets: Buckets, pivot: int, first: int) -> None:
    """Its members are the pivot's variables and the members of its elements, which it absorbs."""
    weights = graph.weights
    weights[pivot] = 0
    end = first
    unknowns = 0
    start = graph.starts[pivot]
    elements = graph.elements[pivot]
    for index in range(elements + 1):
        source = graph.lists
        low = int(start + elements)
        high = int(start + graph.lengths[pivot])
        if index < elements:
            element = graph.lists[start + index]
            graph.outside[element] = _ABSORBED
            source = graph.members
            low = int(graph.starts[element])
            high = low + graph.lengths[element]
        for entry in range(low, high):
            node = int(source[entry])
            if weights[node] > 0:
                unknowns += weights[node]
                weights[node] = -weights[node]
                graph.members[end] = node
                end += 1
                unlink(buckets, node)
    graph.starts[pivot] = first
    graph.lengths[pivot] = end - first
    graph.degrees[pivot] = unknowns


def _measure_elements(graph: Quotient, pivot: int, stamp: int) -> None:
    """Set `outside` for every element that shares a member with the pivot's."""
    for place in range(graph.starts[pivot], graph.starts[pivot] + graph.lengths[pivot]):
        node = graph.members[place]
        weight = -graph.weights[node]
        for entry in range(graph.starts[node], graph.starts[node] + graph.elements[node]):
            element = graph.lists[entry]
            seen = graph.outside[element]
            if seen != _ABSORBED:
                graph.outside[element] = (seen if seen >= stamp else stamp + graph.degrees[element]) - weight


def _update_variables(graph: Quotient, buckets: Buckets, pivot: int, stamp: int, alike: Any, n: int) -> int:
    """Prune each member's list, bound its degree outside the new element, and file it in `alike` by a hash.

    A member with no other neighbour is eliminated with the pivot. This returns the unknowns of those.
    """
    lists = graph.lists
    eliminated = 0
    for place in range(graph.starts[pivot], graph.starts[pivot] + graph.lengths[pivot]):
        node = int(graph.members[place])
        start = int(graph.starts[node])
        end = start
        degree = 0
        key = 0
        for entry in range(start, start + graph.elements[node]):
            element = lists[entry]
            beyond = graph.outside[element] - stamp
            if beyond > 0:
                degree += beyond
                key += element
                lists[end] = element
                end += 1
            else:
                graph.outside[element] = _ABSORBED
        first_variable = end
        for entry in range(start + graph.elements[node], start + graph.lengths[node]):
            other = lists[entry]
            weight = max(graph.weights[other], 0)
            lists[end] = other
            end += weight > 0
            degree += weight
            key += other * (weight > 0)
        if end == start:
            eliminated -= graph.weights[node]
            _merge(graph, pivot, node)
            continue
        # The pivot, or an element that it absorbed, has left the list, so there is room for the new one.
        lists[end] = lists[first_variable]
        lists[first_variable] = pivot
        graph.elements[node] = first_variable - start + 1
        graph.lengths[node] = end - start + 1
        graph.degrees[node] = min(graph.degrees[node], degree)
        # The node is in no bucket now, so its links are free to hold its hash and the next with that hash.
        key %= n
        buckets.before[node] = key
        buckets.after[node] = alike[key]
        alike[key] = node
    graph.degrees[pivot] -= eliminated
    return eliminated


def _merge(graph: Quotient, leader: int, node: int) -> None:
    graph.weights[node] = 0
    second = graph.follower[leader]
    graph.follower[leader] = graph.follower[node]
    graph.follower[node] = second


def _merge_alike(graph: Quotient, buckets: Buckets, pivot: int, stamp: int, alike: Any) -> int:
    """Members with the same list become one variable. `outside` marks a list. It returns the new stamp."""
    for place in range(graph.starts[pivot], graph.starts[pivot] + graph.lengths[pivot]):
        member = graph.members[place]
        if graph.weights[member] == 0:
            continue
        leader = int(alike[buckets.before[member]])
        alike[buckets.before[member]] = NONE
        while leader != NONE and buckets.after[leader] != NONE:
            length = graph.lengths[leader]
            if graph.weights[leader] != 0:
                stamp += 1
                for entry in range(graph.starts[leader], graph.starts[leader] + length):
                    graph.outside[graph.lists[entry]] = stamp
                node = int(buckets.after[leader])
                while node != NONE:
                    is_same = graph.weights[node] != 0 and graph.lengths[node] == length
                    entry = int(graph.starts[node])
                    while is_same and entry < graph.starts[node] + length:
                        is_same = graph.outside[graph.lists[entry]] == stamp
                        entry += 1
                    if is_same:
                        graph.weights[leader] += graph.weights[node]
                        _merge(graph, leader, node)
                    node = int(buckets.after[node])
            leader = int(buckets.after[leader])
    return stamp


def _relink(graph: Quotient, buckets: Buckets, pivot: int, left: int, least: int) -> int:
    """Put the members that remain back into buckets, and return the least degree that there may now be."""
    first = int(graph.starts[pivot])
    end = first
    for place in range(first, first + graph.lengths[pivot]):
        node = int(graph.members[place])
        weight = -graph.weights[node]
        if weight > 0:
            graph.weights[node] = weight
            degree = min(graph.degrees[node] + graph.degrees[pivot], left) - weight
            link(buckets, node, degree)
            least = min(least, degree)
            graph.members[end] = node
            end += 1
    graph.lengths[pivot] = end - first
    return least


def _compact(graph: Quotient, pivots: Any, count: int) -> int:
    """Close the gaps that absorbed elements have left in `members`, and return how much is still used."""
    used = 0
    for index in range(count):
        element = pivots[index]
        if graph.outside[element] != _ABSORBED:
            first = graph.starts[element]
            graph.starts[element] = used
            for place in range(first, first + graph.lengths[element]):
                graph.members[used] = graph.members[place]
                used += 1
    return used
