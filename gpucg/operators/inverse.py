"""A preconditioner as CG applies it, and what it promises."""

from gpucg.backends.storage import Array, Block, DType, HostArray
from gpucg.comm.base import Communicator
from gpucg.kernels.costs import step_rent
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator


class ApproximateInverse(Operator):
    is_expensive = False  # It costs several products with A and leaves few iterations.
    is_rounded = False  # It is less precise than A, and so may be what fails.
    is_exact = False  # It is the inverse of A up to rounding.
    is_singular = False  # It may add any multiple of a null vector of A to an answer.
    needs_tuned_kernels = False  # No others can apply it.
    can_go_stale = False  # It keeps parts through `Solver.update` that may stop fitting.
    is_reused = False  # It has such parts from an earlier matrix.
    patience: int | None = None  # It has failed if CG needs more steps than this.
    # It has proved A indefinite at these rows: one for each matrix, or −1.
    indefinite_rows: HostArray | None = None

    def row_weights(self, dtype: DType) -> Array | None:
        """The diagonal, (n, 1) or for a stack (n, k), if there is nothing else; kernels then fuse it."""
        return None

    def rent(self, columns: int) -> float:
        """The seconds that one application takes more on uncompiled kernels than on the tuned ones."""
        if not self.replayable or self.row_weights(self.dtype) is not None:
            return 0.0
        return step_rent(0, self.entries, columns, self.launches)

    def for_columns(self, columns: HostArray) -> "ApproximateInverse":
        return self

    def summary(self) -> list[str]:
        """Lines that tell a user what it is made of."""
        return []


class RootedInverse(ApproximateInverse):
    """Its square root and its determinant are known too."""

    def divide_by_root(self, kernels: Kernels, z: Block) -> Block:
        """M^(−1/2) z, as a new block."""
        raise NotImplementedError

    def logdet(self, kernels: Kernels, comm: Communicator) -> tuple[HostArray, float]:
        """That of each matrix, and how many roundings in applying M it may miss."""
        raise NotImplementedError


class ExplicitInverse(ApproximateInverse):
    """A matrix or a function that is applied as it is, and promises nothing."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.backend, operator.rows, operator.dtype)
        self.operator = operator
        self.replayable = operator.replayable
        self.batch_shape = operator.batch_shape
        self.exponent = operator.exponent
        self.entries = operator.entries

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        self.operator.multiply(kernels, v, out)

    def for_columns(self, columns: HostArray) -> ApproximateInverse:
        return ExplicitInverse(self.operator.for_columns(columns)) if self.batch_shape else self
