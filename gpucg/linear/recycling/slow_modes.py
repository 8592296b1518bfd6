"""Finding the eigenvectors of M A that slow CG down, and deciding when that pays.

The late steps of a solve are mostly made of them, so Rayleigh–Ritz on those steps finds them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gpucg.backends.storage import DType, HostArray, single_dtype
from gpucg.kernels import columns
from gpucg.krylov.recurrence import System
from gpucg.linear.recycling.span import UNKNOWN, Span, orthonormalising
from gpucg.operators.inverse import ApproximateInverse

_LIFT = 5  # Times the largest of the modes' eigenvalues. More would leave outliers in a gap of the spectrum.
_MOST_LIFT = 0.45  # Of a large eigenvalue, so that the top of the spectrum hardly grows.
_LEAST_GAIN = 1.1  # Modes are used if they promise to be so many times as fast.
_SETTLED = 0.9  # A search has found nothing new unless it lowers the eigenvalues by this factor.
_MOSTLY = 0.75
_HARDENING = 1.05  # An update may have made plain solves so much slower, which deflated ones cannot show.
_TRIES = 3  # A cluster of modes takes several searches to find, and a part of it gains little.
_LONGEST_PAUSE = 32


class Overhead(NamedTuple):
    """What deflating adds to a step, as shares of it."""

    fixed: float
    per_mode: float

    def slowdown(self, modes: Any) -> Any:
        """For a number of modes, or an array of such numbers."""
        return 1 + (modes > 0) * self.fixed + modes * self.per_mode


@dataclass(frozen=True)
class SlowModes:
    span: Span = field(default_factory=Span)  # Wᴴ A W = lift · I
    lift: float = 0.0  # The modes' eigenvalues are raised by so much.
    top: float = 1.0  # A large eigenvalue of M A.
    values: HostArray | None = None  # The Ritz values. They are forgotten when A or M changes.
    candidates: Span = field(default_factory=Span)  # The steps of the last solve.
    pause: int = 0  # So many solves follow the last search before the next one.
    waited: float = 0.0
    weight: float = 1.0  # A solve that costs less than a search counts as this share of one.
    plain_rate: float = math.inf  # The iterations for each digit in the last solve without modes.
    searches: int = 0
    disappointments: int = 0

    @property
    def wants_steps(self) -> bool:
        is_first_try = self.searches < _TRIES and not self.disappointments
        return is_first_try or self.waited + self.weight >= self.pause + 1

    def after_update(self, moved: Callable[[Span], Span]) -> "SlowModes":
        """`moved` brings vectors into the new numbering."""
        vectors = replace(self, span=moved(self.span), candidates=moved(self.candidates))
        return replace(vectors, values=None, plain_rate=_HARDENING * self.plain_rate)

    def rescaled(self, system: System, dtype: DType) -> "SlowModes":
        """The same modes for a new A, in which they may have any energy."""
        storage = storage_dtype(system.M, dtype)
        [gram] = self.span.projected(system.kernels, [[system.A]], [UNKNOWN], dtype)
        basis = orthonormalising(gram, storage)
        top = _large_eigenvalue(system, dtype)
        if not (basis.size and top):
            return self._given_up()
        lift = self.lift * top / self.top
        span = self.span.rotated(system.kernels, basis * np.sqrt(lift), storage)
        return replace(self, span=span, lift=lift, top=top)

    def searched(self, system: System, dtype: DType, most: int, overhead: Overhead) -> "SlowModes":
        """The slowest modes in the old ones and the candidates, or none if they would not pay."""
        storage = storage_dtype(system.M, dtype)
        span = self.span + self.candidates
        old_values = np.zeros(0) if self.values is None else self.values
        known = [self.lift * np.eye(len(old_values)), self.lift * np.diag(old_values)]
        gram, image = _projected(span, system, known, dtype)
        values, vectors = _ritz_pairs(gram, image, storage)
        values = values[: _count_that_repays(values[:most], overhead)]
        top = _large_eigenvalue(system, dtype)
        if not (len(values) and top):
            return self._given_up()

        old = slice(len(self.span))
        pause = self._next_pause(_ritz_pairs(gram[old, old], image[old, old], storage)[0], values)
        lift = min(_MOST_LIFT * top, _LIFT * values[-1])
        modes = span.rotated(system.kernels, vectors[:, : len(values)] * np.sqrt(lift), storage)
        found = replace(self, span=modes, lift=lift, top=top, values=values, candidates=Span())
        return replace(found, pause=pause, waited=0, searches=self.searches + 1)

    def after_solve(self, steps: Span, rate: float | None, weight: float, overhead: Overhead) -> "SlowModes":
        """`rate` is its iterations for each digit, if it gained enough digits to tell."""
        later = replace(self, candidates=steps, waited=self.waited + weight, weight=weight)
        if rate is None:
            return later
        if not self.span:
            return replace(later, plain_rate=rate)
        has_lost = rate * overhead.slowdown(len(self.span)) > _LEAST_GAIN * self.plain_rate
        return self._given_up() if has_lost and (self.searches >= _TRIES or not steps) else later

    def _given_up(self) -> "SlowModes":
        count = self.disappointments + 1
        return SlowModes(pause=min(2**count, _LONGEST_PAUSE), weight=self.weight, disappointments=count)

    def _next_pause(self, before: HostArray, after: HostArray) -> int:
        """These are the Ritz values without the candidates and with them."""
        count = min(len(before), len(after))
        if count > _MOSTLY * len(after) and np.mean(after[:count] / before[:count]) > _SETTLED:
            return min(2 * (self.pause + 1), _LONGEST_PAUSE)
        # After an update a search costs as much as a solve, because the old modes are tried too.
        follows_update = bool(self.span) and self.values is None
        return max(self.pause // 2, int(follows_update))


def _projected(span: Span, system: System, known: list[HostArray], dtype: DType) -> list[HostArray]:
    """Wᴴ A W and Wᴴ A M A W. M A is Hermitian in the inner product of A, which needs no inverse of M."""
    A = system.A
    return span.projected(system.kernels, [[A], [system.M, A] if system.M else [A]], known, dtype)


def _large_eigenvalue(system: System, dtype: DType) -> float:
    """The Rayleigh quotient of noise in M A. It is 0 if A or M is at fault."""
    noise = columns.random_block(system.kernels, system.A.rows, 1, dtype)
    gram, image = _projected(Span.of(system.kernels, noise, dtype), system, [UNKNOWN, UNKNOWN], dtype)
    values = _ritz_pairs(gram, image, dtype)[0]
    return float(values.max(initial=0.0))


def _ritz_pairs(gram: HostArray, image: HostArray, dtype: DType) -> tuple[HostArray, HostArray]:
    """The values ascend, and the vectors are orthonormal in `gram`."""
    basis = orthonormalising(gram, dtype)
    if not np.isfinite(image).all():
        return np.zeros(0), UNKNOWN
    values, vectors = np.linalg.eigh(basis.conj().T @ image @ basis)
    return values, basis @ vectors


def storage_dtype(M: ApproximateInverse | None, dtype: DType) -> DType:
    """The modes need be no more precise than the M that they are added to."""
    return single_dtype(dtype) if M and M.is_rounded else dtype


def _count_that_repays(values: HostArray, overhead: Overhead) -> int:
    """CG's iterations fall as the square root of the smallest eigenvalue that is left."""
    if not (len(values) and values[0] > 0):
        return 0
    counts = np.arange(1, len(values) + 1)
    gains = np.sqrt(values / values[0]) / overhead.slowdown(counts)
    return int(counts[gains.argmax()]) if gains.max() > _LEAST_GAIN else 0
