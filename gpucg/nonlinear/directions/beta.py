"""The rules for β in d₊ = −M g₊ + β d."""

from collections.abc import Callable
from typing import NamedTuple

from gpucg.line_search.arithmetic import ZERO, larger


class Sums(NamedTuple):
    """Here y = g₊ − g. With M, gradients meet in its inner product, and d·d is in that of M⁻¹."""

    new_new: float  # g₊·g₊
    old_old: float  # g·g
    new_y: float  # g₊·y
    yy: float
    new_slope: float  # g₊·d
    old_slope: float  # g·d
    dy: float
    dd: float


def fletcher_reeves(sums: Sums) -> float:
    return sums.new_new / sums.old_old


def polak_ribiere(sums: Sums) -> float:
    return sums.new_y / sums.old_old


def polak_ribiere_plus(sums: Sums) -> float:
    return larger(polak_ribiere(sums), ZERO)


def hestenes_stiefel(sums: Sums) -> float:
    return sums.new_y / sums.dy


def dai_yuan(sums: Sums) -> float:
    return sums.new_new / sums.dy


def hager_zhang(sums: Sums) -> float:
    """The bound is that of their 2013 paper, which unlike the first does not depend on the scale of f."""
    beta = (sums.new_y - 2 * sums.yy / sums.dy * sums.new_slope) / sums.dy
    return larger(beta, 0.4 * sums.old_slope / sums.dd)


def dai_kou(sums: Sums) -> float:
    beta = (sums.new_y - sums.yy / sums.dy * sums.new_slope) / sums.dy
    return larger(beta, 0.5 * sums.new_slope / sums.dd)


def steepest_descent(sums: Sums) -> float:
    return ZERO


RULES: dict[str, Callable[[Sums], float]] = {
    "fletcher-reeves": fletcher_reeves,
    "polak-ribiere": polak_ribiere,
    "polak-ribiere+": polak_ribiere_plus,
    "hestenes-stiefel": hestenes_stiefel,
    "dai-yuan": dai_yuan,
    "hager-zhang": hager_zhang,
    "dai-kou": dai_kou,
}
