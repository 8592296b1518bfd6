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
from gpucg.comm.base import Communicator, Spans

_private_key: list[int] = []


class _Channel:
    """A private duplicate, kept as long as the user's communicator, keeps our messages apart from theirs."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm.Dup()
        self.guards = 0  # The `collective_errors` that are open.
        self.shared_error: Exception | None = None  # All ranks are raising it.


class MpiCommunicator(Communicator):
    """Within `collective_errors`, all ranks meet before each call, where one that has failed says so."""

    distributed = True

    def __init__(self, channel: _Channel, backend: Backend) -> None:
        self._channel = channel
        self.backend = backend
        self.mpi = sys.modules["mpi4py.MPI"]
        self.mpi_comm = channel.comm
        self.rank = int(self.mpi_comm.Get_rank())
        self.size = int(self.mpi_comm.Get_size())
        self.direct = backend.name == "cuda" and os.environ.get("GPUCG_CUDA_AWARE_MPI", "0") not in ("", "0")

    @classmethod
    def duplicate(cls, comm: Any) -> "MpiCommunicator":
        mpi = sys.modules.get("mpi4py.MPI")
        if mpi is None or not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
            raise TypeError(f"comm is {comm!r}; pass an mpi4py communicator, such as MPI.COMM_WORLD.")
        if not _private_key:
            _private_key.append(mpi.Comm.Create_keyval(delete_fn=lambda comm, key, ours: ours.comm.Free()))
        if comm.Get_attr(_private_key[0]) is None:
            comm.Set_attr(_private_key[0], _Channel(comm))
        return cls(comm.Get_attr(_private_key[0]), HOST)

    def on(self, backend: Backend) -> Communicator:
        return MpiCommunicator(self._channel, backend)

    def start_allreduce(self, array: Array) -> Callable[[], Array]:
        # These few numbers go through the host even with CUDA-aware MPI: it is as fast, and always works.
        mine = np.array(self.backend.to_numpy(array), order="C")
        whole = np.empty_like(mine)
        request = self._ready().Iallreduce(mine, whole)

        def finish(keep_alive: HostArray = mine) -> Array:
            request.Wait()
            return self.backend.asarray(whole)

        return finish

    def allgather(self, value: Any) -> list[Any]:
        return list(self._ready().allgather(value))

    def alltoall(self, values: list[Any]) -> list[Any]:
        return list(self._ready().alltoall(values))

    def allreduce_max(self, array: HostArray) -> HostArray:
        whole = np.array(array, np.float64, order="C")
        whole[np.isnan(whole)] = np.inf  # MPI's maximum with NaN depends on the order of the ranks.
        self._ready().Allreduce(self.mpi.IN_PLACE, whole, self.mpi.MAX)
        return whole

    def sum(self, number: float) -> float:
        whole = np.array([number], np.float64)
        self._ready().Allreduce(self.mpi.IN_PLACE, whole)
        return float(whole[0])

    def max(self, number: float) -> float:
        return float(self.allreduce_max(np.array([number]))[0])

    def start_exchange(
        self, outgoing: Array, sends: Spans, receives: Spans, rows: int
    ) -> Callable[[], Array]:
        shape = (rows, *outgoing.shape[1:])
        if self.direct:
            incoming = self.backend.xp.empty(shape, dtype=outgoing.dtype)
            self.backend.synchronize()  # MPI knows nothing of streams.
        else:
            outgoing = np.ascontiguousarray(self.backend.to_numpy(outgoing))
            incoming = np.empty(shape, outgoing.dtype)
        comm = self._ready()
        requests = [comm.Irecv(incoming[span], rank) for rank, span in receives]
        requests += [comm.Isend(outgoing[span], rank) for rank, span in sends]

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
        channel = self._channel
        channel.guards += 1
        try:
            yield
        except Exception as error:
            if error is not channel.shared_error:
                self._meet(error)
            raise
        else:
            self._meet(None)
        finally:
            channel.guards -= 1
            if not channel.guards:
                channel.shared_error = None

    def _ready(self) -> Any:
        """mpi4py's communicator, once it is sure that no rank will stay away from the next call."""
        if self._channel.guards:
            self._meet(None)
        return self.mpi_comm

    def _meet(self, mine: Exception | None) -> None:
        """Every rank raises the same kind of error, so that all of them take the same handler."""
        first = np.array([self.size if mine is None else self.rank])
        self.mpi_comm.Allreduce(self.mpi.IN_PLACE, first, self.mpi.MIN)
        if (rank := int(first[0])) < self.size:
            report = self.mpi_comm.bcast(mine and _portable_error(mine), rank)
            report.add_note(f"This happened on rank {rank}.")
            self._channel.shared_error = error = mine if mine and rank == self.rank else report
            raise error


def _portable_error(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))  # type: ignore[no-any-return]
    except Exception:
        return RuntimeError(repr(error))
