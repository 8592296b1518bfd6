"""What a minimisation knows about one problem between two evaluations, in the objective's scale."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpucg.line_search.base import Verdict
from gpucg.line_search.bracket import Bracket, Constants

# The rules report these events, and the driver acts on their union over all problems.
GOES_ON = 1 << 0  # The problem is still running.
ENDED = 1 << 1  # It has just ended,
STATIONARY = 1 << 2  # perhaps by converging.
FINISHED = 1 << 3  # A search has finished,
MOVED = 1 << 4  # perhaps with a step that is not zero.
STARTING = 1 << 5  # A new search needs a direction.
LOWEST = 1 << 6  # The trial is the lowest point so far.
LEFT_BEST = 1 << 7  # The lowest point is being left behind.
SAMPLED = 1 << 8  # The step counts towards the rescaling,
RENEWED = 1 << 9  # whose weights are now due.
IDLE = 1 << 10  # Many trials in a row have gained nothing.


class Settings:
    """These are the same for all problems."""

    line: Constants
    gtol: float  # If `is_relative`, this is the default.
    is_relative: bool
    resolution: float  # Differences cannot tell a gradient from zero if it is below this times |f|.
    saddle_noise: float  # A fall of this times |f| may be only rounding.
    xtol: float
    is_enclosed: bool  # Every variable has two bounds.
    maxiter: int
    size: int
    is_conjugate: bool  # Otherwise the direction is of Newton's type.
    restarts: int  # There is a bit for each test.
    rescaling_period: int  # This is 0 if there is no rescaling.


class Formulas(NamedTuple):
    """The parts of the rules that the user chooses by name."""

    judge: Callable[[Bracket, Constants], Verdict]
    next_step: Callable[[Bracket, Constants], float]
    beta: Callable[[Any], float]


class Goal:
    unit: float  # The user's 1.
    gtol: float  # The user's gtol.
    tolerance: float  # What ‖g‖∞ was last compared with.
    unbounded_below: float  # A value of f that suggests that it has no minimum.
    far: float  # A step of this length is beyond anything that the size of x0 explains.
    negligible_step: float  # One that is shorter changes no variable beyond its last digits.


class Iterate:
    value: float
    gradient_norm: float
    step: float  # The α that led here.
    step_scale: float  # A cautious distance for a step when nothing else is known.


class BestPoint:
    """The lowest point seen. It is nearly always the newest iterate, so it is only noted as a step."""

    value: float
    gradient_norm: float
    step: float  # This is along the present line, or NaN once the point itself is stored.


class Progress:
    status: int
    iterations: int
    failed_searches: int  # How many have failed in a row.
    stalled_searches: int  # How many have ended since f or ‖g‖ was last lower than ever.
    idle_trials: int  # How many trials there have been since then, or since they were last looked into.
    patience: int  # So many of those are looked into, unless this is 0.
    first_gradient_norm: float
    least_gradient_norm: float
    sampled_steps: int  # How many the rescaling has seen.


class Search:
    line: Bracket
    step: float  # The α of the next trial, or 0 once the problem has ended.
    has_failed: bool  # The next trial only returns to the lowest point, for its gradient.
    saw_mismatch: bool  # f rose along a line on which its slope said that it falls.
    probe: float  # The α to try down from a saddle.
    is_paused: bool  # The problem is being looked into, and the evaluation is not of its trial.
    begins_anew: bool  # The gradient has changed, since differences now take other steps.


class Conjugacy:
    """What CG remembers of its last direction."""

    age: int  # The steps since the last restart.
    squared_gradient: float
    squared_length: float
    is_stale: bool  # M has changed since these sums were read.


class Move:
    """What the last evaluation asks of x, g and the best point."""

    is_lowest: bool  # The trial is the lowest point so far.
    leaves_best: bool  # The lowest point must be stored now,
    best_step: float  # and this α leads to it.
    finished: float  # This is 1 if the trial becomes the iterate,
    step: float  # by this α.
    sy: float
    share: float  # The step's weight in the rescaling.
    renews_scaling: bool


class NextDirection:
    """What the last evaluation asks of d."""

    starting: float  # This is 1 if the problem needs a new direction.
    restarts: bool  # The direction starts anew: at x0, below a saddle, or after a failure.
    follows_failure: bool
    beta: float  # The factor on the old direction.
    gradient_factor: float  # If a direction of Newton's type proves useless, d is minus this times g.
    pair_weight: float  # 1 / s·y, or 0 if the step gives L-BFGS no pair.
    pairs: int  # How many pairs there have been since the last restart.


class ProblemState:
    goal: Goal
    iterate: Iterate
    best: BestPoint
    progress: Progress
    search: Search
    conjugacy: Conjugacy
    move: Move
    direction: NextDirection
