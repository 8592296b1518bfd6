"""The processes behind an mpi4py communicator."""

import contextlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, HostArray
from gpucg.comm.base import Communicator

_private_key: list[int] = []


class MpiCommunicator(Communicator):
    distributed = True

    def __init__(self, comm: Any, backend: Backend) -> None:
        self.mpi_comm, self.backend, self.mpi = comm, backend, sys.modules["mpi4py.MPI"]
        self.rank, self.size = int(comm.Get_rank()), int(comm.Get_size())
        self.direct = backend.name == "cuda" and os.environ.get("GPUCG_CUDA_AWARE_MPI", "0") not in ("", "0")

    @classmethod
    def duplicate(cls, comm: Any) -> "MpiCommunicator":
        """A private duplicate, kept as long as the user's, keeps our messages apart from theirs."""
        mpi = sys.modules.get("mpi4py.MPI")
        if mpi is None or not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
            raise TypeError(f"comm is {comm!r}; pass an mpi4py communicator, such as MPI.COMM_WORLD.")
        if not _private_key:
            _private_key.append(mpi.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.Free()))
        if comm.Get_attr(_private_key[0]) is None:
            comm.Set_attr(_private_key[0], comm.Dup())
        return cls(comm.Get_attr(_private_key[0]), HOST)

    def on(self, backend: Backend) -> Communicator:
        return MpiCommunicator(self.mpi_comm, backend)

    def start_allreduce(self, array: Array) -> Callable[[], Array]:
        # These few numbers go through the host even with CUDA-aware MPI: it is as fast, and always works.
        mine = np.array(self.backend.to_numpy(array), order="C")
        whole = np.empty_like(mine)
        request = self.mpi_comm.Iallreduce(mine, whole)

        def finish(keep_alive: HostArray = mine) -> Array:
            request.Wait()
            return self.backend.asarray(whole)

        return finish

    def allgather(self, value: Any) -> list[Any]:
        return list(self.mpi_comm.allgather(value))

    def alltoall(self, values: list[Any]) -> list[Any]:
        """Send ``values[rank]`` to each rank, and return what each sent here."""
        return list(self.mpi_comm.alltoall(values))

    def allreduce_max(self, array: HostArray) -> HostArray:
        return np.asarray(np.max(self.allgather(array), axis=0))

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
        requests = [self.mpi_comm.Irecv(incoming[span], rank) for rank, span in receives]
        requests += [self.mpi_comm.Isend(outgoing[span], rank) for rank, span in sends]

        def finish(keep_alive: Array = outgoing) -> Array:
            self.mpi.Request.Waitall(requests)
            return self.backend.asarray(incoming)

        return finish

    def require_same(self, **values: Any) -> None:
        everyone = self.allgather(values)
        for name in values:
            for rank, theirs in enumerate(everyone):
                if theirs[name] != everyone[0][name]:
                    raise ValueError(
                        f"The ranks disagree about {name.replace('_', ' ')}: rank 0 has "
                        f"{everyone[0][name]!r} and rank {rank} has {theirs[name]!r}."
                    )

    @contextlib.contextmanager
    def collective_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._raise_first(error)
        else:
            self._raise_first(None)

    def _raise_first(self, mine: Exception | None) -> None:
        """Every rank raises the same kind of error, so that all of them take the same handler."""
        for rank, report in enumerate(self.allgather(mine and _portable_error(mine))):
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
