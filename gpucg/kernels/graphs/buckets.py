"""A queue of nodes by small whole keys, as a doubly linked list for each key."""

from typing import Any, NamedTuple

NONE = -1


class Buckets(NamedTuple):
    heads: Any  # The newest node with each key.
    keys: Any  # This and the links have an entry for each node.
    after: Any
    before: Any


def link(buckets: Buckets, node: int, key: int) -> None:
    first = buckets.heads[key]
    buckets.keys[node] = key
    buckets.heads[key] = node
    buckets.after[node] = first
    buckets.before[node] = NONE
    if first != NONE:
        buckets.before[first] = node


def unlink(buckets: Buckets, node: int) -> None:
    previous = buckets.before[node]
    following = buckets.after[node]
    if following != NONE:
        buckets.before[following] = previous
    if previous == NONE:
        buckets.heads[buckets.keys[node]] = following
    else:
        buckets.after[previous] = following
