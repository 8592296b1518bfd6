"""Opening a GPU through CuPy."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpucg.backends import cupy_conversions as conversions
from gpucg.backends.base import MutableBackend, Speeds
from gpucg.backends.cupy_reductions import Reductions
from gpucg.backends.storage import Array, Csr, DType, HostArray
from gpucg.backends.transfer import is_sparse_of
from gpucg.forking import cached_property
from gpucg.status import warn

_INSTALL = "pip install 'gpucg[cuda13]', or 'gpucg[cuda12]' if nvidia-smi reports CUDA 12"
_NARROW_PROCESSORS = (6, 0), (7, 0), (7, 2), (7, 5), (8, 0)  # They have 64 cores, and the others 128.


class CudaUnavailableError(RuntimeError):
    """CuPy, the driver or the device is missing."""


def open_device(number: int | None) -> "CudaBackend":
    """The backend for a device; None is CuPy's current one."""
    try:
        cupy = importlib.import_module("cupy")
    except TimeoutError:  # The user's time limit is an OSError too.
        raise
    except (ImportError, OSError) as error:
        cause = (
            "is not installed" if getattr(error, "name", "") == "cupy" else f"cannot be imported ({error})"
        )
        raise CudaUnavailableError(f"A GPU needs CuPy, which {cause}. Install it with {_INSTALL}.") from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        if count == 0 or (number or 0) >= count:
            raise CudaUnavailableError(f"cuda:{number or 0} does not exist: the driver reports {count} GPUs.")
        return _backend(cupy, cupy.cuda.Device().id if number is None else number)
    except (CudaUnavailableError, TimeoutError):
        raise
    except Exception as error:  # CuPy has many kinds, from the driver, the compiler and the loader.
        raise CudaUnavailableError(
            f"CuPy cannot use a GPU ({error}). Check that nvidia-smi finds the NVIDIA driver, and that CuPy "
            f"matches it: {_INSTALL}."
        ) from error


def select_device(number: int) -> str:
    """Make this GPU, modulo their count, current, without opening any other; "cpu" if none works."""
    try:
        cupy = importlib.import_module("cupy")
        backend = open_device(number % cupy.cuda.runtime.getDeviceCount())
    except TimeoutError:
        raise
    except (ImportError, OSError, RuntimeError, ZeroDivisionError):
        return "cpu"
    backend.device.use()
    return backend.place


def speeds_of(attributes: dict[str, int], capability: tuple[int, int]) -> Speeds | None:
    """The clocks are in kHz. Memory moves data twice in a cycle, and a core does two flops."""
    names = "MemoryClockRate", "GlobalMemoryBusWidth", "ClockRate", "SingleToDoublePrecisionPerfRatio"
    memory_clock, bus_bits, clock, ratio = figures = [attributes.get(name, 0) for name in names]
    if min(figures) <= 0:
        return None
    cores = attributes["MultiProcessorCount"] * (64 if capability in _NARROW_PROCESSORS else 128)
    return Speeds(2e3 * memory_clock * bus_bits / 8, 2e3 * clock * cores, 2e3 * clock * cores / ratio)


@functools.cache
def _backend(cupy: Any, number: int) -> "CudaBackend":
    return CudaBackend(cupy, number)


