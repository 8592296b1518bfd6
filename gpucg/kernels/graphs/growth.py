"""How fast the neighbourhood of a node grows, which hints at the size of a graph's separators."""

from typing import Any


def grow_ball(
    n: int,
    starts: Any,
    neighbours: Any,
    hub_degree: int,
    most: int,
    room: int,
    seen: Any,
    queue: Any,
    sizes: Any,
) -> None:
    """Search by breadth until a ball has `most` nodes. ``sizes[0]`` is its radius, and its sizes follow.

    Smaller components are passed over, until they have filled `room` places of the queue.
    It does not go through hubs, because they are eliminated last.
    """
    end = 0
    for offset in range(n):
        source = (n // 2 + n // 7 + offset) % n  # The middle row of a grid would lie on its boundary.
        if seen[source]:
            continue
        first = end
        head = end
        seen[source] = 1
        queue[end] = source
        end += 1
        radius = 0
        while head < end:
            radius += 1
            sizes[radius] = end - first
            if end - first >= most:
                sizes[0] = radius
                return
            for place in range(head, end):
                node = queue[place]
                head += 1
                if starts[node + 1] - starts[node] > hub_degree:
                    continue
                for entry in range(starts[node], starts[node + 1]):
                    other = neighbours[entry]
                    if not seen[other]:
                        seen[other] = 1
                        queue[end] = other
                        end += 1
        if end >= room:
            return
