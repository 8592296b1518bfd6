"""The variables of a minimisation, as (N, m) blocks with one problem in each column."""

import math
from typing import Any

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Block, HostArray
from gpucg.comm.base import Communicator
from gpucg.kernels import columns
from gpucg.kernels.costs import SURE_STEPS, step_rent
from gpucg.kernels.protocol.vectors import Coefficient
from gpucg.kernels.select import Compiling, kernels_for
from gpucg.nonlinear.problems import rent_of_rules
from gpucg.operators.placement import Placement

_STEPS_PER_ROUND = 2  # The vector work of a round is that of so many steps of linear CG.


class Space:
    """Translates between blocks and arrays of the user's shape and library."""

    def __init__(self, x0: Array, batched: bool, placement: Placement, comm: Communicator) -> None:
        self.shape = tuple(x0.shape)
        self.batched = batched
        self.dtype = dtype_of(x0, "x0")
        self.count: int = self.shape[0] if batched else 1
        self.rows: int = math.prod(self.shape[batched:])
        self.backend = placement.backend
        self.library = placement.library
        self.comm = comm.on(self.backend)
        self.size = sum(comm.allgather(self.rows))
        # The rules run on the host, whatever the device.
        block_bytes = self.rows * self.count * self.dtype.itemsize if self.backend is HOST else 0
        self._step_rent = step_rent(block_bytes, 0, self.count, 0)
        self._round_rent = _STEPS_PER_ROUND * self._step_rent + rent_of_rules(self.count)
        self.compiling = Compiling(kernels_for(HOST), SURE_STEPS * self._round_rent)
        self.kernels = self.compiling.kernels if self.backend is HOST else kernels_for(self.backend)
        self._charged_steps = 0
        self._is_lone_on_host = self.library is HOST and self.backend is HOST and self.count == 1

    def charge_round(self) -> bool:
        """Pay its rent, and that of the linear steps within it. It says whether this has bought compiling."""
        if not self.compiling.is_open:
            return False
        self.compiling.charge(
            self._round_rent + self._step_rent * (self.kernels.steps_taken - self._charged_steps)
        )
        self._charged_steps = self.kernels.steps_taken
        if self.backend is HOST:
            self.kernels = self.compiling.kernels
        return self.compiling.kernels.runs_host_loops

    def zeros(self) -> Block:
        return self.kernels.zeros(self.rows, self.count, self.dtype)

    def copy(self, block: Block) -> Block:
        return self.kernels.load(block.array, self.dtype)

    def dots(self, x: Block, y: Block) -> Array:
        return self.comm.allreduce(self.kernels.dots(x, y))

    def max_abs(self, x: Block) -> HostArray:
        return columns.max_abs(self.kernels, self.comm, x)

    def as_factor(self, values: Any) -> Coefficient:
        """A number for each problem, from the host or the device, in the form that is quickest to use."""
        if isinstance(values, float):
            return float(values)  # Strict libraries refuse NumPy's scalars.
        if self.count == 1 and isinstance(values, np.ndarray):
            return float(values[0])
        return self.as_sums(values)

    def as_sums(self, values: Any) -> Array:
        """On the device, in the precision of its sums."""
        return self.backend.cast(values, self.backend.sum_dtype)

    def copy_where(self, out: Block, mask: HostArray, new: Block) -> None:
        """Copy the columns of `new` that `mask` selects."""
        if mask.all():
            self.kernels.axpby(out, 1.0, new)
        else:
            self.kernels.axpby(out, 1.0 * ~mask, out, 1.0 * mask, new)

    def export(self, block: Block, copy: bool = True) -> Array:
        """The user's form of `block`. Without `copy`, the block is given away."""
        if self._is_lone_on_host and not copy:
            return block.array.reshape(self.shape)
        array = self.backend.cast(block.array.mT, self.dtype, copy=copy)
        return self.library.asarray(self.backend.xp.reshape(array, self.shape))

    def adopt(self, name: str, value: Any, shape: tuple[int, ...] | None = None) -> Array:
        """What a user's function returned, on the device, after checking that it is real and has `shape`."""
        source = backend_of(value)
        if source is None:
            try:
                value = self.library.asarray(value) if _holds_only_numbers(value) else self._stack(value)
            except (TypeError, ValueError, AttributeError):
                raise TypeError(f"{name} is {value!r:.60}; it must be an array of real numbers.") from None
        elif not (source.shares_memory_with(self.backend) or source.on_host or math.prod(value.shape) == 1):
            raise ValueError(f"{name} is on {source.place}, but x0 is on {self.library.place}.")
        array = self.backend.asarray((source or self.library).detached(value))
        if dtype_of(array, name).kind == "c":
            raise TypeError(f"{name} is complex; minimize needs real values.")
        if shape is not None and tuple(array.shape) != shape:
            raise ValueError(f"{name} has shape {tuple(array.shape)}, but it must have shape {shape}.")
        return array

    def block(self, name: str, value: Any) -> Block:
        """A block that may share memory with `value`, and so is only good until the user's next call."""
        if (
            self._is_lone_on_host
            and type(value) is np.ndarray
            and (value.shape, value.dtype) == (self.shape, self.dtype)
        ):
            return Block(value.ravel()[:, None], self.dtype)
        array = self.backend.xp.reshape(self.adopt(name, value, self.shape), (self.count, self.rows))
        return self.kernels.view(array.mT, self.dtype)

    def per_problem(self, values: HostArray) -> HostArray:
        return values if self.batched else values[..., 0]

    def _stack(self, parts: Any) -> Array:
        return self.library.xp.stack([self.library.asarray(part) for part in parts])


def _holds_only_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_holds_only_numbers, value))
    return isinstance(value, int | float | complex | np.generic | np.ndarray)
