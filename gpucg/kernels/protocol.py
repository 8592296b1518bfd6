"""What a kernel set must do. An instance serves one call, so its scratch space is never shared."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, Block, Csr, DType, HostArray, epsilon
from gpucg.kernels.scalars import Scalars

Coefficient: TypeAlias = float | Array  # A real number, or one per column on the host or the device.
Allreduce: TypeAlias = Callable[[Array], Array] | None  # Turns this process's sums into the global ones.
StartAllreduce: TypeAlias = Callable[[Array], Callable[[], Array]] | None  # Likewise, without waiting.
Step: TypeAlias = Callable[[], None]


class CompileError(RuntimeError):
    """A tuned kernel could not be compiled or loaded."""


class MatrixProperties(NamedTuple):
    """Each means something only if those before it are true."""

    in_bounds: bool
    canonical: bool = False  # Sorted indices, no duplicates.
    hermitian: bool = False
    diagonal: Array = None  # Real parts.
    exactly_hermitian: bool = False  # Only the kernels that can exploit it look for it.


class Product(NamedTuple):
    """The arguments of `Kernels.multiply`."""

    matrix: Csr
    v: Block
    out: Block
    rhs: Block | None = None
    weights: Array = None


class Secant(NamedTuple):
    """Where `take_step` puts s and y. If there are sums, it adds (share s)² and (share y)² to them."""

    s: Block
    y: Block
    share: Coefficient = 0.0
    moves: Block | None = None
    changes: Block | None = None


# (d, g, s, y, scaling, weight, fallback). In each column whose `fallback` is not 0, L-BFGS remembers s and y
# if `weight`, their 1 / s·y, is positive, and forgets all pairs if it is negative. It then sets d = −H g,
# with H₀ a multiple of diag(scaling), which may be None; or d = −fallback g, if that would not be downhill.
LimitedMemoryStep: TypeAlias = Callable[[Block, Block, Block, Block, Array, Coefficient, Coefficient], None]
# A rescaling is mostly sampling noise, and harms, unless the deviation of its log-weights exceeds the first,
# and it raises the squared cosine between s and y by the second.
LEAST_SPREAD, LEAST_GAIN = 1.0, 3.0
MOST_FUSED_PAIRS = 128  # Room for all of them is set aside at the start.


class BlockSteps(Protocol):
    """Block CG's work with k × k matrices. It keeps C, for which the residual is W C."""

    replayable: bool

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


