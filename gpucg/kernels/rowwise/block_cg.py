"""Block CG's work with k × k matrices, as team programs for the CPU and for CUDA.

`BlockSteps` says what they compute. The matrices lie one after another in `work`, and are named by where they
start. C comes first, and is kept between the calls. The two results follow each other in `out`. Each helper
ends with its results visible to the whole team.
"""

import math
from typing import Any

from gpucg.kernels.rowwise.team import barrier, is_leader, my_columns, my_entries, my_rows
from gpucg.kernels.scalar_rules import LIVE, RESIDUAL, looks_definite, update_alpha, update_column_scalars

WORK_MATRICES = 5
PIVOTED = -1.0  # The scale of a direction that has been a pivot.


def step_lengths(
    k: int, parts: int, partials: Any, tolerance: float, work: Any, scales: Any, out: Any, table: Any
) -> None:
    """`partials` holds the parts of Sᴴ T."""
    C = 0
    G = k * k
    F = 2 * k * k
    E = 3 * k * k
    _add_parts(partials, 0, parts, work, G, k)
    is_definite = _factor(work, G, F, E, scales, k, tolerance)
    for column in my_entries(k):
        update_alpha(table, k, column, 1.0 if is_definite else 0.0)
    _adjoint(work, E, F, k)
    _multiply(work, F, E, G, k)  # This is ξ.
    _multiply(work, G, C, F, k)
    for i in my_rows(k):
        for j in my_columns(k):
            out[i * k + j] = -work[G + i * k + j]
            out[(k + i) * k + j] = 0.0
            if table[LIVE * k + j] > 0:
                out[(k + i) * k + j] = work[F + i * k + j]


def normalise(
    k: int, parts: int, partials: Any, tolerance: float, work: Any, scales: Any, out: Any, table: Any,
    logging: int,
) -> None:  # fmt: skip
    """`partials` holds the parts of Vᴴ Z, and then those of Vᴴ V."""
    C = 0
    G = k * k
    F = 2 * k * k
    E = 3 * k * k
    weighted = 4 * k * k
    _add_parts(partials, parts * k * k, parts, work, G, k)
    _multiply(work, G, C, weighted, k)
    _add_parts(partials, 0, parts, work, G, k)
    _factor(work, G, F, E, scales, k, tolerance)
    _multiply(work, F, C, G, k)  # This is the new C.
    for column in my_entries(k):
        squared_norm = 0.0
        rho = 0.0
        for at in range(column, k * k, k):
            squared_norm += (work[C + at].conjugate() * work[weighted + at]).real
            rho += (work[G + at].conjugate() * work[G + at]).real
        update_column_scalars(table, k, column, RESIDUAL, abs(squared_norm), rho, logging)
    barrier()
    for i in my_rows(k):
        for j in my_columns(k):
            work[C + i * k + j] = work[G + i * k + j]
            out[i * k + j] = work[E + j * k + i].conjugate()
            out[(k + i) * k + j] = work[F + j * k + i].conjugate()


def _factor(work: Any, G: int, F: int, E: int, scales: Any, k: int, tolerance: float) -> Any:
    """Cholesky with pivots, which destroys G and says whether it looks definite.

    G = Fᴴ F and E Fᴴ = I, but for the dependent directions, whose rows are zero in both.
    """
    _symmetrise(work, G, k)
    top = 0.0
    for j in range(k):
        top = max(top, abs(work[G + j * k + j]))
    for i in my_rows(k):
        for j in my_columns(k):
            work[F + i * k + j] = 0.0
            work[E + i * k + j] = 1.0 if i == j else 0.0
    for j in my_entries(k):
        scales[j] = max(tolerance * top, abs(work[G + j * k + j]))
    barrier()
    rank = 0
    least_share = 0.0
    while True:
        # The pivot is the direction that has the largest share of its squared length left.
        pivot = -1
        largest_share = tolerance
        for j in range(k):
            share = work[G + j * k + j].real / scales[j] if scales[j] > 0 else 0.0
            pivot = j if share > largest_share else pivot
            largest_share = max(largest_share, share)
            least_share = min(least_share, share)
        if pivot < 0:
            break
        _eliminate(work, G, F, E, scales, k, pivot)
        rank += 1
    for i in my_rows(k):
        if scales[i] != PIVOTED:
            for j in my_columns(k):
                work[E + i * k + j] = 0.0
    barrier()
    return looks_definite(rank, least_share, tolerance)


def _symmetrise(work: Any, G: int, k: int) -> None:
    """Rounding in M V or A S makes G unsymmetric by enough to hide that a direction is dependent."""
    for i in my_rows(k):
        for j in my_columns(k):
            if i < j:
                mean = (work[G + i * k + j] + work[G + j * k + i].conjugate()) * 0.5
                work[G + i * k + j] = mean
                work[G + j * k + i] = mean.conjugate()
    barrier()


def _eliminate(work: Any, G: int, F: int, E: int, scales: Any, k: int, pivot: int) -> None:
    inverse_root = 1 / math.sqrt(work[G + pivot * k + pivot].real)
    for j in my_entries(k):
        if scales[j] != PIVOTED:
            work[F + pivot * k + j] = work[G + pivot * k + j] * inverse_root
        work[E + pivot * k + j] *= inverse_root
    barrier()
    for i in my_rows(k):
        if i != pivot and scales[i] != PIVOTED:
            factor = -work[F + pivot * k + i].conjugate()
            _add_row(work, G + i * k, factor, F + pivot * k, k)
            _add_row(work, E + i * k, factor, E + pivot * k, k)
    if is_leader():
        scales[pivot] = PIVOTED
    barrier()


def _add_parts(partials: Any, first: int, parts: int, work: Any, out: int, k: int) -> None:
    """It clears the parts, so that the next sums can be added to them."""
    for at in my_entries(k * k):
        work[out + at] = 0.0
        for slot in range(first + at, first + parts * k * k, k * k):
            work[out + at] += partials[slot]
            partials[slot] = 0.0
    barrier()


def _adjoint(work: Any, matrix: int, out: int, k: int) -> None:
    for i in my_rows(k):
        for j in my_columns(k):
            work[out + i * k + j] = work[matrix + j * k + i].conjugate()
    barrier()


def _multiply(work: Any, left: int, right: int, out: int, k: int) -> None:
    for i in my_rows(k):
        for j in my_columns(k):
            work[out + i * k + j] = 0.0
        for m in range(k):
            if work[left + i * k + m] != 0.0:
                _add_row(work, out + i * k, work[left + i * k + m], right + m * k, k)
    barrier()


def _add_row(work: Any, out: int, factor: Any, row: int, k: int) -> None:
    for j in my_columns(k):
        work[out + j] += factor * work[row + j]
