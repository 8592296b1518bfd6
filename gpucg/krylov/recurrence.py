"""What the recurrences have in common."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse


@dataclass(frozen=True)
class System:
    kernels: Kernels
    A: Operator
    M: ApproximateInverse | None = None
    wants_last_rho: bool = False  # Estimates need r·M r even after the last step.
    # It removes A's nullspace from a block in place, and is due every few steps. Without it, M does that.
    project: Callable[[Block], None] | None = None

    @property
    def replayable(self) -> bool:
        return self.A.replayable and (self.M is None or self.M.replayable)

    def for_columns(self, columns: HostArray) -> "System":
        return replace(self, A=self.A.for_columns(columns), M=self.M and self.M.for_columns(columns))

    def precondition(self, r: Block, out: Block) -> Block:
        """M r, which is `r` itself if there is no M."""
        if self.M is None:
            return r
        self.M.multiply(self.kernels, r, out)
        return out


def weakly(method: Callable[[], None]) -> Callable[[], None]:
    """Its object can keep this without a reference cycle, which would hold its vectors until a collection."""
    reference = weakref.WeakMethod(method)

    def call() -> None:
        bound = reference()
        assert bound
        bound()

    return call


class Recurrence:
    """An iteration on A x = r from x = 0. It owns `r`, and ends each system through its scalars."""

    name: str
    momentum = True
    separable = True  # Columns do not interact, so that finished ones can be dropped.
    trusts_breakdown = True  # A breakdown proves that A or M is at fault, rather than rounding.
    vectors = 4  # Blocks that it holds.
    scalars: Any
    cache_key: object = None  # If a Solver will keep it, what it can serve again.
    _repeat: Callable[[int], None] | None = None

    def __init__(self, system: System, r: Block, table: HostArray) -> None:
        self.r = r
        self.x = system.kernels.zeros_like(r)
        self.attach(system, table)

    def attach(self, system: System, table: HostArray) -> None:
        """Take up `system` and `table`, at the start and after columns were dropped."""
        self.system = system
        self.kernels = system.kernels
        self.scalars = system.kernels.scalars(table, self.r.rows)
        self.replayable = system.replayable
        self.cache_key = None
        self._repeat = None

    def move_to(self, system: System, table: HostArray) -> None:
        """Go on with the kernels of this system, which work on the same device."""
        self.release()
        for block in (self.x, *self.detach()):
            block.array = system.kernels.load(block.array, block.dtype).array
        self.attach(system, table)

    def advance(self, most: int) -> None:
        """Take between 1 and `most` steps."""
        if self._repeat is None:
            self._repeat = self.kernels.repeater(weakly(self.step), self.scalars, self.replayable)
        self._repeat(most)

    def release(self) -> None:
        """The recorded steps would keep their vectors alive."""
        self._repeat = None

    def detach(self) -> list[Block]:
        """Free the work space, and give the blocks other than x whose columns must be carried over."""
        raise NotImplementedError

    def step(self) -> None:
        raise NotImplementedError
