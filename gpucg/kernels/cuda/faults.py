"""What is known to be wrong with gpucg's kernels on each GPU."""

import contextlib
from collections.abc import Iterator

from gpucg import clock
from gpucg.backends.cupy import CudaBackend
from gpucg.display import announce_compiling
from gpucg.kernels.protocol import CudaFaultError

FAULTS: dict[CudaBackend, str] = {}


@contextlib.contextmanager
def compiling(backend: CudaBackend) -> Iterator[None]:
    """The context in which kernels are compiled and tested."""
    announce_compiling()
    try:
        with clock.phase(clock.COMPILE), backend.activate():
            yield
    except (MemoryError, TimeoutError, CudaFaultError):
        raise  # The first two say nothing about the kernels.
    except Exception as error:
        FAULTS[backend] = f"{type(error).__name__}: {error}"
        raise CudaFaultError(
            f"gpucg's fused kernels failed their self-test on {backend.place}: {error}"
        ) from error
