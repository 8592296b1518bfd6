"""A recurrence with its recorded steps, which a `Solver` keeps from one solve to the next."""

from collections.abc import Callable
from dataclasses import replace

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.protocol.iteration import Step
from gpucg.linear.methods.base import Recurrence, System
from gpucg.linear.methods.cg import ConjugateGradients

_MOST_KEPT = 2  # A solve may change its preconditioner or its precision once.


class Engine:
    def __init__(self, recurrence: Recurrence, key: object = None) -> None:
        """It can be used again for a solve with the same `key`, if it has one."""
        self.recurrence, self.key = recurrence, key
        self._repeat: Callable[[int], None] | None = None
        self._restart: Step | None = None

    def advance(self, most: int) -> None:
        """Take between 1 and `most` steps."""
        recurrence = self.recurrence
        self._repeat = self._repeat or recurrence.kernels.repeater(
            recurrence.step, recurrence.scalars, recurrence.replayable
        )
        self._repeat(most)

    def restart(self, r: Block, table: HostArray) -> None:
        recurrence, kernels = self.recurrence, self.recurrence.kernels
        assert isinstance(recurrence, ConjugateGradients)
        kernels.steps_taken, recurrence.r.array[...] = 0, r.array
        recurrence.scalars.write(table)
        self._restart = self._restart or kernels.record(recurrence.restart)
        self._restart()


class Shelf:
    """A solve takes its engine away meanwhile, so that other threads make their own."""

    def __init__(self, keeps: bool = False) -> None:
        self.keeps = keeps
        self._idle: dict[object, tuple[Engine, Callable[[], None]]] = {}

    def start(self, method: type[Recurrence], system: System, r: Block, table: HostArray) -> Engine:
        """An engine that has taken `r` over."""
        kernels, A, M, key = system.kernels, system.A, system.M, None
        is_replayed = issubclass(method, ConjugateGradients) and system.replayable and not A.batch_shape
        if self.keeps and is_replayed and 0 < r.rows * r.columns * r.dtype.itemsize <= kernels.kept_bytes:
            key = method, A, M, r.dtype, table.shape, type(kernels), kernels.threads
        if idle := self._idle.pop(key, None):
            engine, wait = idle
            wait()
            engine.restart(r, table)
        else:
            system = replace(system, kernels=kernels.with_own_scratch()) if key else system
            engine = Engine(method(system, Block(r.array, r.dtype), table), key)
        r.array = None
        return engine

    def finish(self, engine: Engine) -> Block:
        """Its x."""
        x, kernels = engine.recurrence.x, engine.recurrence.kernels
        if engine.key:
            x = kernels.load(x.array, x.dtype)
            self._idle[engine.key] = (
                engine,
                kernels.backend.record(),
            )  # The next solve may use another stream.
            for key in list(self._idle)[:-_MOST_KEPT]:
                self._idle.pop(key, None)
        return x
