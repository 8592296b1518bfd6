"""The recurrences that a `Solver` keeps from one solve to the next, with their recorded steps."""

from collections.abc import Callable
from dataclasses import replace

from gpucg.backends.storage import Block, HostArray
from gpucg.krylov.cg import ConjugateGradients
from gpucg.krylov.recurrence import Recurrence, System

_MOST_KEPT = 2  # A solve may change its preconditioner or its precision once.


class RecurrenceCache:
    """A solve takes its recurrence out while it runs, so that other threads make their own."""

    def __init__(self, keeps: bool = False) -> None:
        self.keeps = keeps
        self._idle: dict[object, tuple[ConjugateGradients, Callable[[], None]]] = {}

    def start(self, method: type[Recurrence], system: System, r: Block, table: HostArray) -> Recurrence:
        """A recurrence that has taken `r` over."""
        key = self._key(method, system, r, table)
        idle = self._idle.pop(key, None)
        recurrence: Recurrence
        if idle:
            recurrence, wait_for_last_solve = idle
            wait_for_last_solve()
            recurrence.restart(r, table)
        else:
            if key:
                system = replace(system, kernels=system.kernels.with_own_scratch())
            recurrence = method(system, Block(r.array, r.dtype), table)
            recurrence.cache_key = key
        r.array = None
        return recurrence

    def finish(self, recurrence: Recurrence) -> Block:
        """Take the recurrence back, and return an x that the caller may keep."""
        if not (recurrence.cache_key and isinstance(recurrence, ConjugateGradients)):
            recurrence.release()
            return recurrence.x
        kernels = recurrence.kernels
        x = kernels.load(recurrence.x.array, recurrence.x.dtype)
        # The next solve may use another stream, which must wait for this one.
        self._idle[recurrence.cache_key] = recurrence, kernels.backend.record()
        for key in list(self._idle)[:-_MOST_KEPT]:
            self._idle.pop(key, None)
        return x

    def clear(self) -> None:
        self._idle.clear()

    def _key(self, method: type[Recurrence], system: System, r: Block, table: HostArray) -> object:
        """All that must be the same for a recurrence to serve again, or None if it is not worth keeping."""
        kernels = system.kernels
        is_replayed = (
            issubclass(method, ConjugateGradients) and system.replayable and not system.A.batch_shape
        )
        is_small = 0 < r.rows * r.columns * r.dtype.itemsize <= kernels.kept_bytes
        if not (self.keeps and is_replayed and is_small):
            return None
        return (
            method,
            system.A,
            system.M,
            system.wants_last_rho,
            r.dtype,
            table.shape,
            type(kernels),
            kernels.threads,
        )
