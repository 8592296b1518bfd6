"""Deciding whether x is a minimum as far as rounding lets anyone tell, although its gradient is not small.

Two things must hold. Moving x by a few rounding errors must change the gradient by as much as its size.
And a Newton step must promise no more than the noise in f, since the gradient's noise can hide the gentle
slope of a valley. That promise is Σ (g·p)² / (2 p·Hp) over conjugate directions p, with Hp from a gradient.
"""

from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray, epsilon
from gpucg.kernels import columns
from gpucg.nonlinear.objective import Objective

_ROUNDINGS = 4  # The noise is what a move of so many rounding errors changes.
_NOISE_SAMPLES = 3
_NOISE_MARGIN = 3  # A gradient, or a fall in f, is noise if it is within this factor of that change.
# These are curvatures p·Hp, in units of the noise in f.
_LEAST_CURVATURE = 200
_WANTED_CURVATURE = 1000
_MOST_CURVATURE = 1e8
_RAISE = 100  # From one try to the next.
_TRIES = 6
_MOST_MISFIT = 0.1  # Of p·Hp. A parabola through the probe must explain f so well.
_MOST_AXES = 30  # So many variables get a direction each. More get CG's directions,
_MOST_DIRECTIONS = 100  # of which at most so many
_SOLVED = 0.01  # must bring the model's gradient down to this share.


_Finding = TypeVar("_Finding")
# It yields each point at which it needs f and the gradient, and is sent those two.
Enquiry: TypeAlias = Generator[Block, tuple[HostArray, Block], _Finding]


class _Probe(NamedTuple):
    move: Array  # p
    change: Array  # That of the gradient, which is Hp.
    rise: HostArray  # That of f.
    curvature: HostArray


