"""From the probes' quadratures to an estimate and its error, and deciding how many steps each probe needs.

Most steps go into the last small part of the value, which differs little from probe to probe. So only a few
scouts take them, and what they find corrects the mean of all, as in multilevel Monte Carlo.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.krylov.quadrature import LogQuadrature

# These two are in standard errors, and are for the worst spectrum that is still possible.
_MOST_BIAS = 0.5
_MOST_ERROR_OF_SCOUTS = 2
_LEAST_SCOUTS = 4
_PROBES_PER_SCOUT = 8
_LEAST_FOR_CONTROL = 8  # Fewer probes cannot spare a degree of freedom for the control variate.
_LEAST_SPREAD = 1e-5  # Controls that spread less may be mostly rounding errors.


class ProbeFigures(NamedTuple):
    """Each has an entry for each matrix."""

    values: HostArray  # Those of log det(M A).
    errors: HostArray
    bias: HostArray  # The most that further steps could take off.


class Sampling:
    """Its arrays have the shape (matrices, probes)."""

    def __init__(
        self, shape: tuple[int, int], rows: int, epsilon: float, roundings: HostArray, has_unit_diagonal: bool
    ) -> None:
        """`roundings` counts those that no number of probes averages out. The diagonal is that of M A."""
        self.shape = shape
        self.rows = rows
        self.roundings = roundings
        self.has_control = has_unit_diagonal and shape[1] >= _LEAST_FOR_CONTROL
        self.quadrature = LogQuadrature(math.prod(shape), epsilon)
        self.scouts = min(max(_LEAST_SCOUTS, shape[1] // _PROBES_PER_SCOUT), shape[1])
        self._is_thinned = np.zeros(shape[0], bool)  # Only the scouts go on.
        self._when_thinned = np.zeros(shape)

    def figures(self) -> ProbeFigures:
        quadrature = self.quadrature
        latest = self._for_whole_matrix(quadrature.values)
        samples = np.where(self._is_thinned[:, None], self._when_thinned, latest)
        # With a unit diagonal, the mean of the Rayleigh quotients is known to be 1.
        controls = quadrature.mean.reshape(self.shape) - 1 if self.has_control else None
        values, errors = _mean_and_error(samples, controls)
        corrections, their_errors = _mean_and_error((latest - samples)[:, : self.scouts], None)
        rounding = quadrature.epsilon * (self.roundings + np.abs(values)) + self.rows * quadrature.accuracy
        excess = self._for_whole_matrix(quadrature.excess)
        bias = np.where(self._is_thinned, excess[:, : self.scouts].mean(axis=1), excess.mean(axis=1))
        return ProbeFigures(values + corrections, np.sqrt(errors**2 + their_errors**2 + rounding**2), bias)

    def close_settled(self, rtol: float | None) -> None:
        """Close the probes that need no further steps. What they have found then stays as it is."""
        quadrature = self.quadrature
        is_open = quadrature.is_open.reshape(self.shape)
        if rtol is not None:
            is_open &= quadrature.rho.reshape(self.shape) > rtol**2
            return
        _, errors, bias = self.figures()
        is_open[bias <= _MOST_BIAS * errors] = False

        # At worst, m eigenvalues make up the bias with L each. A probe then has the variance 2 m L².
        variance = 2 * bias * -math.log(quadrature.epsilon) / self.scouts
        is_due = ~self._is_thinned & is_open.any(axis=1) & (variance <= (_MOST_ERROR_OF_SCOUTS * errors) ** 2)
        if is_due.any() and 2 * self.scouts <= self.shape[1]:
            self._when_thinned[is_due] = self._for_whole_matrix(quadrature.values)[is_due]
            self._is_thinned |= is_due
            is_open[is_due, self.scouts :] = False

    def _for_whole_matrix(self, figures: HostArray) -> HostArray:
        return self.rows * figures.reshape(self.shape)


def _mean_and_error(samples: HostArray, controls: HostArray | None) -> tuple[HostArray, HostArray]:
    """Along the rows. `controls` have the expectation 0, so the part that follows them can be taken out."""
    count = samples.shape[1]
    means = samples.mean(axis=1)
    if controls is None:
        return means, samples.std(axis=1, ddof=1) / math.sqrt(count) * _widening(count - 1)
    offsets = controls.mean(axis=1)
    centred = controls - offsets[:, None]
    squares = (centred**2).sum(axis=1)
    squares[squares <= _LEAST_SPREAD**2] = np.inf
    slopes = (centred * (samples - means[:, None])).sum(axis=1) / squares
    variances = (samples - slopes[:, None] * centred).var(axis=1, ddof=2)
    return means - slopes * offsets, np.sqrt(variances * (1 / count + offsets**2 / squares)) * _widening(
        count - 2
    )


@functools.cache
def _widening(degrees_of_freedom: int) -> float:
    """A spread from few samples is itself uncertain. By Student's t, two errors then still cover 95%."""
    from scipy.special import ndtri, stdtrit

    return float(stdtrit(degrees_of_freedom, 0.975) / ndtri(0.975))
