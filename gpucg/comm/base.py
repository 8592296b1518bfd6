"""The processes that share a problem. This communicator has one; `mpi` has the other."""

import contextlib
from collections.abc import Callable
from typing import Any

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, HostArray


class Communicator:
    distributed = False

    def on(self, backend: Backend) -> "Communicator":
        """This communicator, for arrays on `backend`."""
        return self

    @property
    def kernel_allreduce(self) -> Callable[[Array], Array] | None:
        """The hook through which kernels add up the sums of all processes."""
        return self.allreduce if self.distributed else None

    def allreduce(self, array: Array) -> Array:
        return self.start_allreduce(array)()

    def start_allreduce(self, array: Array) -> Callable[[], Array]:
        """Begin adding `array` over the processes; the function returned waits for the result."""
        return lambda: array

    def allgather(self, value: Any) -> list[Any]:
        """Every process's small Python or NumPy value, in rank order."""
        return [value]

    def allreduce_max(self, array: HostArray) -> HostArray:
        return array

    def any(self, flag: bool) -> bool:
        return any(self.allgather(flag))

    def require_same(self, **values: Any) -> None:
        """Raise on all processes unless they all pass the same values."""

    def collective_errors(self) -> contextlib.AbstractContextManager[None]:
        """If the body, which must not communicate, raises on one process, raise on all."""
        return contextlib.nullcontext()


COMM_SELF = Communicator()