class Kernels(ABC):
    kind = "portable"
    deflation_cost = 2  # What dropping finished columns costs, in iterations.
    kept_bytes = 0  # The largest block for which a Solver keeps recorded steps, and so their work space.
    threads = 1

    def __init__(self, backend: Backend) -> None:
        self.backend, self.xp = backend, backend.xp
        self.check_interval = 1 if backend.on_host else 8  # Most steps between two reads of the scalars.
        self.steps_taken = 0
        self._scratch: dict[object, Block] = {}

    @property
    def label(self) -> str:
        return f"{self.backend.name}/{self.kind}"

    def twin(self) -> "Kernels":
        """The same kernels with a scratch space of their own, which recorded steps can rely on."""
        twin = copy.copy(self)
        twin._scratch = {}
        return twin

    # Storage

    def zeros(self, rows: int, columns: int, dtype: DType) -> Block:
        native = self.backend.native(dtype)
        return Block(self.xp.zeros((rows, columns), dtype=native, device=self.backend.device), dtype)

    def zeros_like(self, block: Block) -> Block:
        return self.zeros(block.rows, block.columns, block.dtype)

    def empty_like(self, block: Block) -> Block:
        """A block that will be overwritten before it is read."""
        return self.zeros_like(block)

    def load(self, array: Array, dtype: DType) -> Block:
        """A private copy of `array`."""
        return Block(self.backend.cast(array, dtype, copy=True), dtype)

    def view(self, array: Array, dtype: DType) -> Block:
        """`array` as a block that is only read, so that it is copied only if it must be."""
        return Block(self.backend.cast(array, dtype), dtype)

    def assign(self, out: Block, array: Array) -> None:
        """Give `out` the value of `array`, which nobody else may hold."""
        out.array = self.backend.cast(array, out.dtype)

    def take_columns(self, block: Block, columns: HostArray) -> Block:
        return Block(self.backend.take(block.array, columns, axis=1), block.dtype)

    def take_rows(self, block: Block, rows: HostArray) -> Block:
        return Block(self.backend.take(block.array, rows, axis=0), block.dtype)

    def scratch(self, owner: object, rows: int, columns: int, dtype: DType) -> Block:
        """A block that `owner` may overwrite, allocated once so that the loop allocates nothing."""
        block = self._scratch.get(owner)
        if block is None or block.columns != columns or block.dtype != dtype:
            block = self._scratch[owner] = self.zeros(rows, columns, dtype)
        return block

    def chunk_width(self, rows: int, columns: int, dtype: DType, vectors: int, cache_bound: bool) -> int:
        """How many of the columns to solve together, when each needs `vectors` work vectors."""
        return columns

    def deflated_width(self, live: int, dtype: DType) -> int:
        """The width, from `live` up, at which these kernels are fastest. Finished columns fill it."""
        return live

    # Vectors

    @abstractmethod
    def axpby(
        self, out: Block, a: Coefficient, x: Block, b: Coefficient = 0.0, y: Block | None = None
    ) -> None:
        """out = a x + b y. A zero coefficient gives zero even against NaN, so it can mask columns."""

    @abstractmethod
    def add_to_rows(self, out: Block, rows: Array, values: Array) -> None:
        """out[rows] += values, for ascending rows."""

    @abstractmethod
    def scale_rows(self, out: Block, weights: Array, v: Block) -> None:
        """out = weights ∘ v, with real weights of shape (n, 1) or (n, k). `out` may be in any precision."""

    @abstractmethod
    def dots(self, x: Block, y: Block) -> Array:
        """Re(xᴴy) for each column, in the widest real dtype of the device."""

    @abstractmethod
    def max_abs(self, x: Block) -> Array:
        """The largest real or imaginary part of each column in magnitude; not finite if any is not."""

    @abstractmethod
    def gradient_products(self, new: Block, old: Block, d: Block) -> Array:
        """new·new, new·old, new·d, old·old, old·d, d·d, y·y with y = new − old, and `max_abs(new)`."""

    # Minimisation

    def survey(
        self,
        out: HostArray,
        values: Array,
        new: Block,
        old: Block,
        d: Block,
        z: Block | None,
        line: Block | None,
    ) -> None:
        """In one read: `values`; `gradient_products`; z·z, z·new and z·old; line·old and line·line."""
        parts = [values[None, :], self.gradient_products(new, old, d)]
        parts += [self.gradient_products(z, new, old)[:3, :]] if z else []
        parts += [self.dots(line, other)[None, :] for other in (old, line)] if line else []
        table = self.backend.to_numpy(self.xp.concat(parts))
        out[: len(table) - 2 * bool(line)] = table[: len(table) - 2 * bool(line)]
        if line:
            out[-2:] = table[-2:]

    def take_step(
        self,
        x: Block,
        g: Block,
        step: Coefficient,
        d: Block,
        finished: Coefficient,
        new: Block,
        secant: Secant | None,
    ) -> None:
        """x += step d; and g = new, where `finished` is 1 rather than 0."""
        if secant:
            self.axpby(secant.s, step, d)
            self.axpby(secant.y, finished, new, -finished, g)
            for sums, block in ((secant.moves, secant.s), (secant.changes, secant.y)):
                if sums:
                    self.axpby(
                        work := self.scratch("squares", x.rows, x.columns, x.dtype), secant.share, block
                    )
                    self.scale_rows(work, work.array, work)
                    self.axpby(sums, 1.0, sums, 1.0, work)
        self.axpby(x, 1.0, x, step, d)
        self.axpby(g, finished, new, 1 - finished, g)

    def renew_scaling(
        self,
        weights: Block,
        moves: Block,
        changes: Block,
        due: HostArray,
        allreduce: Allreduce,
    ) -> None:
        """In the `due` columns, halve both sums, and set the weights to √(moves / changes) over its geometric
        mean. They are 1 where that is not finite, and everywhere if they fall short of either limit above.
        """
        xp = self.xp
        logarithms = (xp.log(moves.array) - xp.log(changes.array)) / 2
        known = xp.isfinite(logarithms)

        def total(values: Array) -> Array:
            sums = xp.sum(xp.where(known, values, 0.0), axis=0)
            return allreduce(sums) if allreduce else sums

        count = total(xp.ones_like(logarithms))
        centred = logarithms - total(logarithms) / count
        gain = total(moves.array) * total(changes.array) / total(xp.sqrt(moves.array * changes.array)) ** 2
        is_telling = (total(centred**2) > LEAST_SPREAD**2 * count) & (gain > LEAST_GAIN)
        renewed = self.view(xp.where(known & is_telling, xp.exp(centred), 1.0), weights.dtype)
        is_due = 1.0 if due.all() else 1.0 * due
        self.axpby(weights, is_due, renewed, 1 - is_due, weights)
        for block in moves, changes:
            self.axpby(block, 1 - is_due / 2, block)

    def limited_memory(self, like: Block, memory: int) -> LimitedMemoryStep | None:
        """A faster form than `axpby` and `dots` would give, if there is one."""
        return None

    # Matrices

    @abstractmethod
    def inspect(self, matrix: Csr, tolerance: float) -> MatrixProperties:
        """Examine a square matrix whose row pointers are valid."""

    @abstractmethod
    def is_hermitian(self, dense: Array, dtype: DType, tolerance: float) -> bool:
        """Whether every matrix of an (m, n, n) stack is Hermitian to a relative `tolerance`."""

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
