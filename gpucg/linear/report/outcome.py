"""What has become of some columns, before it is shaped into a result."""

from typing import NamedTuple

from gpucg.backends.storage import Array, HostArray
from gpucg.linear.auto.ladder import Ladder
from gpucg.linear.auto.strategy import Strategy


class Outcome(NamedTuple):
    """Each array has an entry for each column, in the user's units."""

    x: Array
    status: HostArray
    iterations: HostArray
    residual_norm: HostArray
    tested_norm: HostArray  # It is the residual norm, or the scaled one if that is what failed.
    tolerance: HostArray
    b_norm: HostArray
    advice: HostArray | None  # It holds text where there is more to say than the status does.
    strategies: list[Strategy]
    ladder: Ladder | None = None
