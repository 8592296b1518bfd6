"""The products and the fused steps of the linear recurrences."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.storage import Array, Block, Csr, DType, HostArray, epsilon
from gpucg.kernels.protocol.vectors import Allreduce, VectorKernels
from gpucg.kernels.scalars import Scalars

StartAllreduce: TypeAlias = Callable[[Array], Callable[[], Array]] | None  # It returns without waiting.
Step: TypeAlias = Callable[[], None]

PANEL_BYTES = 128  # Per row. Wider panels save few matrix reads, and push neighbouring rows out of cache.
_LEAST_CHUNK_BYTES = 1 << 19  # Repays the Python that a chunk costs, and still stays in cache.


class Product(NamedTuple):
    """The arguments of `IterationKernels.multiply`."""

    matrix: Csr
    v: Block
    out: Block
    rhs: Block | None = None
    weights: Array = None


class BlockSteps(Protocol):
    """Block CG's work with k × k matrices."""

    replayable: bool
    C: Array  # The residual is W C.

    def step_lengths(self, s: Block, t: Block) -> tuple[Array, Array]:
        """−ξ, and ξ C in the live columns, where ξ = (Sᴴ T)⁻¹. If that is not definite, every system ends."""

    def normalise(self, v: Block, z: Block) -> tuple[Array, Array]:
        """Test the residual V C; then give ζ⁻¹ and ζᴴ, where ζᴴ ζ = Vᴴ Z, and set C = ζ C.

        Both methods leave out the directions that depend on the others up to rounding.
        """

    def mix(self, out: Block, x: Block, coefficients: Array, base: Block | None = None) -> None:
        """out = base + x coefficients. `out` may be `base`, but not `x`."""


def dependence(dtype: DType, sum_dtype: DType) -> float:
    """A direction is dependent if the others leave it no more than this share of its squared length."""
    return max(100 * epsilon(sum_dtype), (30 * epsilon(dtype)) ** 2)


