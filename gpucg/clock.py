"""Wall times for the user's information. No choice ever depends on them."""

import contextvars
import time
from collections.abc import Callable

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


class running:
    """A context in which `phase` counts for this clock."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def __enter__(self) -> None:
        self._token = _running.set(self._clock)

    def __exit__(self, *_: object) -> None:
        _running.reset(self._token)


class phase:
    """A context. It is a class because that costs a third of what a generator does."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._clock = _running.get()

    def __enter__(self) -> None:
        if self._clock:
            self._outer = self._clock.phase
            self._clock.enter(self._name)

    def __exit__(self, *_: object) -> None:
        if self._clock:
            self._clock.enter(self._outer)
