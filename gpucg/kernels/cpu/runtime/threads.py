"""Helper threads for the compiled loops.

Numba's threading layers are avoided: one aborts on concurrent calls and another after a fork. Each calling
thread has helpers of its own, made again after a fork, and they sleep between calls to leave BLAS the cores.
"""

import collections
import contextlib
import ctypes
import os
import queue
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import TypeAlias

from gpucg.machine import available_cores

_Job: TypeAlias = tuple[Callable[[int], None], int]
_VARIABLES = ("GPUCG_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
_local = threading.local()
_current_core = getattr(ctypes.PyDLL(None), "sched_getcpu", None) if sys.platform == "linux" else None


def thread_count() -> int:
    for variable in _VARIABLES:
        text = os.environ.get(variable, "").partition(",")[0].strip()
        if text.isdecimal() and int(text) > 0:
            return min(int(text), available_cores())
        if (
            text and variable != "OMP_NUM_THREADS"
        ):  # OpenMP's libraries ignore a bad value, and so does Numba.
            raise ValueError(f"{variable} is {text!r}; set it to a positive whole number.")
    return available_cores()


def _serve(jobs: "queue.SimpleQueue[_Job | None]") -> None:
    while job := jobs.get():
        job[0](job[1])
        del job  # An idle helper must not keep a solve's arrays alive.


class _ThreadPool:
    def __init__(self) -> None:
        self.process = os.getpid()
        self.queues: list[queue.SimpleQueue[_Job | None]] = []
        self.helpers: list[int] = []
        self.avoided: int | None = None

    def grow(self, helpers: int) -> None:
        while len(self.queues) < helpers:
            jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
            helper = threading.Thread(target=_serve, args=(jobs,), name="gpucg", daemon=True)
            helper.start()
            weakref.finalize(self, jobs.put, None).atexit = False
            self.queues.append(jobs)
            self.helpers.append(helper.native_id or 0)
            self.avoided = None

    def avoid_this_core(self) -> None:
        """Linux tends to wake a thread on the waker's core, and takes milliseconds to move it away."""
        core = _current_core() if _current_core else None
        if core != self.avoided:
            self.avoided = core
            with contextlib.suppress(OSError):  # There is no other core, or a sandbox forbids this.
                for helper in self.helpers:
                    os.sched_setaffinity(helper, os.sched_getaffinity(0) - {core})


def run_parallel(task: Callable[[int], None], parts: int) -> None:
    """Run ``task(0)`` here, and offer ``task(1) … task(parts − 1)`` to helpers. The first ends the work."""
    if parts == 1:
        task(0)
        return
    pool = getattr(_local, "pool", None)
    if pool is None or pool.process != os.getpid():
        pool = _local.pool = _ThreadPool()
    pool.grow(parts - 1)
    pool.avoid_this_core()
    for part in range(1, parts):
        pool.queues[part - 1].put((task, part))
    task(0)


def run_jobs(jobs: Sequence[Callable[[], None]], threads: int) -> None:
    """Each thread takes the next job until none is left. After an error or Ctrl-C, no new job starts."""
    waiting = collections.deque(jobs)
    endings: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def work(part: int) -> None:
        while True:
            try:
                job = waiting.popleft()
            except IndexError:
                return
            try:
                job()
            except BaseException as error:
                waiting.clear()
                endings.put(error)
                return
            del job
            endings.put(None)

    try:
        run_parallel(work, max(1, min(threads, len(jobs))))
        for _ in jobs:
            error = endings.get()
            if error:
                raise error
    finally:
        waiting.clear()
