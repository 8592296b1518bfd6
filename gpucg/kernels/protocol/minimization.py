"""The vector work of one round of a minimisation."""

from abc import abstractmethod
from typing import NamedTuple, Protocol

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.kernels.minimization_rules import is_rescaling_worthwhile
from gpucg.kernels.protocol.vectors import Allreduce, Coefficient, VectorKernels

MOST_FUSED_PAIRS = 128  # A fused L-BFGS sets aside room for all its pairs at the start.


class Evaluation(NamedTuple):
    """All that is read from the device about a trial point.

    The gradient there is `new`, the gradient at the iterate is `old`, and y = new − old. With bounds, both
    are projected, d is the chord to the trial, and `line` is the direction before the bounds bent it.
    """

    value: float
    new_new: float
    new_old: float
    new_slope: float  # new·d
    old_old: float
    old_slope: float  # old·d
    dd: float
    yy: float
    gradient_norm: float  # ‖new‖∞
    zz: float  # Here z = M new. These three are 0 without M.
    z_new: float
    z_old: float
    line_slope: float  # old·line. These two are 0 without bounds.
    line_line: float


ROW_OF = {name: row for row, name in enumerate(Evaluation._fields)}
GRADIENT_ROWS = slice(ROW_OF["new_new"], ROW_OF["gradient_norm"] + 1)  # As `gradient_products` gives them.
PRECONDITIONED_ROWS = slice(ROW_OF["zz"], ROW_OF["z_old"] + 1)
LINE_ROWS = slice(ROW_OF["line_slope"], ROW_OF["line_line"] + 1)


class Secant(NamedTuple):
    """Where `take_step` puts s and y. If there are sums, it adds (share s)² and (share y)² to them."""

    s: Block
    y: Block
    share: Coefficient = 0.0
    moves: Block | None = None
    changes: Block | None = None


class FusedLimitedMemory(Protocol):
    def __call__(
        self,
        d: Block,
        g: Block,
        secant: Secant,
        scaling: Array | None,
        pairs: Coefficient,
        weight: Coefficient,
        fallback: Coefficient,
    ) -> None:
        """Set d = −H g by L-BFGS, in each column whose `fallback` is not 0.

        A problem has made so many `pairs` since its last restart. The last of them is `secant` if `weight`,
        its 1 / s·y, is positive. H₀ is a multiple of diag(scaling). If d is not downhill, it is −fallback g.
        """


class MinimizationKernels(VectorKernels):
    @abstractmethod
    def gradient_products(self, new: Block, old: Block, d: Block) -> Array:
        """new·new, new·old, new·d, old·old, old·d, d·d, y·y with y = new − old, and `max_abs(new)`."""

    def measure_trial(
        self,
        out: HostArray,
        values: Array,
        new: Block,
        old: Block,
        d: Block,
        z: Block | None,
        line: Block | None,
    ) -> None:
        """Fill the rows of an `Evaluation` in one read from the device. `out` starts as zeros."""
        parts = [values[None, :], self.gradient_products(new, old, d)]
        if z:
            parts.append(self.gradient_products(z, new, old)[:3, :])
        if line:
            parts += [self.dots(line, old)[None, :], self.dots(line, line)[None, :]]
        table = self.backend.to_numpy(self.xp.concat(parts))
        out[: GRADIENT_ROWS.stop] = table[: GRADIENT_ROWS.stop]
        if z:
            out[PRECONDITIONED_ROWS] = table[PRECONDITIONED_ROWS]
        if line:
            out[LINE_ROWS] = table[-2:]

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
            if secant.moves and secant.changes:
                self._add_squares(secant.moves, secant.share, secant.s)
                self._add_squares(secant.changes, secant.share, secant.y)
        self.axpby(x, 1.0, x, step, d)
        self.axpby(g, finished, new, 1 - finished, g)

    def _add_squares(self, sums: Block, share: Coefficient, block: Block) -> None:
        work = self.scratch("squares", block.rows, block.columns, block.dtype)
        self.axpby(work, share, block)
        self.scale_rows(work, work.array, work)
        self.axpby(sums, 1.0, sums, 1.0, work)

    def renew_scaling(
        self,
        weights: Block,
        moves: Block,
        changes: Block,
        due: HostArray,
        allreduce: Allreduce,
    ) -> None:
        """In the `due` columns, halve both sums, and set the weights to √(moves / changes) over its geometric
        mean. They are 1 where that is not finite, and everywhere if the rescaling is not worthwhile.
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
        is_worthwhile = is_rescaling_worthwhile(total(centred**2) / count, gain)
        renewed = self.view(xp.where(known & is_worthwhile, xp.exp(centred), 1.0), weights.dtype)
        is_due = 1.0 if due.all() else 1.0 * due
        self.axpby(weights, is_due, renewed, 1 - is_due, weights)
        for block in moves, changes:
            self.axpby(block, 1 - is_due / 2, block)

    def limited_memory(self, like: Block, memory: int) -> FusedLimitedMemory | None:
        """L-BFGS for all problems in one launch, where these kernels have that and it is faster."""
        return None
