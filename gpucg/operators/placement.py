"""Deciding where a solve runs, and turning the user's A or M into an operator there."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.choice import (
    backend_of,
    backend_of_operator,
    cuda_backend_of,
    get_backend,
    refuse_gradients,
)
from gpucg.backends.cupy import open_device
from gpucg.backends.host import HOST
from gpucg.backends.stack import SparseStack
from gpucg.backends.storage import FLOAT32, DType, HostArray
from gpucg.backends.transfer import is_instance, is_sparse_of
from gpucg.comm.base import Communicator
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.select import kernel_mode
from gpucg.operators.base import Operator
from gpucg.operators.function import Function, FunctionStack, block_action, is_linear_operator
from gpucg.operators.row_block import row_block_operator
from gpucg.operators.sparse_stack import stack_of, stack_of_entries, stack_operator
from gpucg.operators.stored import require_square, stored_operator


def as_array(name: str, value: Any, function: str = "solve") -> Any:
    """An array or a sparse matrix as it is; a list or the like as a NumPy array."""
    if type(value) is np.ndarray and value.dtype.char in "fdFD":
        return value
    refuse_gradients(value, name, function)
    if type(value).__module__.startswith("jax.experimental.sparse"):
        raise TypeError(
            f"{name} is a sparse JAX array, which only the A of solve may be; pass a SciPy matrix."
        )
    if isinstance(value, list | tuple) and any(
        (backend_of(part) or HOST).is_sparse(part) for part in value[:1]
    ):
        value = stack_of(name, value)
    if is_sparse_of("scipy.sparse", value) and value.ndim == 3:
        value = stack_of_entries(name, value)
    value = _from_gpu_objects(name, value)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise TypeError(f"{name} has masked entries; fill them first, with .filled().")
    if backend_of(value) is None or isinstance(value, np.ndarray | np.generic):
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array: {error}") from error
        if array.dtype.kind == "O" and array.ndim:
            array = _numbers(name, array)
        if array.dtype.kind in "OUS":
            raise TypeError(f"{name} is {type(value).__name__} {value!r:.60}; pass an array of numbers.")
        value = array
    dtype_of(value, name)
    return value


def _from_gpu_objects(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple) and value and not (backend_of(value[0]) or HOST).on_host:
        raise TypeError(
            f"{name} is a list of arrays on a GPU; pass one array, such as stack({name}, axis=1)."
        )
    is_bare = not hasattr(value, "__dlpack__") and hasattr(value, "__cuda_array_interface__")
    return open_device(None).cupy.asarray(value) if is_bare else value


def _numbers(name: str, objects: HostArray) -> HostArray:
    """pandas gives objects for its nullable dtypes."""
    for index, entry in np.ndenumerate(objects):
        if not isinstance(entry, numbers.Number | np.bool_):
            raise TypeError(
                f"{name} has {entry!r:.40} at {index}; pass an array of numbers, with none missing."
            )
    return objects.astype(complex if any(isinstance(entry, complex) for entry in objects.flat) else float)


def as_dense(name: str, value: Any, function: str = "solve") -> Any:
    value = as_array(name, value, function)
    if isinstance(value, SparseStack) or (backend_of(value) or HOST).is_sparse(value):
        raise TypeError(f"{name} is a sparse matrix; pass a dense array, for instance with .toarray().")
    return value


def densified(name: str, value: Any) -> Any:
    """A sparse matrix as a dense array of its library, which derivatives pass through. All else stays."""
    if type(value) is np.ndarray:
        return value
    if is_instance(value, "jax.experimental.sparse", "JAXSparse"):
        return value.todense()
    home = backend_of(value) if hasattr(value, "toarray") or hasattr(value, "to_dense") else None
    if not (home and home.is_sparse(value)):
        return value
    if hasattr(value, "to_dense"):
        return value.to_dense()
    if home is HOST:  # SciPy's conversion trusts the indices.
        try:
            value = value.copy()
            if hasattr(value, "check_format"):
                value.check_format(full_check=True)
        except ValueError as error:
            raise ValueError(f"{name} is a malformed sparse matrix: {error}.") from error
    with home.activate():
        return value.toarray()


def is_action(value: Any) -> bool:
    return backend_of(value) is None and (is_linear_operator(value) or callable(value))


@dataclass(frozen=True)
class Placement:
    backend: Backend  # Where the solve runs.
    library: Backend  # What the user's functions receive.
    may_move: bool  # The user named a device, and so asked for copies.

    @classmethod
    def choose(cls, origin: Backend, device: str | None, kernels: str, pinned: bool = False) -> "Placement":
        """`pinned` says that an operator can only run at `origin`, which "auto" then respects."""
        backend = origin if device is None or (pinned and device == "auto") else get_backend(device)
        # Other libraries' arrays are viewed, not copied.
        if device is None and origin is not HOST and kernel_mode(kernels) != "portable":
            backend = HOST if origin.on_host else cuda_backend_of(origin) or origin
        library = origin if origin.shares_memory_with(backend) else backend
        return cls(backend, library, device is not None)

    def admit(self, name: str, source: Backend | None, movable: bool = True) -> None:
        """Refuse data that could only get here by a copy between devices that nobody asked for."""
        if source is None or source is self.backend or source.shares_memory_with(self.backend):
            return
        if not movable:
            raise ValueError(
                f"{name} is a LinearOperator for {source.place}, which cannot move to {self.backend.place}; "
                "pass a matrix, or an operator written for that device."
            )
        if not self.may_move:
            raise ValueError(
                f"{name} is on {source.place} but the solve runs on {self.backend.place}; "
                "move it yourself, or pass device= to have it moved."
            )


def as_operator(
    name: str,
    value: Any,
    placement: Placement,
    kernels: Kernels,
    comm: Communicator,
    like: tuple[int, DType],
    check: bool,
    mixed: bool,
) -> Operator:
    """`like` gives the size and dtype to assume for a function, which declares neither."""
    if isinstance(value, Operator):
        return value
    with comm.collective_errors():
        placement.admit(name, backend_of_operator(value, placement.backend), movable=not is_action(value))
        value = value if is_action(value) else as_array(name, value)
        if isinstance(value, SparseStack) and comm.distributed:
            raise ValueError(
                f"{name} is a stack, which does not work with comm; give each rank its own systems."
            )
    if isinstance(value, SparseStack):
        return stack_operator(name, value, kernels, check, mixed)
    if not is_action(value):
        if comm.distributed:
            return row_block_operator(name, value, kernels, comm, check, mixed)
        return stored_operator(name, value, kernels, check, mixed)
    with comm.collective_errors():
        rows, dtype = like
        library = placement.library
        shape: tuple[int, ...] = (rows, rows)
        if is_linear_operator(value):
            shape = tuple(map(int, value.shape))
            require_square(name, shape)
            if len(shape) > 2 and (comm.distributed or placement.backend is not HOST):
                raise ValueError(
                    f"{name} is a stack of operators, which works only on the CPU and without comm."
                )
            library = backend_of_operator(value, placement.backend) or library
            dtype = declared_dtype(name, value, dtype)
            value = block_action(value, library, dtype)
    if len(shape) > 2:
        operator: Function = FunctionStack(name, value, shape, placement.backend, dtype)
    else:
        operator = Function(name, value, placement.backend, library, shape[-1], dtype)
    operator.calibrate(kernels, comm, FLOAT32 if mixed else dtype)
    return operator


def declared_dtype(name: str, operator: Any, default: DType) -> DType:
    """SciPy infers an integer dtype for many LinearOperators that preserve their input's; ignore that."""
    declared = getattr(operator, "dtype", None)
    if declared is None or (isinstance(declared, np.dtype) and declared.kind in "iub"):
        return default
    return np.promote_types(default, dtype_of(operator, name))
