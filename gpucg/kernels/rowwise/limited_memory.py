"""L-BFGS's two-loop recursion for one problem of a batch, as a team program for the CPU and for CUDA.

A problem keeps `memory` slots of s and y in `pairs`. Its `figures` are γ, then each slot's 1 / s·y, and then
room for each slot's α and for the vector q.
"""

from typing import Any

from gpucg.kernels.minimization_rules import is_downhill
from gpucg.kernels.rowwise.team import barrier, is_leader, my_entries, team_sum


def figures_per_problem(n: int, memory: int) -> int:
    return 1 + 2 * memory + n


def two_loops(
    problem: int, n: int, k: int, memory: int, count: int, weight: float, fallback: float,
    d: Any, g: Any, s: Any, y: Any, scaling: Any, pairs: Any, figures: Any,
) -> None:  # fmt: skip
    """`FusedLimitedMemory` says what this computes."""
    if fallback == 0:
        return
    gamma = problem * figures_per_problem(n, memory)
    weights = gamma + 1
    alphas = weights + memory
    q = alphas + memory
    slot = (count + memory - 1) % memory
    if weight > 0:
        pair = (problem * memory + slot) * 2 * n
        curvature = 0.0
        for i in my_entries(n):
            change = y[i * k + problem]
            pairs[pair + i] = s[i * k + problem]
            pairs[pair + n + i] = change
            curvature += _scale(scaling, i * k + problem) * change * change
        curvature = team_sum(curvature)
        if is_leader():
            figures[gamma] = 1 / weight / curvature
            figures[weights + slot] = weight
        barrier()
    for i in my_entries(n):
        figures[q + i] = g[i * k + problem]
    for _ in range(min(count, memory)):
        pair = (problem * memory + slot) * 2 * n
        alpha = figures[weights + slot] * _dot(pairs, pair, figures, q, n)
        if is_leader():
            figures[alphas + slot] = alpha
        _add(figures, q, -alpha, pairs, pair + n, n)
        slot = slot - 1 if slot > 0 else memory - 1
    for i in my_entries(n):
        figures[q + i] *= figures[gamma] * _scale(scaling, i * k + problem) if count > 0 else 0.0
    for _ in range(min(count, memory)):
        slot = slot + 1 if slot + 1 < memory else 0
        pair = (problem * memory + slot) * 2 * n
        beta = figures[weights + slot] * _dot(pairs, pair + n, figures, q, n)
        _add(figures, q, figures[alphas + slot] - beta, pairs, pair, n)
    slope = 0.0
    for i in my_entries(n):
        slope += figures[q + i] * g[i * k + problem]
    is_usable = is_downhill(team_sum(slope))
    for i in my_entries(n):
        d[i * k + problem] = -figures[q + i] if is_usable else -fallback * g[i * k + problem]


def _scale(scaling: Any, place: int) -> Any:
    return 1.0 if scaling is None else 1.0 * scaling[place]


def _dot(x: Any, x_start: int, y: Any, y_start: int, n: int) -> float:
    total = 0.0
    for i in my_entries(n):
        total += x[x_start + i] * y[y_start + i]
    return team_sum(total)


def _add(out: Any, out_start: int, factor: float, x: Any, x_start: int, n: int) -> None:
    for i in my_entries(n):
        out[out_start + i] += factor * x[x_start + i]
