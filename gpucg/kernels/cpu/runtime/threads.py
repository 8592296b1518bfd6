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
from typing import TypeAlias, TypeVar

from gpucg.machine import ignoring_system_errors

_Item = TypeVar("_Item")
_POLLING_SECONDS = 0.1
_Job: TypeAlias = tuple[Callable[[int], None], int]
_local = threading.local()
_current_core = getattr(ctypes.PyDLL(None), "sched_getcpu", None) if sys.platform == "linux" else None


def try_to_start(thread: threading.Thread) -> bool:
    """False if the interpreter is shutting down, or the system allows no more threads."""
    try:
        thread.start()
    except RuntimeError as error:
        if "new thread" not in str(error):  # A signal's handler has raised it while `start` waited.
            raise
        return False
    return True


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
        """It stays smaller if the system refuses a thread."""
        while len(self.queues) < helpers:
            jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
            helper = threading.Thread(target=_serve, args=(jobs,), name="gpucg", daemon=True)
            if not try_to_start(helper):
                return
            weakref.finalize(self, jobs.put, None).atexit = False
            self.queues.append(jobs)
            self.helpers.append(helper.native_id or 0)
            self.avoided = None

    def avoid_this_core(self) -> None:
        """Linux tends to wake a thread on the waker's core, and takes milliseconds to move it away."""
        core = _current_core() if _current_core else None
        if core != self.avoided:
            self.avoided = core
            with ignoring_system_errors():  # There is no other core, or a sandbox forbids this.
                for helper in self.helpers:
                    os.sched_setaffinity(helper, os.sched_getaffinity(0) - {core})


def _pool(role: str, helpers: int) -> _ThreadPool:
    pool: _ThreadPool | None = getattr(_local, role, None)
    if pool is None or pool.process != os.getpid():
        pool = _ThreadPool()
        setattr(_local, role, pool)
    pool.grow(helpers)
    return pool


def start_helpers(parts: int) -> None:
    """Start now the threads that `run_parallel` would start, so that their memory is already taken."""
    _pool("helpers", parts - 1)


def run_parallel(task: Callable[[int], None], parts: int) -> None:
    """Run ``task(0)`` here, and offer ``task(1) … task(parts − 1)`` to helpers. The first ends the work."""
    if parts == 1:
        task(0)
        return
    pool = _pool("helpers", parts - 1)
    pool.avoid_this_core()
    for part, jobs in enumerate(pool.queues[: parts - 1], start=1):
        jobs.put((task, part))
    task(0)


def wait_for(items: queue.SimpleQueue[_Item]) -> _Item:
    """The next item. Ctrl-C on Windows wakes no lock, so Python must get a turn now and then."""
    while True:
        with contextlib.suppress(queue.Empty):
            return items.get(timeout=_POLLING_SECONDS)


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
            error = wait_for(endings)
            if error:
                raise error
    finally:
        waiting.clear()


def run_uninterrupted(job: Callable[[], None], cancel: Callable[[], None]) -> None:
    """Run a job that must get to its own clean-up. On Ctrl-C, `cancel` asks it to end soon.

    Python runs signal handlers in the main thread alone, so that one leaves the job to a deputy and waits.
    """
    is_interruptible = threading.current_thread() is threading.main_thread() and not sys.is_finalizing()
    deputies = _pool("deputy", 1).queues if is_interruptible else []
    if not deputies:
        job()
        return
    errors: list[BaseException] = []

    def work(part: int) -> None:
        try:
            job()
        except BaseException as error:
            errors.append(error)

    def wait() -> None:
        """The deputy takes its jobs in order, so it answers once it has finished the earlier ones."""
        answers: queue.SimpleQueue[int] = queue.SimpleQueue()
        deputies[0].put((answers.put, 0))
        wait_for(answers)

    try:
        deputies[0].put((work, 0))
        wait()
    except BaseException:
        cancel()
        wait()
        raise
    if errors:
        raise errors.pop()
