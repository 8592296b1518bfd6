"""From an order of the nodes to the fronts of a multifrontal factorisation (Liu 1992)."""

from typing import Any

from gpucg.kernels.graphs.prefetching import prefetch_lists

NONE = -1

# What a front costs, in flops of BLAS. They decide which fronts are merged, and how threads share the rest.
FRONT_COST = 20_000
ENTRY_COST = 120  # An entry of the factor is written once and read in every solve.
UPDATE_COST = 30  # An entry of an update matrix is written, read and added.
_MOST_FLOPS = 2e10  # Ctrl-C waits for the front that is being factorised,
_LEAST_SPLIT = 256  # but narrower fronts than this would slow BLAS down.


def find_tree(
    n: int, starts: Any, neighbours: Any, order: Any, places: Any, parents: Any, roots: Any
) -> None:
    """Liu's elimination tree, over places in `order`. `roots` leads to the highest known ancestors."""
    for place in range(n):
        prefetch_lists(starts, neighbours, order, place, n)
        parents[place] = NONE
        roots[place] = place
        node = order[place]
        for entry in range(starts[node], starts[node + 1]):
            below = min(int(places[neighbours[entry]]), place)
            while below != place:
                above = int(roots[below])
                roots[below] = place
                if above == below:
                    parents[below] = place
                    break
                below = above


def number_by_postorder(n: int, parents: Any, sizes: Any, leaders: Any, firsts: Any, numbers: Any) -> None:
    """Number a forest so that each subtree is a range that ends in its root. `sizes` starts at 1.

    Children keep their order, except that the one which `leaders` names for its parent comes first.
    """
    for place in range(n):
        if parents[place] != NONE:
            sizes[parents[place]] += sizes[place]
    # Going down, each subtree takes the last numbers that its parent has left. `firsts` tracks those.
    unused = n
    for place in range(n - 1, -1, -1):
        parent = parents[place]
        if parent == NONE:
            numbers[place] = unused - 1
            unused -= sizes[place]
        elif leaders[parent] == place:
            numbers[place] = numbers[parent] - sizes[parent] + sizes[place]
        else:
            numbers[place] = firsts[parent] - 1
            firsts[parent] -= sizes[place]
        firsts[place] = numbers[place]


def find_largest_children(n: int, parents: Any, sizes: Any, largest: Any) -> None:
    """By the size of their subtrees. `sizes` starts at 1, and `largest` at NONE."""
    for place in range(n):
        parent = parents[place]
        if parent != NONE:
            sizes[parent] += sizes[place]
            if largest[parent] == NONE or sizes[place] > sizes[largest[parent]]:
                largest[parent] = place


def count_rows(
    n: int, starts: Any, neighbours: Any, order: Any, places: Any, parents: Any, firsts: Any, weights: Any,
    latest: Any, roots: Any, heights: Any,
) -> None:  # fmt: skip
    """The unknowns in each column of the factor, its own included (Gilbert, Ng and Peyton 1994).

    A row of the factor is a subtree. Add its weight at its leaves, and take it off where their paths meet and
    above its root. That leaves that weight in the sum below just those columns that the row has.
    The places are a postorder, `firsts` has the first of each subtree, and `latest` starts at NONE.
    """
    for column in range(n):
        prefetch_lists(starts, neighbours, order, column, n)
        node = order[column]
        if latest[column] == NONE:
            heights[column] += weights[column]
        for entry in range(starts[node], starts[node + 1]):
            row = places[neighbours[entry]]
            if row <= column:
                continue
            previous = int(latest[row])
            latest[row] = column
            if previous >= firsts[column]:
                continue
            heights[column] += weights[row]
            if previous != NONE:
                while roots[previous] != previous:
                    roots[previous] = roots[roots[previous]]
                    previous = int(roots[previous])
                heights[previous] -= weights[row]
        parent = parents[column]
        if parent != NONE:
            roots[column] = parent
            heights[parent] += heights[column] - weights[column]


def merge_fronts(n: int, parents: Any, pivots: Any, heights: Any, wastes: Any, tops: Any) -> None:
    """Merge a front into its parent where the zeros that this stores cost less than keeping them apart.

    Each place starts as a front of its own. `tops` gets the last place of the front that it ends up in.
    `wastes` adds up what a front's zeros cost, so that a chain of cheap merges comes to an end.
    """
    for child in range(n):
        tops[child] = child
        parent = parents[child]
        if parent == NONE:
            continue
        width = 1.0 * pivots[child]
        passed_up = heights[child] - width
        new_zeros = heights[parent] - passed_up
        cost = width * new_zeros * (ENTRY_COST + 2 * heights[child] + new_zeros)
        saving = FRONT_COST + UPDATE_COST * passed_up * passed_up / 2
        new_width = width + pivots[parent]
        new_height = width + heights[parent]
        is_too_large = new_width > _LEAST_SPLIT and new_width * new_height * new_height > _MOST_FLOPS
        if (new_zeros == 0 or wastes[child] + cost <= saving) and not is_too_large:
            wastes[parent] += wastes[child] + cost
            tops[child] = parent
            heights[parent] += pivots[child]
            pivots[parent] += pivots[child]
    for child in range(n - 1, -1, -1):
        tops[child] = tops[tops[child]]


def describe_tree(fronts: int, parents: Any, firsts: Any, depths: Any) -> None:
    """Find each front's first descendant, and its depth. `firsts` starts as the fronts themselves."""
    for front in range(fronts):
        if parents[front] != NONE:
            firsts[parents[front]] = min(firsts[parents[front]], firsts[front])
    for front in range(fronts - 1, -1, -1):
        depths[front] = 0 if parents[front] == NONE else depths[parents[front]] + 1


def sort_by_key(count: int, keys: Any, ends: Any, order: Any) -> None:
    """A stable counting sort. `ends` starts where the items of each key do."""
    for item in range(count):
        key = keys[item]
        order[ends[key]] = item
        ends[key] += 1


def list_rows(
    n: int, starts: Any, neighbours: Any, order: Any, weights: Any, front_of: Any, parents: Any, seen: Any,
    ends: Any, rows: Any,
) -> None:  # fmt: skip
    """Append each node's unknowns to the fronts on the paths up from its neighbours, which keeps them sorted.

    `ends` starts where each front's rows do, and `seen` starts at NONE.
    """
    first_unknown = 0
    for place in range(n):
        prefetch_lists(starts, neighbours, order, place, n)
        node = order[place]
        weight = weights[node]
        own = front_of[node]
        front = int(own)
        entry = int(starts[node])
        while True:
            while NONE < front <= own and seen[front] != place:
                seen[front] = place
                for unknown in range(weight):
                    rows[ends[front] + unknown] = first_unknown + unknown
                ends[front] += weight
                front = int(parents[front])
            if entry == starts[node + 1]:
                break
            front = int(front_of[neighbours[entry]])
            entry += 1
        first_unknown += weight


def place_updates(
    fronts: int, stack_of: Any, sizes: Any, freed: Any, parents: Any, tops: Any, peaks: Any, offsets: Any
) -> None:
    """Give each update matrix an offset in its stack, and find how high each stack grows.

    A front and its children use a pair of stacks, 2 s and 2 s + 1, so neither has to be moved.
    """
    for front in range(fronts):
        stack = stack_of[front]
        offsets[front] = tops[stack]
        tops[stack] += sizes[front]
        peaks[stack] = max(peaks[stack], tops[stack])
        tops[stack ^ 1] -= freed[front]
        parent = parents[front]
        if parent != NONE and stack_of[parent] == stack ^ 1:
            freed[parent] += sizes[front]
