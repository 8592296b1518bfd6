"""Asking for the lists of the nodes that a loop will visit next, which may lie anywhere in memory."""

from typing import Any

_AHEAD = 4


def prefetch(array: Any, index: int) -> None:
    """The compiler puts the processor's instruction in its place. The index need not be within the array."""


def prefetch_lists(starts: Any, neighbours: Any, nodes: Any, place: int, end: int) -> None:
    """`place` is that of the present node, among `nodes` that are known up to `end`."""
    if place + 2 * _AHEAD < end:
        prefetch(starts, nodes[place + 2 * _AHEAD])
        prefetch(neighbours, starts[nodes[place + _AHEAD]])
