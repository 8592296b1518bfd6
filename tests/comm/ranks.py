"""Sharing a problem among the ranks that run a test together."""

import numpy as np
from mpi4py import MPI

import gpucg

COMM = MPI.COMM_WORLD
RANK, SIZE = COMM.Get_rank(), COMM.Get_size()
LAST = RANK == SIZE - 1


def rows(whole, split="uneven"):
    n = whole.shape[0]
    squares = [n * rank**2 // SIZE**2 + (rank > 0) for rank in range(SIZE)]
    ends = {"uneven": squares, "empty": [0, 0, *squares[2:]]}[split][:SIZE]
    return whole[slice(*[*ends, n][RANK : RANK + 2])]


def solve(A, b, split="uneven", **options):
    """The whole x, after checking that all ranks tell the same story."""
    result = gpucg.solve(rows(A, split), rows(b, split), comm=COMM, on_failure="ignore", **options)
    story = result.status.tolist(), result.iterations.tolist(), result.preconditioner, result.message
    assert COMM.allgather(story) == [story] * SIZE
    return np.concatenate(COMM.allgather(result.x)), result
