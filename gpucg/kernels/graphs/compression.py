"""Merging the unknowns whose rows have one pattern, such as those of a node in elasticity (Ashcraft 1995)."""

from typing import Any

KEY_BITS = 31
SUM_MASK = (1 << 2 * KEY_BITS) - 1
MOST_UNKNOWNS = 64  # A node cannot be split between fronts, so it must not be much wider than this.


def hash_rows(n: int, starts: Any, neighbours: Any, keys: Any, sums: Any, squares: Any) -> None:
    """Add up the random keys of each row's columns, and their squares."""
    for row in range(n):
        total = 0
        total_of_squares = 0
        for entry in range(starts[row], starts[row + 1]):
            key = int(keys[neighbours[entry]])
            total += key
            total_of_squares += key * key
        sums[row] = total
        squares[row] = total_of_squares & SUM_MASK


def group_rows(n: int, starts: Any, neighbours: Any, hashes: Any, node_of: Any, leaders: Any) -> None:
    """Rows with one pattern are neighbours, so no search is needed. `node_of` starts at −1."""
    nodes = 0
    for row in range(n):
        if node_of[row] >= 0:
            continue
        node_of[row] = nodes
        leaders[nodes] = row
        size = 1
        wanted = hashes[row]
        for entry in range(starts[row], starts[row + 1]):
            other = neighbours[entry]
            if hashes[other] == wanted and node_of[other] < 0 and size < MOST_UNKNOWNS:
                node_of[other] = nodes
                size += 1
        nodes += 1


def connect_nodes(
    nodes: int,
    starts: Any,
    neighbours: Any,
    node_of: Any,
    leaders: Any,
    node_starts: Any,
    node_neighbours: Any,
) -> None:
    """A row that reaches one unknown of a node reaches all, so it is enough to look for the leaders."""
    count = 0
    for node in range(nodes):
        row = leaders[node]
        for entry in range(starts[row], starts[row + 1]):
            other = node_of[neighbours[entry]]
            node_neighbours[count] = other
            count += leaders[other] == neighbours[entry]
        node_starts[node + 1] = count
