"""Wall times for the user's information. No choice ever depends on them."""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator

COMPILE = "compile"
SET_UP = "set-up"
ITERATE = "iterate"


class Clock:
    """Each moment counts for one phase: the innermost that has been entered."""

    def __init__(self, on_change: Callable[[str], None] | None = None) -> None:
        self._seconds = dict.fromkeys((COMPILE, SET_UP, ITERATE), 0.0)
        self._on_change = on_change
        self._since = time.perf_counter()
        self.phase = ITERATE

    def enter(self, phase: str) -> None:
        now = time.perf_counter()
        self._seconds[self.phase] += now - self._since
        self._since = now
        if self._on_change and phase != self.phase:
            self._on_change(phase)
        self.phase = phase

    def seconds(self) -> dict[str, float]:
        self.enter(self.phase)
        return dict(self._seconds)


_running: contextvars.ContextVar[Clock | None] = contextvars.ContextVar("clock", default=None)


@contextlib.contextmanager
def running(clock: Clock) -> Iterator[Clock]:
    token = _running.set(clock)
    try:
        yield clock
    finally:
        _running.reset(token)


@contextlib.contextmanager
def phase(name: str) -> Iterator[None]:
    clock = _running.get()
    if clock is None:
        yield
        return
    outer = clock.phase
    clock.enter(name)
    try:
        yield
    finally:
        clock.enter(outer)
