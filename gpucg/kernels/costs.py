"""What a device's work costs, so that preconditioners can be weighed before they are built.

The figures are constants, never timings, so the same call always makes the same choice.
"""

from typing import NamedTuple


class DeviceCosts(NamedTuple):
    """Each is in seconds."""

    visit: float  # One entry of a sparse product with one column.
    launch: float  # One kernel within an iteration, however small.
    call: float  # One array operation in a set-up, however small.
    flop: float  # Of a large matrix product in double precision.


# These two were measured on one core of an AMD EPYC with AVX2.
TUNED_CPU = DeviceCosts(visit=7e-10, launch=1e-7, call=4e-6, flop=2.2e-11)
PORTABLE = DeviceCosts(visit=1.5e-9, launch=4e-6, call=4e-6, flop=2.2e-11)
# These follow from the data sheet of an A100. They have not been measured.
GPU = DeviceCosts(visit=1e-11, launch=3e-6, call=2e-5, flop=2e-13)
# Ranks must all choose alike whatever their devices, so they share these. Python launches their kernels.
RANKS = DeviceCosts(visit=1e-9, launch=4e-6, call=4e-6, flop=2.2e-11)

_FURTHER_COLUMN = 0.2  # Columns share the reading of a matrix.
_SCALING = 0.8  # The threads share their memory, so the speed grows as this power of their number.


def on_threads(costs: DeviceCosts, threads: int) -> DeviceCosts:
    speed = threads**_SCALING
    return costs._replace(visit=costs.visit / speed, flop=costs.flop / speed)


def product_visits(entries: float, columns: int, is_stack: bool) -> float:
    """`entries` are those of one matrix. In a stack, each column reads its own."""
    return entries * (columns if is_stack else 1 + _FURTHER_COLUMN * (columns - 1))
