"""Helpers for ``solve(..., comm=comm)``. Every rank must call each of them."""

import os
from typing import Any

import numpy as np

from gpucg.arguments import check_count
from gpucg.backends.cupy import select_device
from gpucg.backends.host import HOST
from gpucg.comm.mpi import MpiCommunicator
from gpucg.operators.placement import as_array

__all__ = ["gather", "local_device", "scatter"]


def scatter(matrix: Any, comm: Any, root: int = 0) -> Any:
    """Split the rows of a matrix or a vector evenly among the ranks.

    Parameters
    ----------
    matrix : array or sparse matrix
        Only read on `root`.
    comm : mpi4py communicator
        All its ranks must call this function.
    root : int
        The rank that holds `matrix`.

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
    comm = _rooted(comm, root)
    parts = None
    with comm.collective_errors():
        if comm.rank == root:
            whole = _on_host("matrix", matrix)
            size = comm.size
            if HOST.is_sparse(whole):
                import scipy.sparse

                whole = scipy.sparse.csr_array(whole)
            starts = [whole.shape[0] * rank // size for rank in range(size + 1)]
            parts = [whole[starts[rank] : starts[rank + 1]] for rank in range(size)]
    return _for_large_messages(comm).scatter(parts, root)


def gather(rows: Any, comm: Any, root: int = 0) -> Any:
    """Join every rank's rows of a solution.

    Parameters
    ----------
    rows : array
        This rank's rows, on any device.
    comm : mpi4py communicator
        All its ranks must call this function.
    root : int
        The rank that gets the whole.

    Returns
    -------
    numpy.ndarray on `root`, and None elsewhere.

    Examples
    --------
    >>> x = gpucg.distributed.gather(result.x, MPI.COMM_WORLD)  # doctest: +SKIP
    """
    comm = _rooted(comm, root)
    with comm.collective_errors():
        rows = _on_host("rows", rows)
    comm.require_same(columns=rows.shape[1:])
    parts = _for_large_messages(comm).gather(rows, root)
    return np.concatenate(parts) if comm.rank == root else None


def local_device(comm: Any) -> str:
    """Give the ranks of each machine its GPUs in turn, and make this rank's GPU the current one.

    Parameters
    ----------
    comm : mpi4py communicator
        All its ranks must call this function.

    Returns
    -------
    str
        A value for ``device=``: such as ``"cuda:1"``, or ``"cpu"`` if there is no GPU.

    Examples
    --------
    >>> device = gpucg.distributed.local_device(MPI.COMM_WORLD)  # doctest: +SKIP
    """
    comm = MpiCommunicator.duplicate(comm)
    machine = comm.mpi_comm.Split_type(comm.mpi.COMM_TYPE_SHARED)
    local_rank = machine.Get_rank()
    machine.Free()
    with comm.collective_errors():
        return "cpu" if os.environ.get("GPUCG_DEVICE") == "cpu" else select_device(local_rank)


def _rooted(mpi_comm: Any, root: int) -> MpiCommunicator:
    comm = MpiCommunicator.duplicate(mpi_comm)
    with comm.collective_errors():
        if check_count("root", root) >= comm.size:
            raise ValueError(f"root is {root}, but there are only {comm.size} ranks.")
    comm.require_same(root=root)
    return comm


def _on_host(name: str, value: Any) -> Any:
    value = as_array(name, value)
    if value.ndim == 0:
        raise ValueError(f"{name} is a scalar; pass an array with rows.")
    return HOST.asarray(value)


def _for_large_messages(comm: MpiCommunicator) -> Any:
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm.mpi_comm)
