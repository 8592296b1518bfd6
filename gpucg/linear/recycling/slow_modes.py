"""Finding the eigenvectors of M A that slow CG down, and moving their eigenvalues out of the way.

The late steps of a solve are mostly made of them, so Rayleigh–Ritz on those steps finds them. They are added to
M as a coarse level. Unlike a projection, that is positive definite however poor the vectors are.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.storage import Block, DType, HostArray, single_dtype
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.scalars import Row
from gpucg.linear.iteration import Observer
from gpucg.linear.methods.base import System
from gpucg.linear.recycling.span import UNKNOWN, Span, orthonormalising
from gpucg.operators.base import Operator

_FIRST_SNAPSHOT = 4  # The steps before it are mostly made of the fast modes.
_FIRST_INTERVAL = 2
_LIFT = 0.4  # The modes' eigenvalues are raised by this share of the largest in sight.
_LEAST_GAIN = 1.1  # Modes are used if they promise to be so many times as fast.
_SETTLED = 0.9  # A search has found nothing new unless it lowers the eigenvalues by this factor.
_PAUSE_WHILE_CHANGING = 3  # After an update a search costs a whole solve, as the old modes are tried too.
_LONGEST_PAUSE = 32


class Deflated(Operator):
    """M + W Wᴴ"""

    def __init__(self, kernels: Kernels, A: Operator, M: Operator | None, modes: Span) -> None:
        [self.modes] = modes.pieces
        super().__init__(A.backend, A.rows, dtype_of(self.modes, "modes"))
        self.comm = A.comm
        self.M = M
        is_local = kernels.can_replay_basis(self.dtype) and not A.comm.distributed
        self.replayable = is_local and (M is None or M.replayable)
        self.is_expensive = bool(M and M.is_expensive)

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        if self.M is None:
            kernels.axpby(out, 1.0, v)
        else:
            self.M.multiply(kernels, v, out)
        kernels.add_combinations(out, self.modes, self.comm.allreduce(kernels.inner_products(self.modes, v)))


class Snapshots:
    """It copies one column of x at even intervals, and lets another observer see everything."""

    def __init__(self, kernels: Kernels, most: int) -> None:
        self.kernels = kernels
        self.most = most
        self.steps = 0
        self._taken: list[Block] = []
        self._column = -1
        self._next = _FIRST_SNAPSHOT
        self._spacing = _FIRST_INTERVAL
        self.beside(None)

    def beside(self, other: Observer | None) -> "Snapshots":
        self._other = other
        self.every_step = bool(other and other.every_step)
        self.logging = bool(other and other.logging)
        self._set_interval()
        return self

    def observe(self, table: HostArray, columns: HostArray, x: Block) -> bool:
        live = columns[table[Row.LIVE] > 0]
        if self._column < 0 and len(live):
            self._column = live[0]
        if self._column in live:
            position = np.flatnonzero(columns == self._column)
            self.steps = int(table[Row.STEPS, position[0]])
            if self.steps >= self._next:
                self._take(self.kernels.take_columns(x, position))
        else:
            self._next = self.steps + _FIRST_SNAPSHOT
        self._set_interval()
        return bool(self._other and self._other.observe(table, columns, x))

    def differences(self, dtype: DType, is_converged: HostArray) -> Span:
        """The steps between the snapshots, which are conjugate. A solve that failed has none to offer."""
        taken, self._taken = self._taken, []
        if len(taken) < 2 or not is_converged[self._column]:
            return Span()
        steps = Span()
        while len(taken) > 1:
            step = taken.pop()
            self.kernels.axpby(step, 1.0, step, -1.0, taken[-1])
            steps += Span.of(self.kernels, step, dtype)
        return Span((self.kernels.xp.concat(steps.pieces),))

    def _take(self, x: Block) -> None:
        self._taken.append(x)
        if len(self._taken) > self.most + 1:
            self._taken = self._taken[::2]
            self._spacing *= 2
        self._next = self.steps + self._spacing

    def _set_interval(self) -> None:
        own = self._next - self.steps
        self.interval = min(own, self._other.interval) if self._other else own


@dataclass(frozen=True)
class SlowModes:
    span: Span = field(default_factory=Span)  # Wᴴ A W = lift · I
    lift: float = 0.0
    values: HostArray | None = None  # The Ritz values. They are forgotten when A or M changes.
    candidates: Span = field(default_factory=Span)  # The steps of the last solve.
    pause: int = 0  # So many solves follow the last search before the next one.
    waited: int = 0

    @property
    def wants_steps(self) -> bool:
        return self.waited >= self.pause

    def rescaled(self, system: System, dtype: DType) -> "SlowModes":
        """The same modes for a new A, in which they may have any energy."""
        storage = storage_dtype(system.M, dtype)
        [gram] = self.span.projected(system.kernels, [[system.A]], [UNKNOWN], dtype)
        basis = orthonormalising(gram, storage) * np.sqrt(self.lift)
        return replace(self, span=self.span.rotated(system.kernels, basis, storage) if basis.size else Span())

    def searched(self, system: System, dtype: DType, most: int, cost_of_mode: float) -> "SlowModes":
        """The slowest modes in the old ones and the candidates, or none if they would not repay their cost.

        `cost_of_mode` is what one of them adds to an iteration, as a share of the iteration.
        """
        kernels = system.kernels
        A = system.A
        storage = storage_dtype(system.M, dtype)
        # The noise shows how large the eigenvalues get.
        noise = Span.of(kernels, columns.random_block(kernels, A.rows, 1, storage), storage)
        span = self.span + self.candidates + noise
        values = np.zeros(0) if self.values is None else self.values
        known = [self.lift * np.eye(len(values)), self.lift * np.diag(values)]
        # M A is Hermitian in the inner product of A, which needs no inverse of M.
        gram, image = span.projected(kernels, [[A], [system.M, A] if system.M else [A]], known, dtype)

        values, vectors = _ritz_pairs(gram, image, storage)
        count = _count_that_repays(values[: min(most, len(values) - 1)], cost_of_mode)
        if not count:
            return SlowModes(pause=min(4 * (self.pause + 1), _LONGEST_PAUSE))
        old = slice(len(self.span))
        before = _ritz_pairs(gram[old, old], image[old, old], storage)[0][:count]
        has_settled = len(before) > 0.75 * count and np.mean(values[: len(before)] / before) > _SETTLED
        pause = min(2 * (self.pause + 1), _LONGEST_PAUSE) if has_settled else self.pause // 2
        if self.span and self.values is None:
            pause = max(pause, _PAUSE_WHILE_CHANGING)
        lift = _LIFT * values[-1]
        modes = span.rotated(kernels, vectors[:, :count] * np.sqrt(lift), storage)
        return SlowModes(modes, lift, values[:count], pause=pause)

    def after_solve(self, steps: Span) -> "SlowModes":
        return replace(self, candidates=steps, waited=self.waited + 1)


def _ritz_pairs(gram: HostArray, image: HostArray, dtype: DType) -> tuple[HostArray, HostArray]:
    """The values ascend, and the vectors are orthonormal in `gram`."""
    basis = orthonormalising(gram, dtype)
    if not np.isfinite(image).all():
        return np.zeros(0), UNKNOWN
    values, vectors = np.linalg.eigh(basis.conj().T @ image @ basis)
    return values, basis @ vectors


def storage_dtype(M: Operator | None, dtype: DType) -> DType:
    """The modes need be no more precise than the M that they are added to."""
    return single_dtype(dtype) if M and M.is_rounded else dtype


def _count_that_repays(values: HostArray, cost_of_mode: float) -> int:
    """CG's iterations fall as the square root of the smallest eigenvalue that is left."""
    if not (len(values) and values[0] > 0):
        return 0
    counts = np.arange(1, len(values) + 1)
    gains = np.sqrt(values / values[0]) / (1 + counts * cost_of_mode)
    return int(counts[gains.argmax()]) if gains.max() > _LEAST_GAIN else 0
