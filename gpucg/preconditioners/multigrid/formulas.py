"""What a set-up computes for each row from that row's other figures. A GPU compiles these all at once."""

import math

from gpucg.kernels.elementwise import Flags, Reals, Wholes, entrywise, sqrt, where

KEY_BITS = 40
KEY_MASK = (1 << KEY_BITS) - 1
_MOST_INFLUENCE = 1 << 22  # A priority has the rest of 62 bits.
_DOMINANT = 0.9  # A row that sums to this share of its diagonal is solved by smoothing alone,
_NOTABLE = 0.1  # unless it has a coupling of this share.


@entrywise
def hashed(number: Wholes) -> Wholes:
    """A permutation of the integers below 2**KEY_BITS."""
    key = (number * 0x1E3779B97F + 0x632BE5AB) & KEY_MASK
    return ((key ^ (key >> 21)) * 0x2545F491) & KEY_MASK


@entrywise
def priority(influence: Wholes, key: Wholes, is_excluded: Flags) -> Wholes:
    """It is zero in a row that cannot become coarse by winning against its neighbours."""
    rank = (where(influence < _MOST_INFLUENCE, influence, _MOST_INFLUENCE) << KEY_BITS) | key
    return where((influence > 0) & (is_excluded == 0), rank, 0)


@entrywise
def is_longer(start: Wholes, stop: Wholes, limit: Wholes) -> Flags:
    return stop - start > limit


@entrywise
def coarse_number(coarse_before: Wholes, is_coarse: Flags) -> Wholes:
    return where(is_coarse != 0, coarse_before, -1)


@entrywise
def strength_bound(diagonal: Reals, total: Reals, least: Reals, threshold: Reals) -> Reals:
    is_coupled = (least < 0) & ((total < _DOMINANT * diagonal) | (least < -_NOTABLE * diagonal))
    return where(is_coupled, threshold * least, -math.inf)


@entrywise
def is_unsound(diagonal: Reals, total: Reals, least: Reals, is_coarse_level: Flags) -> Flags:
    """A row of A needs a positive diagonal entry, unless it is empty."""
    is_empty = (diagonal == 0) & (total == 0) & (least == 0)
    return ((abs(total) < math.inf) & ((diagonal > 0) | is_empty | (is_coarse_level != 0))) == 0


@entrywise
def is_negative(total: Reals, diagonal: Reals, share: Reals) -> Flags:
    return total < -share * diagonal


@entrywise
def inverse_root(diagonal: Reals, mass: Reals, rounding: Reals) -> Reals:
    """It is zero where the diagonal entry is only the rounding error of a sum of this `mass`."""
    return 1 / sqrt(where(diagonal > rounding * mass, diagonal, math.inf))


@entrywise
def quotient(numerator: Reals, denominator: Reals) -> Reals:
    """It is zero where the denominator is."""
    return numerator / where(denominator > 0, denominator, math.inf)


@entrywise
def root_of_quotient(numerator: Reals, denominator: Reals) -> Reals:
    return sqrt(numerator / denominator)


@entrywise
def product(first: Reals, second: Reals, third: Reals) -> Reals:
    return first * second * third
