"""The decisions that a minimisation makes on its device. Like `scalar_rules`, they serve every kernel set."""

import math
from typing import Any

LEAST_VARIANCE = 1.0  # Of the logarithms of a rescaling's weights.
LEAST_GAIN = 3.0  # In the squared cosine between s and y.


def is_downhill(slope: Any) -> Any:
    """Whether −H g is of use, given g·H g."""
    return (slope > 0) & (slope < math.inf)


def is_rescaling_worthwhile(variance: Any, gain: Any) -> Any:
    """A rescaling that falls short of either limit is mostly sampling noise, and does harm."""
    return (variance > LEAST_VARIANCE) & (gain > LEAST_GAIN)
