"""Helpers for ``solve(..., comm=comm)``. Every rank must call each of them."""

import os
from typing import Any

import numpy as np

from gpucg.arguments import check_count
from gpucg.backends.base import is_scipy_sparse
from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.backends.mpi import MpiTeam, open_team
from gpucg.operators.placement import as_array

__all__ = ["gather", "local_device", "scatter"]


def scatter(matrix: Any, comm: Any, root: int = 0) -> Any:
    """Split the rows of a matrix or a vector evenly among the ranks.

    Parameters
    ----------
    matrix : array or sparse matrix
        Only read on `root`.
    comm : mpi4py communicator
    root : int

    Returns
    -------
    numpy.ndarray or scipy.sparse.csr_array
        This rank's rows. Equal row counts are split alike, so A and B match.

    Examples
    --------
    >>> import gpucg
    >>> from mpi4py import MPI  # doctest: +SKIP
    >>> rows = gpucg.distributed.scatter(gpucg.gallery.poisson(9), MPI.COMM_WORLD)  # doctest: +SKIP
    """
    team, parts = _team(comm, root), None
    with team.together():
        if team.rank == root:
            whole, size = _on_host("matrix", matrix), comm.Get_size()
            if is_scipy_sparse(whole):
                import scipy.sparse

                whole = scipy.sparse.csr_array(whole)
            starts = [whole.shape[0] * rank // size for rank in range(size + 1)]
            parts = [whole[starts[rank] : starts[rank + 1]] for rank in range(size)]
    return _for_large_messages(team).scatter(parts, root)


def gather(rows: Any, comm: Any, root: int = 0) -> Any:
    """Join every rank's rows of a solution.

    Returns
    -------
    numpy.ndarray on `root`, and None elsewhere.

    Examples
    --------
    >>> x = gpucg.distributed.gather(result.x, MPI.COMM_WORLD)  # doctest: +SKIP
    """
    team = _team(comm, root)
    with team.together():
        rows = _on_host("rows", rows)
    team.require_same(columns=rows.shape[1:])
    parts = _for_large_messages(team).gather(rows, root)
    return np.concatenate(parts) if team.rank == root else None


def local_device(comm: Any) -> str:
    """Give the ranks of each machine its GPUs in turn, and make this rank's GPU the current one.

    Returns
    -------
    str
        A value for ``device=``: such as ``"cuda:1"``, or ``"cpu"`` if there is no GPU.

    Examples
    --------
    >>> device = gpucg.distributed.local_device(MPI.COMM_WORLD)  # doctest: +SKIP
    """
    from gpucg.backends.cuda.backend import select_device

    team = open_team(comm)
    machine = team.comm.Split_type(team.mpi.COMM_TYPE_SHARED)
    local_rank = machine.Get_rank()
    machine.Free()
    with team.together():
        return "cpu" if os.environ.get("GPUCG_DEVICE") == "cpu" else select_device(local_rank)


def _team(comm: Any, root: int) -> MpiTeam:
    team = open_team(comm)
    with team.together():
        if check_count("root", root) >= comm.Get_size():
            raise ValueError(f"root is {root}, but there are only {comm.Get_size()} ranks.")
    team.require_same(root=root)
    return team


def _on_host(name: str, value: Any) -> Any:
    value = as_array(name, value)
    if value.ndim == 0:
        raise ValueError(f"{name} is a scalar; pass an array with rows.")
    return (backend_of(value) or HOST).to_numpy(value)


def _for_large_messages(team: MpiTeam) -> Any:
    from mpi4py.util import pkl5

    return pkl5.Intracomm(team.comm)
