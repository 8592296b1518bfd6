"""What orders two streams, and what does not."""

import cupy
import pytest

from cupy_on_cpu.races import checking_races
from tests.support.selftests import refused

ORDERINGS = {
    "event": lambda first, second: second.wait_event(first.record()),
    "stream": lambda first, second: first.synchronize(),
    "host event": lambda first, second: first.record().synchronize(),
    "device": lambda first, second: cupy.cuda.Device().synchronize(),
}
USES = {"kernel": lambda x: x + 1, "copy": lambda x: x.get(), "library": lambda x: x @ x}


def write_then_use(ordering, use, non_blocking=True):
    first, second = cupy.cuda.Stream(non_blocking=non_blocking), cupy.cuda.Stream.null
    with checking_races():
        with first:
            x = cupy.arange(4.0).reshape(2, 2)
        ordering(first, second)
        return use(x)


@pytest.mark.parametrize("use", USES)
def test_missing_wait_is_caught(use):
    with refused("race between streams"):
        write_then_use(lambda first, second: None, USES[use])


@pytest.mark.parametrize("ordering", ORDERINGS)
def test_waits_order_the_streams(ordering):
    assert write_then_use(ORDERINGS[ordering], cupy.sum) == 6


def test_default_stream_waits_for_blocking_ones():
    assert write_then_use(lambda first, second: None, cupy.sum, non_blocking=False) == 6