def cached_width(rows: int, columns: int, dtype: DType) -> int:
    """How many of the columns suit a CPU's cache."""
    panels = max(1, _LEAST_CHUNK_BYTES // (PANEL_BYTES * max(rows, 1)))
    return min(columns, panels * PANEL_BYTES // dtype.itemsize)


class IterationKernels(VectorKernels):
    dropping_cost = 2  # Dropping the finished columns costs as much as this many iterations.
    kept_bytes = 0  # For blocks up to this size, a Solver keeps the recorded steps and their work space.

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        self.check_interval = 1 if backend.on_host else 8  # The most steps between two reads of the scalars.
        self.steps_taken = 0

    def chunk_width(self, rows: int, columns: int, dtype: DType, vectors: int, cache_bound: bool) -> int:
        """How many of the columns to solve together, when each needs `vectors` work vectors."""
        return columns

    def entry_cost(self, matrix: Csr) -> float:
        """The visits that a product makes for each entry, in the format that the matrix has so far."""
        return 1.0

    def width_after_dropping(self, live: int, dtype: DType) -> int:
        """The width, from `live` up, at which these kernels are fastest. Finished columns fill it."""
        return live

    @abstractmethod
    def multiply(
        self,
        matrix: Csr,
        v: Block,
        out: Block,
        rhs: Block | None = None,
        weights: Array | None = None,
        precise: bool = False,
    ) -> None:
        """out = A v; with `rhs`, rhs − A v; with `weights` too, the relaxation v + weights ∘ (rhs − A v).

        `out` may be `rhs`, but not `v`. `precise` does the arithmetic of a residual in double precision.
        """

    def multiply_dense(self, matrix: Array, v: Block, out: Block, base: Block | None = None) -> None:
        """out = base + matrix v, all in one precision. `out` may be `base`, but not `v`."""
        product = matrix @ v.array
        self.assign(out, base.array + product if base else product)

    def inner_products(self, basis: Array, v: Block) -> Array:
        """Wᴴ v on this process, in at least W's precision. Each row of `basis` is a column of W."""
        dtype = dtype_of(basis, "basis")
        vectors = self.backend.cast(v.array, dtype)
        return self.xp.conj(basis @ self.xp.conj(vectors)) if dtype.kind == "c" else basis @ vectors

    def add_combinations(self, out: Block, basis: Array, coefficients: Array) -> None:
        """out += W coefficients"""
        combinations = basis.mT @ self.backend.cast(coefficients, dtype_of(basis, "basis"))
        self.axpby(out, 1.0, out, 1.0, self.view(combinations, out.dtype))

    def can_replay_basis(self, dtype: DType) -> bool:
        """Whether the two methods above only launch kernels."""
        return False

    def subtract_from_rows(self, block: Block, start: int, matrix: Csr) -> None:
        """block[start : start + m] −= matrix block, for a matrix of m rows that reads none of those."""
        stop = start + matrix.shape[0]
        view = block.array[start:stop, :]
        rows = Block(view, block.dtype)
        self.multiply(matrix, block, rows, rows)
        if rows.array is not view:  # Portable kernels make a new array.
            after = [block.array[stop:, :]] if stop < block.rows else []
            block.array = self.xp.concat([block.array[:start, :], rows.array, *after])

    def multiply_in_turn(self, products: list[Product]) -> None:
        """Kernels may join small ones into one launch."""
        for product in products:
            self.multiply(*product)

    @abstractmethod
    def multiply_stack(
        self, stack: Array, owners: HostArray, v: Block, out: Block, precise: bool = False
    ) -> None:
        """Multiply column j of `v` by the matrix ``stack[owners[j]]``."""

    # Conjugate gradients. The scalars are those that `scalars` returned.

    @abstractmethod
    def scalars(self, table: HostArray, rows: int) -> Scalars:
        """Put the table beside vectors of so many rows."""

    def product_and_step_length(
        self, matrix: Csr, p: Block, q: Block, scalars: Any, allreduce: Allreduce = None
    ) -> None:
        """q = A p, then `step_length`."""
        self.multiply(matrix, p, q)
        self.step_length(p, q, scalars, allreduce)

    @abstractmethod
    def step_length(self, p: Block, q: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        """α = ρ / p·q"""

    @abstractmethod
    def update_residual(
        self, r: Block, q: Block, weights: Array | None, scalars: Any, allreduce: Allreduce = None
    ) -> None:
        """`step_residual`, then `residual_products` with z = weights ∘ r, which is never stored."""

    @abstractmethod
    def step_residual(self, r: Block, q: Block, scalars: Any) -> None:
        """r −= α q"""

    def unless_target_met(self, r: Block, scalars: Any, step: Step) -> None:
        """Take the step. The kernels may skip it if `residual_products` will end every system."""
        step()

    @abstractmethod
    def residual_products(self, r: Block, z: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        """Test r·r against the target; β = r·z / ρ; ρ = r·z."""

    @abstractmethod
    def update_iterate(
        self, x: Block | None, p: Block, z: Block, weights: Array | None, scalars: Any
    ) -> None:
        """x += α p, if there is an x; p = weights ∘ z + β p, or 0 where a system has ended."""

    @abstractmethod
    def predict(
        self, r: Block, z: Block, p: Block, s: Block, t: Block, scalars: Any, start: StartAllreduce
    ) -> Step:
        """Pipelined CG's one reduction: `residual_products`, `step_length` by p·s, and a forecast of β.

        That is (ρ − 2 α s·z + α² s·t) / ρ. The scalars are ready once the function returned has been called.
        """

    @abstractmethod
    def block_steps(self, like: Block, table: HostArray) -> tuple[BlockSteps, Scalars]:
        """For blocks like this one, and the scalars that they update."""

    def record(self, step: Step) -> Step:
        """A faster form, with the same bits, of a replayable `step` that has already run once."""
        return step

    def repeater(self, step: Step, scalars: Scalars, replayable: bool) -> Callable[[int], None]:
        """A function that takes between 1 and `most` steps without reading anything back.

        A `replayable` step only calls these kernels, on the same blocks every time, so that a backend
        may record it once and replay it.
        """

        def repeat(most: int) -> None:
            # Start with short intervals: steps past the end of a quick solve are wasted.
            count = min(most, self.check_interval, max(4, self.steps_taken))
            for _ in range(count):
                step()
            self.steps_taken += count

        return repeat
