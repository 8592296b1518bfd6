"""Recorded kernel calls, and running them on the thread pool without returning to Python."""

import contextlib
import ctypes
import functools
import struct
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.kernels.cpu.layout import (
    EVEN_CUTS,
    LAUNCH_WORDS,
    MOST_ARGUMENTS,
    NO_LANES,
    SIGNAL_WORDS,
    Callee,
    Records,
    Signal,
    TileShape,
)
from gpucg.kernels.cpu.runtime.library import address_of
from gpucg.kernels.cpu.runtime.memory import address
from gpucg.kernels.cpu.runtime.threads import run_parallel
from gpucg.machine import thread_count

# Work is counted in numbers touched.
_WORK_PER_THREAD = 200_000  # Repays waking a thread.
_WORK_PER_BARRIER = 4000  # Repays a thread's wait at one barrier.
_WORK_PER_CALL = 3.5e8  # A fraction of a second, after which Python can see Ctrl-C.
_TILE_ENTRIES = 4096  # Several tiles across one stretch of rows then share it in cache.

Argument: TypeAlias = HostArray | int | Callable[..., Any] | None

_LAUNCH = struct.Struct(f"{LAUNCH_WORDS}q")
_RUN_SIGNATURE = ("int64", int, int, "float64", int, int, int, int, "int64", int, "int64")
_DTYPE_NAMES = {np.dtype(code): np.dtype(code).name for code in "bBHiIlLqQfdFD"}


@functools.cache
def _runner() -> tuple[Any, int]:
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(_RUN_SIGNATURE))
    if sys.platform == "win32":
        sched_yield = ctypes.windll.kernel32.SwitchToThread
    else:
        sched_yield = ctypes.CDLL(None).sched_yield
    run = prototype(address_of("runner.run", _RUN_SIGNATURE))
    return run, ctypes.cast(sched_yield, ctypes.c_void_p).value or 0


def _encoded(name: str, shape: TileShape, arguments: Sequence[Argument]) -> tuple[tuple[Any, ...], list[int]]:
    """The signature that the loop must be compiled for, and a word for each argument."""
    signature: list[Any] = [shape]
    values = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if not argument.flags.c_contiguous:
                raise ValueError(f"An argument of the loop {name} is not C-contiguous.")
            signature.append(
                _DTYPE_NAMES.get(argument.dtype) or Records(argument.dtype, int(argument.size > 1))
            )
            values.append(address(argument))
        elif callable(argument):
            signature.append(Callee(argument.__module__, argument.__name__))
            values.append(0)
        else:
            signature.append(None if argument is None else int)
            values.append(argument or 0)
    return tuple(signature), values


@functools.cache
def _function_at(entry_point: int, words: int) -> Any:
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * words)(entry_point)


def call(name: str, *arguments: Argument) -> None:
    """Run a loop that takes no tile, once and on this thread. Other threads may run meanwhile."""
    signature, values = _encoded(name, NO_LANES, arguments)
    _function_at(address_of(name, signature), len(signature))(0, *values)


class Program:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.row_parts = threads  # The most that may share the rows.
        self.work = 0
        self._columns = 0
        self._preferred_group = 0
        self._can_split_columns = True
        self._guard = 0
        self._words = bytearray()
        self._arrays: list[Argument] = []  # The words are bare addresses, so keep their owners alive.

    def add(
        self,
        name: str,
        shape: TileShape,
        extent: tuple[int, int],
        *arguments: Argument,
        work: int = 0,
        cuts: Sequence[int] = EVEN_CUTS,
    ) -> "Program":
        """Record a call of the loop `name` over a block of `extent` rows and columns."""
        rows, columns = extent
        signature, values = _encoded(name, shape, arguments)
        self._arrays += arguments
        tile_rows = max(_TILE_ENTRIES // max(columns, 1) // 16 * 16, 64)
        record = [address_of(name, signature), rows, columns, shape.width, shape.along_rows, tile_rows]
        record.append(self._guard)
        # A loop that has the block's width compiled in always works on all of its columns.
        if shape.columns or shape.along_rows or (self._words and columns != self._columns):
            self._can_split_columns = False
        self._words += _LAUNCH.pack(*record, *values, *[0] * (MOST_ARGUMENTS - len(values)), *cuts)
        self._columns = columns
        self.work += work + 3 * rows * columns
        return self

    @contextlib.contextmanager
    def only_if_any(self, numbers: HostArray) -> Iterator[None]:
        """The calls recorded in this context are skipped while the numbers of all their columns are zero."""
        self._arrays.append(numbers)
        self._guard = address(numbers)
        try:
            yield
        finally:
            self._guard = 0

    def prefer_column_groups(self, size: int) -> None:
        """Let threads take groups of so many columns instead of sharing the rows, if every call allows it."""
        self._preferred_group = size

    @property
    def group(self) -> int:
        """How many columns a thread takes at a time, or 0 if the threads share the rows."""
        has_enough = self._columns >= self._preferred_group * self.threads
        return self._preferred_group if self._can_split_columns and has_enough else 0

    @property
    def is_serial(self) -> bool:
        """Whether one round takes a single thread."""
        return self.threads == 1 or self.work < 2 * _WORK_PER_THREAD

    def run(self, most: int = 1, live: HostArray | None = None) -> None:
        """Run up to `most` rounds, ending early once `live` is all zero."""
        launches = len(self._words) // _LAUNCH.size
        work = max(self.work, 1)
        rounds = max(1, min(most, int(_WORK_PER_CALL * self.threads / work)))
        parts = min(self.threads, work * rounds // _WORK_PER_THREAD)
        if self.group:
            parts = min(parts, -(-self._columns // self.group))
        else:
            parts = min(parts, self.row_parts, work // (launches * _WORK_PER_BARRIER))
        parts = max(parts, 1)
        words = np.frombuffer(self._words, np.int64)
        signals = np.zeros(SIGNAL_WORDS * (1 + parts), np.int64)  # Each thread's `Where` and claim follow.
        run, sched_yield = _runner()
        base = address(signals)
        head = (
            address(words),
            launches,
            rounds,
            0 if live is None else address(live),
            self._columns,
            self.group,
        )

        owners = [self._arrays, live]  # After Ctrl-C, a helper may still be at work when this call has ended.

        def task(part: int, kept: object = (owners, words, signals)) -> None:
            run(*head, part, parts, base, sched_yield, base + 8 * SIGNAL_WORDS * (1 + part))

        try:
            run_parallel(task, parts)
        except BaseException:
            signals[Signal.STOP] = 1
            raise
        owners.clear()  # A helper that starts late only reads that all is done.


def run_over_rows(name: str, rows: int, work: int, *arguments: Argument) -> None:
    """Run a loop that has no lanes. A name without a dot is that of one in `loops.setup`."""
    Program(thread_count()).add(
        name if "." in name else f"setup.{name}", NO_LANES, (rows, 1), *arguments, work=work
    ).run()
