"""Which families of gpucg's kernels are known to be wrong on each GPU."""

import contextlib
from collections.abc import Iterator

from gpucg import clock
from gpucg.backends.cupy import CudaBackend
from gpucg.display import announce_compiling
from gpucg.kernels.protocol import CudaFaultError
from gpucg.status import warn

# These two have a reference that works beside the other kernels. Any other family makes the steps of a call.
SET_UP = "set-up"
FACTOR = "factor"

FAULTS: dict[tuple[CudaBackend, str], str] = {}


def is_sound(backend: CudaBackend, family: str) -> bool:
    return (backend, family) not in FAULTS


@contextlib.contextmanager
def compiling(backend: CudaBackend, family: str) -> Iterator[None]:
    """The context in which a family is compiled and tested. One that has failed is not tried again."""
    is_replaced = family in (SET_UP, FACTOR)
    if not is_sound(backend, family):
        raise CudaFaultError(FAULTS[backend, family], is_replaced)
    announce_compiling()
    try:
        with clock.phase(clock.COMPILE), backend.activate():
            yield
    except (MemoryError, TimeoutError, CudaFaultError, Warning):
        raise  # They say nothing about this family.
    except Exception as error:
        problem = FAULTS[backend, family] = (
            f"gpucg's fused kernels for {family} failed their self-test on {backend.place}: "
            f"{type(error).__name__}: {error}."
        )
        warn(f"{problem} The slower portable kernels do that work instead.", RuntimeWarning)
        raise CudaFaultError(problem, is_replaced) from error
