"""What a device's work costs, so that preconditioners can be weighed before they are built.

The figures are constants, never timings, so the same call always makes the same choice.
"""

from typing import NamedTuple

from gpucg.backends.base import Speeds


class DeviceCosts(NamedTuple):
    """Each is in seconds."""

    visit: float  # One entry of a sparse product with one column.
    launch: float  # One kernel within an iteration, however small.
    call: float  # One array operation in a set-up, however small.
    flop: float  # Of a large matrix product in double precision.
    single_gain: float = 2.0  # Such a product is so many times as fast in single precision.


# These two were measured on one core of an AMD EPYC with AVX2.
TUNED_CPU = DeviceCosts(visit=7e-10, launch=1e-7, call=4e-6, flop=2.2e-11)
PORTABLE = DeviceCosts(visit=1.5e-9, launch=4e-6, call=4e-6, flop=2.2e-11)
# These follow from the data sheet of an A100, and serve for a device that gives none. They were not measured.
GPU = DeviceCosts(visit=1e-11, launch=3e-6, call=2e-5, flop=2e-13)
# Ranks must all choose alike whatever their devices, so they share these. Python launches their kernels.
RANKS = DeviceCosts(visit=1e-9, launch=4e-6, call=4e-6, flop=2.2e-11)

# Compiling takes seconds once, and nothing afterwards. No choice may depend on the cache, so it is priced at
# the most that a call may lose by doing without it. What some work loses in that way is its rent.
COMPILING_PRICE = 0.03
FORECAST_OF_MATRIX = 2e-6  # What the host spends on each matrix of a stack while it watches a few steps.
SURE_STEPS = 3  # Even the start and the end of a call cost as much as so many steps.

# What NumPy and SciPy take beyond the tuned kernels, measured on an AMD EPYC.
_RENT_OF_LAUNCH = 6e-6  # If the tuned kernels replay the step.
_UNREPLAYED_STEP = 1e-4  # Otherwise Python launches them, and that takes them so much longer than NumPy.
_RENT_OF_BYTE = 4e-10  # Of one block, for all the vector work of a step.
_RENT_OF_TERM = 1.1e-9  # One entry of a sparse matrix times one number.
_FIRST_COLUMN = 0.8  # SciPy's product with a lone column loses this share of that, and far less on a grid.
_RENT_OF_CHECK = 1.2e-8  # Comparing an entry of A with its mirror image.

BYTES_PER_VISIT = 16
_SHARE_OF_PEAK = 0.5  # Of a GPU's flops, for a product of middling size.
_FURTHER_COLUMN = 0.2  # Columns share the reading of a matrix.
_SCALING = 0.8  # The threads share their memory, so the speed grows as this power of their number.


def on_threads(costs: DeviceCosts, threads: int) -> DeviceCosts:
    speed = threads**_SCALING
    return costs._replace(visit=costs.visit / speed, flop=costs.flop / speed)


def on_gpu(speeds: Speeds | None) -> DeviceCosts:
    if speeds is None:
        return GPU
    flop = 1 / (_SHARE_OF_PEAK * speeds.double_flops)
    gain = max(speeds.single_flops / speeds.double_flops, GPU.single_gain)
    return GPU._replace(visit=BYTES_PER_VISIT / speeds.bandwidth, flop=flop, single_gain=gain)


def product_visits(entries: float, columns: int, is_stack: bool) -> float:
    """`entries` are those of one matrix. In a stack, each column reads its own."""
    return entries * (columns if is_stack else 1 + _FURTHER_COLUMN * (columns - 1))


def step_rent(block_bytes: float, sparse_entries: float, columns: int, replayed_launches: int) -> float:
    terms = sparse_entries * max(columns - 1 + _FIRST_COLUMN, 0)
    launching = _RENT_OF_LAUNCH * replayed_launches if replayed_launches else -_UNREPLAYED_STEP
    return max(_RENT_OF_BYTE * block_bytes + _RENT_OF_TERM * terms + launching, 0.0)


def sure_rent(rows: int, columns: int, itemsize: int, sparse_entries: int, checked_entries: int = 0) -> float:
    """That of checking A and of all that a solve does outside its steps."""
    steps = min(SURE_STEPS, rows / 4)  # The tuned kernels gain little on very short columns.
    step = step_rent(rows * columns * itemsize, sparse_entries, columns, 0)
    return float(steps * step + _RENT_OF_CHECK * checked_entries)
