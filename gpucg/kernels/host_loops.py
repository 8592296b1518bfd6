"""Running the loops of `graphs`: compiled, or by Python."""

from collections.abc import Callable, Sequence

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.kernels.protocol import Kernels


class HostLoops:
    def __init__(self, kernels: Kernels) -> None:
        """They are compiled if these kernels of the host are."""
        self.is_compiled = kernels.kind == "tuned"
        self.threads = kernels.threads

    def run(self, loop: Callable[..., None], *arguments: HostArray | int) -> None:
        if self.is_compiled:
            from gpucg.kernels.cpu.runtime.program import call

            call(f"plain.{loop.__module__}.{loop.__name__}", *arguments)
        else:  # A memoryview gives Python's own integers, which are faster than NumPy's and do not overflow.
            loop(*(each.data if isinstance(each, np.ndarray) else each for each in arguments))

    def run_jobs(self, jobs: Sequence[Callable[[], None]]) -> None:
        """Run independent jobs, on several threads if the loops are compiled."""
        from gpucg.kernels.cpu.runtime.threads import run_jobs

        run_jobs(jobs, self.threads)
