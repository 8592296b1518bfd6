"""What a minimisation knows about one problem between two evaluations."""

from typing import NamedTuple

from gpucg.line_search.base import Bracket, Constants

# What the rules tell the driver about a problem. It acts on the union over all problems.
GOES_ON, ENDED, FINISHED, MOVED, STARTING, STATIONARY, LOWEST, LEFT_BEST, SAMPLED, RENEWED = (
    1 << bit for bit in range(10)
)


class Evaluation(NamedTuple):
    """All that is read from the device about a trial, whose gradient is g₊ = g + y.

    With bounds, gradients are projected, and d is the chord to the trial.
    """

    value: float
    new: float  # g₊·g₊
    mixed: float  # g₊·g
    new_slope: float  # g₊·d
    old: float  # g·g
    old_slope: float  # g·d
    dd: float
    yy: float
    gradient_norm: float
    zz: float  # With z = M g₊. These three are 0 without M.
    z_new: float
    z_old: float
    line_slope: float  # g·d and d·d before bounds bent the line. Both are 0 without bounds.
    line_dd: float


class Settings(Constants):
    gtol: float  # Its default, if `is_relative`.
    is_relative: bool
    resolution: float  # Times |f|: the gradient that differences cannot tell from zero.
    saddle_noise: float  # Times |f|: a fall that may be only rounding.
    xtol: float
    maxiter: int
    size: int
    extends: bool  # The search can lengthen a step.
    conjugate: bool
    beta: int
    restarts: int  # A bit for each test.
    rescaling_period: int  # 0 if there is no rescaling.


class Problem(Bracket):
    """f and g are in the objective's scale."""

    status: int
    unit: float  # The user's 1,
    gtol: float  # and their gtol.

    # The iterate.
    value: float
    gradient_norm: float
    step: float  # The α that led here.
    step_scale: float  # A cautious distance for a step when nothing else is known.
    unbounded_below: float  # The value of f that shows it to have no minimum.
    first_gradient_norm: float
    tolerance: float

    # Progress.
    iterations: int
    failed_searches: int  # In a row.
    stalled_searches: int  # Since f or ‖g‖ was last lower than ever.
    least_gradient_norm: float

    # The next trial.
    trial: float  # Its α; 0 once the problem has ended.
    ends_search: bool  # The search has failed, and this is its lowest point once more, for the gradient.
    mismatch: bool  # f rose along a line on which its slope said that it falls.
    probe: float  # The α to try down from a saddle.

    # The lowest point seen. It is nearly always the newest iterate, so it is only noted as a step.
    best_value: float
    best_gradient_norm: float
    best_step: float  # Along the present line; NaN once the point itself is stored.

    # CG's memory.
    age: int
    squared_gradient: float
    squared_length: float
    is_stale: bool  # M has changed since the sums for the last direction were read.
    sampled_steps: int

    # What the last evaluation asks of the vectors.
    lowest: bool  # The trial is the lowest point,
    left_best: bool  # or that point is being left behind,
    left_step: float  # at this α.
    finished: float  # 1 if the trial becomes the iterate,
    taken: float  # by this α.
    restarted: bool  # The direction starts anew: at x0, at a saddle, or because
    failed: bool  # the search failed.
    sy: float
    share: float  # The step's weight in the rescaling,
    renewed: bool  # whose weights are now due.
    starting: float  # 1 if it needs a new direction.
    beta: float  # The factor on the old one.
    gradient_factor: float  # For a Newton-type direction that proves useless, −d / g.
    pair_weight: float  # 1 / s·y; 0 for no new pair; −1 to forget them all.
