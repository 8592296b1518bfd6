"""The team of processes behind an mpi4py communicator."""

import contextlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.host import HOST
from gpucg.backends.portable import Kernels
from gpucg.backends.storage import Array, HostArray
from gpucg.backends.team import Team

_private_key: list[int] = []


def open_team(comm: Any) -> "MpiTeam":
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
        raise TypeError(f"comm is {comm!r}; pass an mpi4py communicator, such as MPI.COMM_WORLD.")
    # A private duplicate, kept as long as the user's, keeps our messages apart from theirs.
    if not _private_key:
        _private_key.append(mpi.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.Free()))
    if comm.Get_attr(_private_key[0]) is None:
        comm.Set_attr(_private_key[0], comm.Dup())
    return MpiTeam(comm.Get_attr(_private_key[0]), HOST)


class MpiTeam(Team):
    shared = True

    def __init__(self, comm: Any, backend: Backend) -> None:
        self.comm, self.backend, self.mpi = comm, backend, sys.modules["mpi4py.MPI"]
        self.rank: int = comm.Get_rank()
        self.direct = backend.name == "cuda" and os.environ.get("GPUCG_CUDA_AWARE_MPI", "0") not in ("", "0")

    def on(self, backend: Backend) -> Team:
        return MpiTeam(self.comm, backend)

    def adapt(self, kernels: Kernels) -> Kernels:
        kernels.check_interval = min(self.gather(kernels.check_interval))
        kernels.narrowing_cost = max(self.gather(kernels.narrowing_cost))
        return kernels

    def start_sum(self, array: Array) -> Callable[[], Array]:
        # These few numbers go through the host even with CUDA-aware MPI: it is as fast, and always works.
        mine = np.array(self.backend.to_numpy(array), order="C")
        whole = np.empty_like(mine)
        request = self.comm.Iallreduce(mine, whole)

        def finish(keep_alive: HostArray = mine) -> Array:
            request.Wait()
            return self.backend.asarray(whole)

        return finish

    def gather(self, value: Any) -> list[Any]:
        return list(self.comm.allgather(value))

    def deal(self, values: list[Any]) -> list[Any]:
        """Send ``values[rank]`` to each rank, and return what each sent here."""
        return list(self.comm.alltoall(values))

    def max(self, array: HostArray) -> HostArray:
        return np.asarray(np.max(self.gather(array), axis=0))

    def start_exchange(
        self, outgoing: Array, sends: list[tuple[int, slice]], receives: list[tuple[int, slice]], rows: int
    ) -> Callable[[], Array]:
        """Send slices of the rows of `outgoing` to their ranks, and receive a block of `rows` rows."""
        shape = (rows, outgoing.shape[1])
        if self.direct:
            incoming = self.backend.xp.empty(shape, dtype=outgoing.dtype)
            self.backend.synchronize()  # MPI knows nothing of streams.
        else:
            outgoing = np.ascontiguousarray(self.backend.to_numpy(outgoing))
            incoming = np.empty(shape, outgoing.dtype)
        requests = [self.comm.Irecv(incoming[span], rank) for rank, span in receives]
        requests += [self.comm.Isend(outgoing[span], rank) for rank, span in sends]

        def finish(keep_alive: Array = outgoing) -> Array:
            self.mpi.Request.Waitall(requests)
            return self.backend.asarray(incoming)

        return finish

    def require_same(self, **values: Any) -> None:
        everyone = self.gather(values)
        for name in values:
            for rank, theirs in enumerate(everyone):
                if theirs[name] != everyone[0][name]:
                    raise ValueError(
                        f"The ranks disagree about {name.replace('_', ' ')}: rank 0 has "
                        f"{everyone[0][name]!r} and rank {rank} has {theirs[name]!r}."
                    )

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._raise_first(error)
        else:
            self._raise_first(None)

    def _raise_first(self, mine: Exception | None) -> None:
        """Every rank raises the same kind of error, so that all of them take the same handler."""
        for rank, report in enumerate(self.gather(mine and _portable_error(mine))):
            if report is not None:
                if rank == self.rank and mine is not None:
                    raise mine
                report.add_note(f"This happened on rank {rank}.")
                raise report


def _portable_error(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))  # type: ignore[no-any-return]
    except Exception:
        return RuntimeError(repr(error))
