"""Loops for a batch of minimisations."""

import math
from typing import Any

from gpucg.kernels.cpu.loops.simd import open_tile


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
                    s[at], y[at] = 0.0, 0.0
            else:
                move, change = step[problem] * d[at] if step[problem] != 0 else 0.0, new[at] - g[at]
                g[at] = new[at]
                if s is not None:
                    s[at], y[at] = move, change
                if moves is not None:
                    weight = share[problem]
                    moves[at] += (weight * move) * (weight * move) if weight != 0 else 0.0
                    changes[at] += (weight * change) * (weight * change) if weight != 0 else 0.0


def limited_memory(
    where: Any, n: int, k: int, memory: int, d: Any, g: Any, s: Any, y: Any, scaling: Any, weight: Any,
    fallback: Any, pairs: Any, figures: Any, work: Any,
) -> None:  # fmt: skip
    """A problem's `figures` are its count of pairs, γ, and each slot's 1 / s·y. Its `pairs` are s, y, s, …"""
    tile = open_tile(where)
    q = tile.part * (n + memory + 16)
    for problem in range(tile.start, tile.stop):
        if fallback[problem] == 0:
            continue
        own, first = problem * (memory + 2), problem * memory * 2 * n
        seen = int(figures[own]) if weight[problem] >= 0 else 0
        if weight[problem] > 0:
            at, total = first + seen % memory * 2 * n, 0.0
            for i in range(n):
                change = y[i * k + problem]
                pairs[at + i], pairs[at + n + i] = s[i * k + problem], change
                total += change * 1.0 * change * (1.0 if scaling is None else scaling[i * k + problem])
            figures[own + 1], figures[own + 2 + seen % memory] = 1 / weight[problem] / total, weight[problem]
            seen += 1
        figures[own], kept, slot = seen, min(seen, memory), seen % memory
        for i in range(n):
            work[q + i] = g[i * k + problem]
        for _ in range(kept):
            slot = slot - 1 if slot else memory - 1
            at, total = first + slot * 2 * n, 0.0
            for i in range(n):
                total += pairs[at + i] * work[q + i]
            alpha = work[q + n + slot] = figures[own + 2 + slot] * total
            for i in range(n):
                work[q + i] -= alpha * pairs[at + n + i]
        for i in range(n):
            work[q + i] *= figures[own + 1] * (1.0 if scaling is None else scaling[i * k + problem])
        for _ in range(kept):
            at, total = first + slot * 2 * n, 0.0
            for i in range(n):
                total += pairs[at + n + i] * work[q + i]
            factor = work[q + n + slot] - figures[own + 2 + slot] * total
            for i in range(n):
                work[q + i] += factor * pairs[at + i]
            slot = slot + 1 if slot + 1 < memory else 0
        slope = 0.0
        for i in range(n):
            slope += work[q + i] * g[i * k + problem]
        for i in range(n):
            at = i * k + problem
            d[at] = -work[q + i] if 0 < slope < math.inf else -fallback[problem] * g[at]
