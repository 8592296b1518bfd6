"""Who owns which rows, and fetching those of other ranks."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, HostArray
from gpucg.comm.base import Communicator, Spans


class Partition(NamedTuple):
    """Each rank owns the consecutive rows from its start to the next."""

    comm: Communicator
    starts: tuple[int, ...]

    @classmethod
    def of(cls, comm: Communicator, owned: int) -> "Partition":
        return cls(comm, tuple(itertools.accumulate(comm.allgather(owned), initial=0)))

    @property
    def first(self) -> int:
        return self.starts[self.comm.rank]

    @property
    def owned(self) -> int:
        return self.starts[self.comm.rank + 1] - self.first

    @property
    def total(self) -> int:
        return self.starts[-1]

    @property
    def owners(self) -> int:
        """The ranks that are not empty."""
        return len(set(self.starts)) - 1

    def in_groups(self, size: int) -> "Partition":
        """The partition of groups of `size` consecutive rows, each owned by the rank of its first."""
        return Partition(self.comm, tuple(-(-start // size) for start in self.starts))

    def times(self, size: int) -> "Partition":
        return Partition(self.comm, tuple(start * size for start in self.starts))

    def gathered(self, least: int) -> "Partition":
        """If the ranks hold under `least` rows on average, neighbours join their shares until they do."""
        if self.total >= least * self.owners:
            return self
        starts = [0]
        for start in self.starts[1:-1]:
            starts.append(start if starts[-1] + least <= start <= self.total - least else starts[-1])
        return Partition(self.comm, (*starts, self.total))

    def by_owner(self, numbers: HostArray) -> list[slice]:
        """Where each rank's rows lie among these ascending row numbers."""
        return [slice(*ends) for ends in itertools.pairwise(np.searchsorted(numbers, self.starts).tolist())]

    def sample(self, start: int, step: int) -> HostArray:
        """This rank's part of ``range(start, total, step)``, counted from its first row."""
        return np.arange(max(start - self.first, (start - self.first) % step), self.owned, step)

    def moved(self, values: Array, target: "Partition", backend: Backend) -> Array:
        """The rows of a small array, as `target` shares them."""
        parts = np.split(
            backend.to_numpy(values), np.maximum(np.subtract(target.starts[1:-1], self.first), 0)
        )
        return backend.asarray(np.concatenate(self.comm.alltoall(parts)))


class Halo:
    """A rank's own numbering of a partition: first the rows that it owns, then its ghosts, those of others.

    All ranks must make it, and call its methods, together.
    """

    def __init__(self, partition: Partition, backend: Backend, ghosts: HostArray | None = None) -> None:
        """`ghosts` are distinct global numbers, in any order."""
        self.partition = partition
        self.backend = backend
        self.comm = partition.comm.on(backend)
        self.ghosts = np.empty(0, np.int64) if ghosts is None else ghosts.astype(np.int64)
        self.owned = partition.owned
        self.size = partition.owned + len(self.ghosts)
        self.is_alone = not self.comm.distributed
        if self.is_alone:
            return
        self._order = np.argsort(self.ghosts, kind="stable")
        ascending = self.ghosts[self._order]
        needed = [ascending[span] for span in partition.by_owner(ascending)]
        # For each rank, the rows here that are ghosts there.
        self.wanted = [numbers - partition.first for numbers in self.comm.alltoall(needed)]
        self._receives = _spans(needed)
        self._sends = _spans(self.wanted)
        # Where each ghost arrives, as the ranks send in turn.
        self.arrival = np.argsort(self._order, kind="stable")
        self._exported = backend.asarray(np.concatenate(self.wanted))

    def start(self, values: Array) -> Callable[[], Array]:
        """Begin fetching the ghosts' rows of `values`. They arrive in the order of their global numbers."""
        outgoing = self.backend.xp.take(values, self._exported, axis=0)
        return self.comm.start_exchange(outgoing, self._sends, self._receives, len(self.ghosts))

    def ghost_values(self, values: Array) -> Array:
        return values[:0] if self.is_alone else self.backend.take(self.start(values)(), self.arrival, axis=0)

    def extended(self, values: Array) -> Array:
        """The owned rows, followed by the ghosts'. With no ghosts, this is `values` itself."""
        theirs = self.ghost_values(values)
        return self.backend.xp.concat([values, theirs]) if len(theirs) else values

    def refresh(self, extended: Array) -> None:
        if not self.is_alone:
            extended[self.owned :] = self.ghost_values(extended)

    def summed(self, extended: Array) -> Array:
        """The owned rows, to which every rank has added its ghosts of them, in place."""
        if not self.is_alone:
            outgoing = self.backend.take(extended, self.owned + self._order, axis=0)
            theirs = self.comm.start_exchange(outgoing, self._receives, self._sends, len(self._exported))()
            for _, span in self._sends:
                extended[self._exported[span]] += theirs[span]
        return extended[: self.owned]

    def global_numbers(self, local: HostArray) -> HostArray:
        numbers = local.astype(np.int64) + self.partition.first
        outside = local >= self.owned
        numbers[outside] = self.ghosts[local[outside] - self.owned]
        return numbers

    def widened(self, numbers: HostArray) -> tuple["Halo", HostArray]:
        """A halo that goes on to number these global rows too, and their local numbers."""
        local = numbers - self.partition.first
        outside = (local < 0) | (local >= self.owned)
        distinct, places = np.unique(np.concatenate([self.ghosts, numbers[outside]]), return_inverse=True)
        known = np.full(len(distinct), -1)
        known[places[: len(self.ghosts)]] = np.arange(len(self.ghosts))
        is_new = known < 0
        known[is_new] = np.arange(len(self.ghosts), len(distinct))
        local[outside] = self.owned + known[places[len(self.ghosts) :]]
        return Halo(self.partition, self.backend, np.concatenate([self.ghosts, distinct[is_new]])), local

    def of_chosen(self, chosen: Array) -> "Halo":
        """For the rows alone that an extended mask chooses, which keep their order."""
        own = chosen[: self.owned]
        partition = Partition.of(self.comm, int(self.backend.total(own)))
        if self.is_alone:
            return Halo(partition, self.backend)
        numbers = self.ghost_values(own.cumsum())[chosen[self.owned :]]
        owners = np.searchsorted(self.partition.starts, self.ghosts, side="right") - 1
        firsts = np.array(partition.starts)[owners[self.backend.to_numpy(chosen[self.owned :])]]
        return Halo(partition, self.backend, firsts + self.backend.to_numpy(numbers) - 1)


def _spans(lists: list[HostArray]) -> Spans:
    """Where each rank's list lies in their concatenation. Ranks with none are not neighbours."""
    ends = np.cumsum([len(indices) for indices in lists]).tolist()
    return [(rank, slice(end - len(lists[rank]), end)) for rank, end in enumerate(ends) if len(lists[rank])]
