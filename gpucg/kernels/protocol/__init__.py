"""What a kernel set must do, with one file for each job."""

from gpucg.kernels.protocol.iteration import IterationKernels
from gpucg.kernels.protocol.minimization import MinimizationKernels
from gpucg.kernels.protocol.setup import SetupKernels


class CompileError(RuntimeError):
    """A tuned kernel could not be compiled or loaded."""


class Kernels(IterationKernels, MinimizationKernels, SetupKernels):
    """A whole set. An instance serves one call, so its scratch space is never shared."""


class CudaFaultError(RuntimeError):
    """A GPU's kernel did not compile, or failed its self-test."""

    def __init__(self, message: str, is_replaced: bool = False) -> None:
        super().__init__(message)
        self.is_replaced = is_replaced  # The other fused kernels can do the call without its family.
