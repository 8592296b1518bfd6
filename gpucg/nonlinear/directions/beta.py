"""β in d₊ = −M g₊ + β d, the tests after which CG forgets d, and its first trial step.

With M, gradients meet in its inner product, and d·d is in M⁻¹'s.
"""

import math

from gpucg.line_search.base import ZERO, larger, root
from gpucg.nonlinear.state import Evaluation, Problem, Settings

RULES = (
    "fletcher-reeves",
    "polak-ribiere",
    "polak-ribiere+",
    "hestenes-stiefel",
    "dai-yuan",
    "hager-zhang",
    "dai-kou",
)
FLETCHER_REEVES, POLAK_RIBIERE, POLAK_RIBIERE_PLUS, HESTENES_STIEFEL, DAI_YUAN, HAGER_ZHANG, DAI_KOU = range(
    7
)
STEEPEST_DESCENT = -1
RESTARTS = ("periodic", "powell", "descent")
PERIODIC, POWELL, DESCENT = 1, 2, 4


def value(rule: int, seen: Evaluation, new: float, mixed: float, old: float, dd: float, yy: float) -> float:
    gy, dy = new - mixed, seen.new_slope - seen.old_slope
    if rule == DAI_KOU:
        return larger((gy - yy / dy * seen.new_slope) / dy, 0.5 * seen.new_slope / dd)
    if rule == HAGER_ZHANG:
        # The bound of their 2013 paper, which unlike the first one does not depend on the scale of f.
        return larger((gy - 2 * yy / dy * seen.new_slope) / dy, 0.4 * seen.old_slope / dd)
    if rule == FLETCHER_REEVES:
        return new / old
    if rule == POLAK_RIBIERE:
        return gy / old
    if rule == POLAK_RIBIERE_PLUS:
        return larger(gy / old, ZERO)
    if rule == HESTENES_STIEFEL:
        return gy / dy
    return new / dy if rule == DAI_YUAN else ZERO


def conjugate(p: Problem, seen: Evaluation, s: Settings) -> None:
    """Set `p.beta` and `p.trial`."""
    new, mixed, old, dd, yy, zz = seen.new, seen.mixed, seen.old, seen.dd, seen.yy, seen.new
    if seen.zz != 0:
        new, mixed, old, dd, zz = seen.z_new, seen.z_old, p.squared_gradient, p.squared_length, seen.zz
        yy = new - 2 * mixed + old
    beta = value(s.beta, seen, new, mixed, old, dd, yy)
    slope, squared_length = beta * seen.new_slope - new, new + beta * (beta * dd - 2 * seen.new_slope)
    p.age += 1
    if (
        p.restarted
        or p.is_stale
        or not (math.isfinite(beta) and slope < 0)
        or (s.restarts & PERIODIC != 0 and p.age >= s.size)
        or (s.restarts & POWELL != 0 and abs(mixed) >= 0.2 * new)  # By the new gradient, as Powell wrote it.
        or (s.restarts & DESCENT != 0 and not -2 * new <= slope <= -0.2 * new)
    ):
        beta, slope, squared_length, p.age = ZERO, -new, new, 0
    # Between expecting the last step's decrease again, and its curvature again.
    guess = p.taken * seen.old_slope / slope
    same_curvature = -slope / squared_length * (p.taken * dd / (seen.new_slope - seen.old_slope))
    if same_curvature > 0 and not p.is_stale:
        guess = root(guess * same_curvature)
    if p.restarted or not (guess > 0 and math.isfinite(guess)):
        guess = p.step_scale / root(zz)
    if math.isfinite(2 * guess):
        p.trial = guess if s.extends else 2 * guess  # Then only the first guess can lengthen the steps.
    # The sums about a gradient are read before M changes, so the restart comes a step after that.
    p.beta, p.squared_gradient, p.squared_length, p.is_stale = beta, new, squared_length, p.renewed