class CudaBackend(MutableBackend):
    def __init__(self, cupy: Any, number: int) -> None:
        super().__init__(
            "cuda", importlib.import_module("array_api_compat.cupy"), cupy.cuda.Device(number), False, number
        )
        self.cupy = cupy
        self._number = number
        properties = cupy.cuda.runtime.getDeviceProperties(number)
        self.processors = int(properties["multiProcessorCount"])
        self.model = properties["name"].decode()
        self.speeds = speeds_of(self.device.attributes, (properties["major"], properties["minor"]))
        with self._current():
            cupy.arange(2).get()  # "auto" must not choose a device on which CuPy cannot compile.

    @property
    def place(self) -> str:
        return f"cuda:{self._number}"

    def describe(self) -> str:
        runtime = self.cupy.cuda.runtime
        with self._current() as device:
            free, total = runtime.memGetInfo()
        return (
            f"{self.model}, compute capability {device.compute_capability}, {free / 2**30:.1f} of "
            f"{total / 2**30:.1f} GiB free, driver {runtime.driverGetVersion()}, runtime "
            f"{runtime.runtimeGetVersion()}, cupy {self.cupy.__version__}"
        )

    def owns(self, value: Any) -> bool:
        array = value.data if self.is_sparse(value) else value
        return isinstance(array, self.cupy.ndarray) and array.device.id == self._number

    def _adopt(self, value: Any) -> Any:
        with self._current():
            if is_sparse_of("scipy.sparse", value):
                dtype = value.dtype if value.dtype.kind in "fc" else np.dtype("float64")
                return self._sparse.csr_matrix(value.tocsr().astype(dtype, copy=False))
            if isinstance(value, np.ndarray | np.generic):
                return self.cupy.asarray(value, order="C", blocking=True)  # The source may be a temporary.
        return value

    def cast(self, value: Any, dtype: DType, copy: bool = False) -> Array:
        if isinstance(value, np.ndarray | np.generic):
            return self._adopt(np.asarray(value, dtype=dtype))
        with self._current():
            return conversions.cast(self.cupy, value, dtype, copy)

    def is_sparse(self, value: object) -> bool:
        return is_sparse_of("cupyx.scipy.sparse", value)

    def csr_of(self, matrix: Any) -> Csr:
        if matrix.format == "csr":
            return Csr(matrix.indptr, matrix.indices, matrix.data, matrix.shape)
        with self._current():
            if matrix.format == "csc":
                if not self.pointers_are_valid(
                    Csr(matrix.indptr, matrix.indices, matrix.data, matrix.shape[::-1])
                ):
                    raise ValueError("its column pointers do not fit its entries")
                places = matrix.indices, conversions.row_numbers(self.cupy, matrix.indptr, len(matrix.data))
            else:
                matrix = matrix.tocoo()
                places = matrix.row, matrix.col
            return self._from_entries(*places, matrix.data, matrix.shape)

    def canonical(self, csr: Csr) -> Csr:
        rows = conversions.row_numbers(self.cupy, csr.indptr, csr.entries)
        return self._from_entries(rows, csr.indices, csr.data, csr.shape)

    def _from_entries(self, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Csr:
        if self.total((rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])):
            raise ValueError(f"it has an index outside its shape, {shape}")
        return conversions.from_entries(self.cupy, rows, columns, values, shape)

    def sparse_operand(self, csr: Csr, dtype: DType) -> Any:
        indices, indptr = (self.cast(part, part.dtype) for part in (csr.indices, csr.indptr))
        operand = self._sparse.csr_matrix((self.cast(csr.data, dtype), indices, indptr), shape=csr.shape)
        operand.has_canonical_format = True  # Otherwise CuPy may sort the user's arrays in place.
        return operand

    @cached_property
    def reductions(self) -> Reductions | None:
        """None if they fail their self-test. CuPy's then serve instead."""
        with self._current():
            try:
                reductions = Reductions(self.cupy)
                reductions.test()
            except (MemoryError, TimeoutError):
                raise
            except Exception as error:  # CuPy has many kinds.
                warn(
                    f"gpucg's reductions failed on {self.place} ({error}). CuPy's run instead.",
                    RuntimeWarning,
                )
                return None
        return reductions

    def total(self, array: Array) -> float:
        return self.reductions.summary(array).total if self.reductions else super().total(array)

    def largest(self, array: Array) -> float:
        return self.reductions.summary(array).largest if self.reductions else super().largest(array)

    def any_in_columns(self, flags: Array) -> HostArray:
        return (
            self.reductions.of_columns(flags).total > 0 if self.reductions else super().any_in_columns(flags)
        )

    def size_range(self, block: Array) -> HostArray:
        if not self.reductions:
            return super().size_range(block)
        summary = self.reductions.of_columns(block)
        return np.array([summary.largest_size, summary.least_size, summary.least_nonzero_size])

    def sparse_from(self, places: Any, values: Any, shape: tuple[int, int]) -> Any:
        """From another library's (entries, 2) places on this GPU. Those outside `shape` are padding."""
        with self._current():
            places, values = map(self.asarray, (places, values))
            inside = (places[:, 0] < shape[0]) & (places[:, 1] < shape[1])
            rows, columns = places[inside].T
            csr = self._from_entries(rows, columns, values[inside], shape)
            return self.sparse_operand(csr, values.dtype)

    def fits(self, size: int) -> bool:
        """Another library's allocator cannot be asked, so the device's whole memory counts for it."""
        pool = getattr(self.cupy.cuda.get_allocator(), "__self__", None)
        with self._current():
            free, total = self.cupy.cuda.runtime.memGetInfo()
            if not isinstance(pool, self.cupy.cuda.MemoryPool):
                return bool(size <= total)
            is_allowed = not pool.get_limit() or size <= pool.get_limit() - pool.used_bytes()
            return bool(is_allowed and size <= free + pool.free_bytes())

    def reserve(self, name: str, size: int) -> None:
        pool = getattr(self.cupy.cuda.get_allocator(), "__self__", None)
        # Managed memory can exceed the device's, so a shortage is only sure in a pool of the usual kind.
        is_sure = pool is self.cupy.get_default_memory_pool() or (
            isinstance(pool, self.cupy.cuda.MemoryPool) and pool.get_limit()
        )
        if size and is_sure and not self.fits(size):
            raise MemoryError(
                f"{name} needs {size / 2**20:,.4g} MiB on {self.place}, more than CuPy can allocate. "
                "Use float32, device='cpu', or several GPUs through comm=."
            )

    def expect_temporaries(self, size: int) -> None:
        """A pool joins free pieces only within one allocation, so it is given one that they can share."""
        pool = getattr(self.cupy.cuda.get_allocator(), "__self__", None)
        with self._current(), contextlib.suppress(MemoryError):
            if isinstance(pool, self.cupy.cuda.MemoryPool) and pool.free_bytes() < size and self.fits(size):
                pool.malloc(size)

    def record(self) -> Callable[[], None]:
        with self._current():
            event = self.cupy.cuda.Event(disable_timing=True)
            event.record()
        return lambda: self.cupy.cuda.get_current_stream(self._number).wait_event(event)

    def synchronize(self) -> None:
        with self._current():
            self.cupy.cuda.get_current_stream().synchronize()

    @contextlib.contextmanager
    def activate(self) -> Iterator[None]:
        with self._current(), super().activate():
            yield

    @contextlib.contextmanager
    def on_stream(self, stream: Any) -> Iterator[None]:
        with self._current():
            is_new = hasattr(self.cupy.cuda.Stream, "from_external") and hasattr(stream, "__cuda_stream__")
            theirs = (
                self.cupy.cuda.Stream.from_external(stream)
                if is_new
                else self.cupy.cuda.ExternalStream(stream.cuda_stream, self._number)
            )
            with theirs:
                yield

    def _current(self) -> Any:
        return self.cupy.cuda.Device(self._number)

    @property
    def _sparse(self) -> Any:
        return importlib.import_module("cupyx.scipy.sparse")
