"""A backend is one array library on one device."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from gpucg.backends.storage import FLOAT32, FLOAT64, Array, Csr, DType, HostArray, real_dtype
from gpucg.backends.transfer import exportable, is_dense_on_gpu, is_sparse_of, to_host
from gpucg.machine import free_memory

_SURELY_FITS = 1 << 25  # Asking the system would take longer than filling so many bytes is worth.
_FLOATING = {name: np.dtype(name) for name in ("float32", "float64", "complex64", "complex128")}
_BY_CODE = {dtype.char: dtype for dtype in _FLOATING.values()}


def dtype_of(array: Array, name: str) -> DType:
    """The precision in which `array` is used: its own, or float64 for integers."""
    dtype: object = array.dtype
    if isinstance(dtype, np.dtype) and dtype.char in _BY_CODE:  # Asking NumPy for a name is slow.
        return _BY_CODE[dtype.char]
    label = dtype.name if isinstance(dtype, np.dtype) else str(dtype).rpartition(".")[2]
    if label in _FLOATING:
        return _FLOATING[label]
    if label.startswith(("int", "uint", "bool")):
        return FLOAT64
    raise TypeError(f"{name} has dtype {label}; cast it to float32, float64, complex64 or complex128.")


class Speeds(NamedTuple):
    """A device's peaks, in a second."""

    bandwidth: float
    single_flops: float
    double_flops: float


class Backend:
    """An array library on one device. `get_backend` returns one.

    Attributes
    ----------
    name : str
        ``"cpu"`` for NumPy, ``"cuda"`` for CuPy, and otherwise the library's name.
    xp : module
        The array-API namespace.
    """

    def __init__(self, name: str, xp: Any, device: Any, on_host: bool, gpu: int | None = None) -> None:
        self.gpu = gpu  # The CUDA device that holds its arrays.
        self.name = name
        self.xp = xp
        self.device = device
        self.on_host = on_host
        self.speeds: Speeds | None = None  # Only a GPU may tell them.
        floating = xp.__array_namespace_info__().dtypes(device=device, kind="real floating")
        self.sum_dtype = FLOAT64 if "float64" in floating else FLOAT32

    def __repr__(self) -> str:
        return f"<gpucg backend {self.place}>"

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Backend) and self.place == other.place)

    def __hash__(self) -> int:
        return hash(self.place)

    @property
    def place(self) -> str:
        return f"{self.name}:{self.device}"

    def describe(self) -> str:
        """What a bug report needs to know about the device."""
        return self.place

    def asarray(self, value: Any) -> Any:
        """Bring a dense array, a list or a sparse matrix to this backend, copying only if needed."""
        if self.owns(value):
            return self._adopt(value)
        if self.gpu is not None and is_dense_on_gpu(value, self.gpu):
            return self.xp.from_dlpack(exportable(value))
        return self._adopt(to_host(value))

    def shares_memory_with(self, other: "Backend") -> bool:
        """Arrays pass between the two without a copy."""
        return (
            self == other
            or (self.on_host and other.on_host)
            or (self.gpu is not None and self.gpu == other.gpu)
        )

    def on_stream(self, stream: Any) -> AbstractContextManager[Any]:
        """Make another library's stream the current one."""
        raise NotImplementedError

    def to_numpy(self, array: Any) -> Any:
        """Bring a dense array to NumPy, or a sparse matrix to SciPy."""
        return to_host(array)

    def owns(self, value: Any) -> bool:
        namespace = getattr(value, "__array_namespace__", None)
        return bool(namespace and namespace() is self.xp and value.device == self.device)

    def _adopt(self, value: Any) -> Any:
        """`value` is this backend's own, or NumPy's or SciPy's."""
        if is_sparse_of("scipy.sparse", value):
            raise TypeError(f"{self.name} has no sparse matrices that gpucg can build; pass a dense array.")
        return self.xp.asarray(value, device=self.device)

    def require_dtype(self, dtype: DType) -> None:
        if real_dtype(dtype) != FLOAT32 and self.sum_dtype == FLOAT32:
            switch = (
                'call jax.config.update("jax_enable_x64", True)'
                if self.name == "jax"
                else "use another device"
            )
            raise TypeError(
                f"The solve needs {dtype}, which {self.place} cannot hold as it is configured; {switch}, "
                "or make A, b, x0 and M single precision."
            )

    def native(self, dtype: DType) -> Any:
        return getattr(self.xp, dtype.name)

    def cast(self, value: Any, dtype: DType, copy: bool = False) -> Array:
        """`value`, which is this backend's array or a NumPy array, as `dtype` on this device."""
        if isinstance(value, np.ndarray):
            return self._adopt(np.array(value, dtype=dtype, order="C"))
        return self.xp.astype(value, self.native(dtype), copy=copy)

    def take(self, array: Array, positions: HostArray, axis: int) -> Array:
        return self.xp.take(array, self._adopt(np.ascontiguousarray(positions)), axis=axis)

    def total(self, array: Array) -> float:
        """The sum of real numbers, or the count of true ones."""
        return float(self.xp.sum(self.xp.astype(array, self.native(self.sum_dtype), copy=False)))

    def largest(self, array: Array) -> float:
        """The largest of some real numbers: −∞ if there are none, and NaN if any is."""
        return float(self.xp.max(array)) if math.prod(array.shape) else -math.inf

    def any_in_columns(self, flags: Array) -> HostArray:
        return np.asarray(self.to_numpy(self.xp.any(flags, axis=0)))

    def size_range(self, block: Array) -> HostArray:
        """For each column of a real block: its largest size, its least, and its least above zero."""
        xp = self.xp
        size = xp.abs(block)
        nonzero = xp.where(size > 0, size, xp.inf)
        extremes = xp.stack([xp.max(size, axis=0), xp.min(size, axis=0), xp.min(nonzero, axis=0)])
        return np.array(self.to_numpy(extremes), np.float64)

    def with_rows(self, stack: Array, which: HostArray, slots: HostArray, rows: Array) -> Array:
        """`stack` with ``stack[i, slots[i]] = rows[i]`` where `which` is true. It may work in place."""
        is_replaced = np.equal.outer(slots, np.arange(stack.shape[1])) & which[:, None]
        return self.xp.where(self._adopt(is_replaced[:, :, None]), rows[:, None, :], stack)

    def copy(self, value: Any) -> Any:
        """A copy of a dense array or of a sparse matrix."""
        with self.activate():
            return value.copy() if hasattr(value, "copy") else self.xp.asarray(value, copy=True)

    def flushed_columns(self, block: Array) -> HostArray | bool:
        """Which columns this library takes for zero, although they hold subnormal numbers."""
        return False

    def detached(self, array: Array) -> Array:
        """`array` without any record for automatic differentiation."""
        return array

    def call(self, function: Callable[[Array], Any], block: Array) -> Any:
        """Run the user's A or M on one of this library's arrays."""
        return function(block)

    def with_gradient(self, function: Callable[[Any], Any]) -> Callable[[Any], Any] | None:
        """``x -> (values, gradient of their sum)``, if this library can differentiate."""
        return None

    def along(self, function: Callable[[Any], Any], x: Array, direction: Array) -> Array | None:
        """The derivative of the function along that direction, if this library can differentiate."""
        return None

    def is_sparse(self, value: object) -> bool:
        return False

    def csr_of(self, matrix: Any) -> Csr:
        """View a sparse matrix of this library as CSR, without trusting its indices."""
        raise TypeError(f"{self.name} has no sparse matrices that gpucg can read.")

    def pointers_are_valid(self, csr: Csr) -> bool:
        indptr = csr.indptr
        if indptr.shape != (csr.shape[0] + 1,) or csr.indices.shape != csr.data.shape:
            return False
        ends = int(indptr[0]), int(indptr[-1])
        return ends == (0, csr.entries) and not self.total(indptr[1:] < indptr[:-1])

    def csr_from_host(self, matrix: Any) -> Csr:
        return Csr.of(matrix.tocsr(), self._adopt)

    def csr_to_host(self, csr: Csr) -> Any:
        import scipy.sparse

        arrays = tuple(self.to_numpy(part) for part in (csr.data, csr.indices, csr.indptr))
        return scipy.sparse.csr_array(arrays, shape=csr.shape)

    def canonical(self, csr: Csr) -> Csr:
        """A copy with sorted indices and no duplicates."""
        matrix = self.csr_to_host(csr).copy()
        matrix.sum_duplicates()
        return self.csr_from_host(matrix)

    def sparse_operand(self, csr: Csr, dtype: DType) -> Any:
        """Something whose ``@`` multiplies by `csr`, for the portable kernels."""
        return PaddedRows(self, csr, dtype)

    def fits(self, size: int) -> bool:
        """Whether `size` more bytes can be had. A device that cannot tell is judged by its host."""
        return size < _SURELY_FITS or size <= free_memory()

    def reserve(self, name: str, size: int) -> None:
        """Raise MemoryError if `size` more bytes for the argument `name` surely do not fit."""

    def expect_temporaries(self, size: int) -> None:
        """Arrays of many sizes are about to come and go, with at least so many bytes in use at the peak."""

    def synchronize(self) -> None:
        """Wait until the device has done the work given to it."""

    def record(self) -> Callable[[], None]:
        """A function that makes the stream then current wait for the work given to this one so far."""
        return lambda: None

    def share(self, cache: dict[Any, Any], key: object, make: Callable[[], Any]) -> Any:
        """``cache[key]``, made on first use. Another stream may read it as soon as it is stored."""
        if key not in cache:
            value = make()
            self.synchronize()
            cache[key] = value
        return cache[key]

    def activate(self) -> AbstractContextManager[Any]:
        """The context in which to compute. Overflow and 0/0 become statuses, so NumPy stays quiet."""
        return np.errstate(all="ignore")


