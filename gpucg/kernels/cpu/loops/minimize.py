"""Loops for a batch of minimisations."""

from typing import Any

from gpucg.kernels.cpu.loops.simd import open_tile
from gpucg.kernels.rowwise.limited_memory import two_loops


def take_step(
    where: Any, k: int, g: Any, step: Any, d: Any, finished: Any, new: Any,
    s: Any, y: Any, share: Any, moves: Any, changes: Any,
) -> None:  # fmt: skip
    """All but the step of x, which `axpby` must round as it rounded the trial point."""
    tile = open_tile(where)
    for row in range(tile.start, tile.stop):
        for problem in range(k):
            at = row * k + problem
            if finished[problem] == 0:
                if s is not None:
                    s[at] = 0.0
                    y[at] = 0.0
            else:
                move = step[problem] * d[at] if step[problem] != 0 else 0.0
                change = new[at] - g[at]
                g[at] = new[at]
                if s is not None:
                    s[at] = move
                    y[at] = change
                if moves is not None:
                    weight = share[problem]
                    moves[at] += (weight * move) * (weight * move) if weight != 0 else 0.0
                    changes[at] += (weight * change) * (weight * change) if weight != 0 else 0.0


def limited_memory(
    where: Any, n: int, k: int, memory: int, counts: Any, weights: Any, fallbacks: Any,
    d: Any, g: Any, s: Any, y: Any, scaling: Any, pairs: Any, figures: Any,
) -> None:  # fmt: skip
    tile = open_tile(where)
    for problem in range(tile.start, tile.stop):
        count = int(counts[problem])
        weight = weights[problem]
        two_loops(
            problem, n, k, memory, count, weight, fallbacks[problem], d, g, s, y, scaling, pairs, figures
        )
