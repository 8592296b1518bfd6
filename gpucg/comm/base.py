"""The processes that share a problem. This communicator has one; `mpi` has the other."""

import contextlib
from collections.abc import Callable
from typing import Any

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, HostArray

Spans = list[tuple[int, slice]]  # For each neighbour, its rank and its rows of a buffer.
_UNGUARDED = contextlib.nullcontext()


class Communicator:
    distributed = False
    rank = 0
    size = 1

    def on(self, backend: Backend) -> "Communicator":
        """This communicator, for arrays on `backend`."""
        return self

    @property
    def kernel_allreduce(self) -> Callable[[Array], Array] | None:
        """The hook through which kernels add up the sums of all processes."""
        return self.allreduce if self.distributed else None

    def allreduce(self, array: Array) -> Array:
        return self.start_allreduce(array)() if self.distributed else array

    def start_allreduce(self, array: Array) -> Callable[[], Array]:
        """Begin adding `array` over the processes; the function returned waits for the result."""
        return lambda: array

    def allgather(self, value: Any) -> list[Any]:
        """Every process's small Python or NumPy value, in rank order."""
        return [value]

    def alltoall(self, values: list[Any]) -> list[Any]:
        """Send ``values[rank]`` to each rank, and return what each sent here."""
        return values

    def allreduce_max(self, array: HostArray) -> HostArray:
        """NaN may come back as infinity."""
        return array

    def sum(self, number: float) -> float:
        return number

    def max(self, number: float) -> float:
        return number

    def any(self, flag: bool) -> bool:
        return self.max(flag) > 0

    def start_exchange(
        self, outgoing: Array, sends: Spans, receives: Spans, rows: int
    ) -> Callable[[], Array]:
        """Send slices of the rows of `outgoing` to their ranks, and receive `rows` rows."""
        return lambda: outgoing

    def require_same(self, **values: Any) -> None:
        """Raise on all processes unless they all pass the same values."""

    def collective_errors(self) -> contextlib.AbstractContextManager[None]:
        """If the body raises on one process, raise on all. It may communicate only through this class."""
        return _UNGUARDED


COMM_SELF = Communicator()