class RoundingFloor:
    """Arrays have a column for each problem, and are zero in the variables that bounds hold."""

    def __init__(
        self, objective: Objective, x: Block, value: HostArray, gradient: Block, projected: Block
    ) -> None:
        self.objective = objective
        self.space = objective.space
        self.xp = xp = self.space.backend.xp
        self.x = x.array
        self.value = value
        self.is_free = (
            objective.box.free(x, projected) if objective.box else xp.ones_like(x.array, dtype=xp.bool)
        )
        self.gradient = xp.where(self.is_free, gradient.array, 0.0)
        self.eps = epsilon(objective.value_dtype)
        self.sizes = xp.abs(x.array)
        if objective.differences:
            self.sizes = xp.maximum(self.sizes, objective.differences.scales)
        self.held = np.zeros(len(value), bool)  # The problems whose x must stay as it is for now.
        self.samples: list[_Probe] = []
        self.noise = self.eps * abs(value)  # That in f.

    def is_gradient_noise(self, which: HostArray) -> Enquiry[HostArray]:
        """It also measures the noise in f."""
        space = self.space
        patterns = columns.random_block(space.kernels, space.rows, _NOISE_SAMPLES, space.dtype).array
        size = self._max_abs(self.gradient)
        change = np.zeros(space.count)
        for sample in range(_NOISE_SAMPLES):
            self.held = which
            move = _ROUNDINGS * self.eps * self.sizes * patterns[:, sample : sample + 1]
            probe = yield from self._probe(move, which)
            self.samples.append(probe)
            change = np.maximum(change, self._max_abs(probe.change))
            self.noise = np.maximum(self.noise, abs(probe.rise))
            which = which & np.isfinite(change + self.noise) & (size <= _NOISE_MARGIN**3 * change)
            if not which.any():  # One sample may be small by chance, but not by so much.
                break
        return np.asarray(which & (size <= _NOISE_MARGIN * change))

    def is_minimum(self, which: HostArray) -> Enquiry[HostArray]:
        space = self.space
        has_axes = space.size <= _MOST_AXES and not space.comm.distributed
        residual = self.gradient  # That of the model, at its minimum over the directions so far.
        small_enough = _SOLVED**2 * self._dots(residual, residual)
        promise = np.zeros(space.count)
        allowance = _NOISE_MARGIN * self.noise
        earlier: list[_Probe] = []
        is_open = which
        for number in range(space.size if has_axes else _MOST_DIRECTIONS):
            if not is_open.any():
                break
            self.held = is_open
            seed = self._axis(number) if has_axes else residual
            has_seed = is_open & (self._max_abs(seed) > 0)
            probe, is_measured = yield from self._conjugate_probe(seed, earlier, has_seed)
            earlier = [*earlier, probe] if has_axes else [probe]

            slope = self._dots(residual, probe.move)
            residual = residual - self._times(slope / probe.curvature, probe.change)
            promise += slope**2 / (2 * probe.curvature)
            noise_in_slope = np.max(
                [abs(self._dots(sample.change, probe.move)) for sample in self.samples], axis=0
            )
            allowance += _NOISE_MARGIN * noise_in_slope**2 / (2 * probe.curvature)

            which = which & (is_measured | ~has_seed)
            is_open = which & (has_axes or ~(self._dots(residual, residual) <= small_enough))
        return np.asarray(which & (promise <= allowance) & (has_axes or ~is_open))

    def _conjugate_probe(
        self, seed: Array, earlier: list[_Probe], which: HostArray
    ) -> Enquiry[tuple[_Probe, HostArray]]:
        """A probe that is conjugate to the earlier ones, and along which f is a parabola.

        It also says for which problems one was found. In the others, the move is zero.
        """
        xp = self.xp
        length = self._max_abs(xp.where(seed != 0, self.sizes, 0.0))
        move = self._times(
            self.eps ** (1 / 3) * np.where(length > 0, length, 1.0) / self._max_abs(seed), seed
        )
        for other in earlier:
            move = move - self._times(self._dots(other.change, move) / other.curvature, other.move)

        found = _Probe(xp.zeros_like(seed), xp.zeros_like(seed), np.zeros(len(which)), np.ones(len(which)))
        is_found = np.zeros_like(which)
        wanted = _WANTED_CURVATURE * self.noise
        for _ in range(_TRIES):
            if not which.any():
                break
            probe = yield from self._probe(self._with_room(move), which)
            # Errors in the earlier probes leave some of their curvature in this one, and it shows how much.
            move = probe.move
            own_curvature = probe.curvature
            for other in earlier:
                overlap = self._dots(other.move, probe.change) / other.curvature
                move = move - self._times(overlap, other.move)
                own_curvature = own_curvature - overlap**2 * other.curvature
            misfit = abs(probe.rise - self._dots(self.gradient, probe.move) - probe.curvature / 2)
            is_clear = own_curvature > np.maximum(_LEAST_CURVATURE * self.noise, probe.curvature / 2)
            is_good = which & is_clear & (misfit <= _MOST_MISFIT * own_curvature)
            found = self._chosen(is_good, probe, found)
            is_found |= is_good
            # A misfit on a long probe is f's own. On a short one, it may be noise that the samples missed.
            wanted = np.where(is_clear & (own_curvature < 2 * wanted), _RAISE * wanted, wanted)
            which = which & ~is_good & (wanted < _MOST_CURVATURE * self.noise)
            stretch = np.sqrt(wanted / np.maximum(abs(own_curvature), self.noise))
            move = self._times(np.where(np.isfinite(own_curvature), stretch, 1 / _RAISE), move)
        return found, is_found

    def _probe(self, move: Array, which: HostArray) -> Enquiry[_Probe]:
        xp = self.xp
        space = self.space
        objective = self.objective
        point = self.x + xp.where(self.is_free & space.backend.asarray(which) & xp.isfinite(move), move, 0.0)
        point = objective.box.clip(point) if objective.box else point
        values, gradient = yield self._block(point)
        move = point - self.x
        change = xp.where(self.is_free, gradient.array, 0.0) - self.gradient
        return _Probe(move, change, values - self.value, self._dots(move, change))

    def _with_room(self, move: Array) -> Array:
        """The move or its opposite: downhill, unless the box leaves less room there."""
        move = self._times(np.where(self._dots(self.gradient, move) > 0, -1.0, 1.0), move)
        box = self.objective.box
        if not box:
            return move
        ahead, behind = (self._max_abs(box.clip(point) - point) for point in (self.x + move, self.x - move))
        return self._times(np.where(ahead > behind, -1.0, 1.0), move)

    def _axis(self, number: int) -> Array:
        xp = self.xp
        is_moved = xp.arange(self.space.rows, device=self.space.backend.device)[:, None] == number
        return xp.astype(is_moved & self.is_free, self.x.dtype)

    def _chosen(self, which: HostArray, first: _Probe, second: _Probe) -> _Probe:
        mask = self.space.backend.asarray(which)
        return _Probe(
            self.xp.where(mask, first.move, second.move),
            self.xp.where(mask, first.change, second.change),
            np.where(which, first.rise, second.rise),
            np.where(which, first.curvature, second.curvature),
        )

    def _times(self, factors: HostArray, array: Array) -> Array:
        """A factor that is not finite gives zero."""
        return self.space.backend.cast(np.where(np.isfinite(factors), factors, 0.0), self.space.dtype) * array

    def _dots(self, first: Array, second: Array) -> HostArray:
        return columns.read(self.space.kernels, self.space.dots(self._block(first), self._block(second)))

    def _max_abs(self, array: Array) -> HostArray:
        return self.space.max_abs(self._block(array))

    def _block(self, array: Array) -> Block:
        return self.space.kernels.view(array, self.space.dtype)
