"""How the threads of a team share one small problem.

On the CPU a team is one thread, and these definitions apply. On a GPU it is a block of threads, and
`cuda/generated.cu` defines the same names.
"""


def my_entries(count: int) -> range:
    """This thread's share of a vector."""
    return range(count)


def my_rows(count: int) -> range:
    """With `my_columns`, this thread's share of a matrix."""
    return range(count)


def my_columns(count: int) -> range:
    return range(count)


def is_leader() -> bool:
    """True in one thread of the team."""
    return True


def barrier() -> None:
    """Wait for the whole team, and then see all that it has written."""


def team_sum(value: float) -> float:
    """The sum over all threads, which must all call this. It is a barrier too."""
    return value
