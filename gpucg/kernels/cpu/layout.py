"""The memory layouts that the Python side and the compiled side of the CPU kernels agree on."""

from enum import IntEnum
from typing import Any, NamedTuple


class TileShape(NamedTuple):
    """What one SIMD vector of a kernel holds. Each shape is compiled separately."""

    dtype: str  # The arithmetic is in this. Other arrays are converted as they are loaded.
    width: int
    along_rows: bool  # `width` rows of a lone column, rather than `width` columns of one row.
    columns: int = 0  # The block's columns, if they are compiled in so that no lane needs a mask.


VECTOR_BYTES = 64
MOST_EXACT_COLUMNS = 16  # Up to here, each number of columns has a shape. All wider blocks share one.
NO_LANES = TileShape("float64", 1, False)


class Records(NamedTuple):
    """An array of records. A row program gets its row's, or if there is only one, that one."""

    dtype: Any
    stride: int


class Callee(NamedTuple):
    """A plain function as an argument. It is compiled into the loop, so no word is read for it."""

    module: str
    name: str


class Where(IntEnum):
    """The words that tell a kernel which tile of the block to work on."""

    START = 0
    STOP = 1
    COLUMN = 2
    LIVE = 3  # Lanes in use.
    COLUMNS = 4
    PART = 5  # Which share of the rows, and so whose partial sums.
    THREAD = 6  # It picks the work space.


class Launch(IntEnum):
    """The words of one recorded kernel call."""

    ADDRESS = 0
    ROWS = 1
    COLUMNS = 2
    WIDTH = 3
    ALONG_ROWS = 4
    TILE_ROWS = 5
    GUARD = 6  # The address of a number for each column, or 0. If all those are zero, the call is skipped.
    ARGUMENTS = 7


MOST_ARGUMENTS = 21
# After the arguments come the rows that cut a launch into equal parts of work, or zeros if rows are alike.
CUTS = Launch.ARGUMENTS + MOST_ARGUMENTS
PARTS_CUT = 16
EVEN_CUTS = (0,) * (PARTS_CUT + 1)
LAUNCH_WORDS = CUTS + PARTS_CUT + 1

# Partial sums have shape (parts, SUM_ROWS, k). Half the rows only keep threads off each other's cache lines.
SUM_ROWS = 16


class Signal(IntEnum):
    """The words through which threads meet, each on its own cache line."""

    FINISHED = 0  # It counts the finished parts of all phases.
    STOP = 16
    CLAIM = 16  # In the words of each part, which follow: the phases in which a thread has taken it.


SIGNAL_WORDS = 32


class Fault(IntEnum):
    """The flags that inspecting a matrix can raise."""

    OUT_OF_BOUNDS = 0
    NOT_CANONICAL = 1
    NOT_HERMITIAN = 2
    NOT_EXACTLY_HERMITIAN = 3


class Panels(NamedTuple):
    """A Cholesky factor, or one for each matrix of a stack, as `loops.multifrontal` stores it."""

    part_starts: Any  # The first front of each thread's part, that of the tree's top, and the end.
    pivot_starts: Any
    row_starts: Any
    rows: Any
    panel_starts: Any
    order: Any
    values: Any  # This and `scales` have a row for each matrix.
    scales: Any
    owners: Any  # In a stack, the matrix for each column of a block.


class Band(NamedTuple):
    """The Cholesky factor of one matrix, with its columns as LAPACK stores a band."""

    values: Any  # (unknowns, 1 + the rows that a column reaches below the diagonal)
    order: Any  # The row of A for each unknown.
    scales: Any
    reciprocals: Any  # Those of the diagonal.
    is_in_order: bool  # Each unknown is the row of its own number.


class Number(IntEnum):
    """The numbers that a factorisation is given in its own precision."""

    MINUS_ONE = 0
    ZERO = 1
    ONE = 2
    NULL_PIVOT = 3  # A pivot that is no larger is replaced by 1.
    LIFT = 4  # These three are the fields of a `Lift`.
    SEED = 5
    NEGLIGIBLE = 6


class Sweep(IntEnum):
    """The launches of a substitution, as bits. The top of the tree does both of its sweeps in one."""

    FORWARD = 1
    BACKWARD = 2


ROW_ALIGNMENT = 16  # The threads' shares of the rows start on a whole vector of the widest shape.