class MutableBackend(Backend):
    """Its arrays can be assigned to through NumPy's indices."""

    def with_rows(self, stack: Array, which: HostArray, slots: HostArray, rows: Array) -> Array:
        if len(which) == 1 and which[0]:  # Plain indices spare a copy of what may be a long row.
            stack[0, int(slots[0])] = rows[0]
        else:
            chosen = self._adopt(np.flatnonzero(which))
            stack[chosen, self._adopt(slots[which])] = rows[chosen]
        return stack


class PaddedRows:
    """A sparse product for libraries that have none: rows padded to equal length, then gathered."""

    def __init__(self, backend: Backend, csr: Csr, dtype: DType) -> None:
        host = backend.csr_to_host(csr)
        lengths = np.diff(host.indptr)
        stored = np.arange(max(lengths.max(initial=0), 1)) < lengths[:, None]
        values = np.zeros(stored.shape, dtype)
        columns = np.zeros(stored.shape, np.int32)
        values[stored] = host.data
        columns[stored] = host.indices
        self.xp = backend.xp
        self.values = backend.cast(values[:, None, :], dtype)
        self.columns = backend.asarray(columns.ravel())

    def __matmul__(self, block: Array) -> Array:
        rows, _, width = self.values.shape
        gathered = self.xp.reshape(self.xp.take(block, self.columns, axis=0), (rows, width, block.shape[1]))
        return (self.values @ gathered)[:, 0, :]
