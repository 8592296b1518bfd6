"""The processes that share a problem. This is the team of one; `mpi` has the other."""

import contextlib
from collections.abc import Callable
from typing import Any

from gpucg.backends.base import Backend
from gpucg.backends.portable import Kernels, Total
from gpucg.backends.storage import Array, HostArray


class Team:
    shared = False

    def on(self, backend: Backend) -> "Team":
        """This team, for arrays on `backend`."""
        return self

    def adapt(self, kernels: Kernels) -> Kernels:
        """Make every process's kernels take the same number of steps between two checks."""
        return kernels

    @property
    def total(self) -> Total:
        """The hook through which kernels add up the sums of all processes."""
        return self.sum if self.shared else None

    def sum(self, array: Array) -> Array:
        return self.start_sum(array)()

    def start_sum(self, array: Array) -> Callable[[], Array]:
        """Begin adding `array` over the team; the function returned waits for the result."""
        return lambda: array

    def gather(self, value: Any) -> list[Any]:
        """Every process's small Python or NumPy value, in rank order."""
        return [value]

    def max(self, array: HostArray) -> HostArray:
        return array

    def any(self, flag: bool) -> bool:
        return any(self.gather(flag))

    def require_same(self, **values: Any) -> None:
        """Raise on all processes unless they all pass the same values."""

    def together(self) -> contextlib.AbstractContextManager[None]:
        """If the body, which must not communicate, raises on one process, raise on all."""
        return contextlib.nullcontext()


ALONE = Team()


def team_of(comm: Any) -> Team:
    if comm is None:
        return ALONE
    from gpucg.backends.mpi import open_team

    return open_team(comm)
