"""Looking for races. kernels/races.c watches each access; this keeps track of what orders the streams."""

import contextlib
import ctypes
import itertools
from collections.abc import Iterator

from cupy_on_cpu.errors import CudaError, Status
from cupy_on_cpu.kernels import executor
from cupy_on_cpu.kernels.executor import native

_STREAMS = 256
_checking = ctypes.c_int.in_dll(native, "checking_races")
_now = ctypes.c_uint64.in_dll(native, "now")
_finished_until = (ctypes.c_uint64 * _STREAMS).in_dll(native, "finished_until")
_numbers = itertools.cycle(range(_STREAMS))


class Clock(dict[int, int]):
    """For each stream, the time up to which its work is known to have finished."""

    def __init__(self) -> None:
        self.number = next(_numbers)

    def follow(self, other: dict[int, int]) -> None:
        for stream, time in other.items():
            self[stream] = max(time, self.get(stream, 0))


host = Clock()


@contextlib.contextmanager
def checking_races(schedule: int = 0) -> Iterator[None]:
    """Schedule 0 runs blocks and threads forwards, 1 backwards, and any other in a scrambled order."""
    native.check_races(1)
    executor.schedule = schedule
    try:
        yield
    finally:
        native.check_races(0)
        executor.schedule = 0


def begin_work(clock: Clock) -> None:
    if _checking.value:
        clock.follow(host)
        clock[clock.number] = _now.value
        _finished_until[:] = [clock.get(stream, 0) for stream in range(_STREAMS)]
        native.begin_work(clock.number)


def end_work(clock: Clock) -> None:
    clock[clock.number] = _now.value


def watch(address: int, size: int, writing: bool) -> None:
    """An access by a copy or a library."""
    if _checking.value and native.region_of(address) >= 0 and native.range_races(address, size, writing):
        raise CudaError(Status.LAUNCH_FAILED, f"race between streams, in {size} bytes at {address:#x}")
