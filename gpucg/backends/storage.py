"""The two containers that kernels work on."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any  # An array of any array-API library.
HostArray: TypeAlias = np.ndarray[Any, np.dtype[Any]]
DType: TypeAlias = np.dtype[Any]  # NumPy dtypes name the precision for every library.

FLOAT32 = np.dtype("float32")
FLOAT64 = np.dtype("float64")
BLAS_LETTERS = {"f": "s", "d": "d", "F": "c", "D": "z"}  # For the character of each dtype.


@functools.cache
def real_dtype(dtype: DType) -> DType:
    return np.dtype(np.finfo(dtype).dtype)


@functools.cache
def double_dtype(dtype: DType) -> DType:
    return np.promote_types(dtype, FLOAT64)


def single_dtype(dtype: DType) -> DType:
    return np.dtype("complex64") if dtype.kind == "c" else FLOAT32


@functools.cache
def name_of(dtype: DType) -> str:
    """NumPy works it out anew each time."""
    return dtype.name


@functools.cache
def epsilon(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)


def starts_of(lengths: HostArray) -> HostArray:
    """Where consecutive ranges of these lengths start, and where the last one ends."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=starts[1:])
    return starts


@dataclass(eq=False, slots=True)
class Block:
    """An (n, k) C-order array with one system in each column.

    Tuned kernels overwrite ``array``; portable ones rebind it, since JAX arrays are immutable.
    """

    array: Array
    dtype: DType

    @property
    def rows(self) -> int:
        return int(self.array.shape[0])

    @property
    def columns(self) -> int:
        return int(self.array.shape[1])


@dataclass(eq=False)
class Csr:
    """Compressed sparse rows on some device. The arrays may be the user's, so nothing writes to them."""

    indptr: Array
    indices: Array
    data: Array
    shape: tuple[int, int]
    hermitian: bool = False  # Known to equal its conjugate transpose bit for bit.
    ordered: bool = True  # Each row's columns ascend.
    transient: bool = False  # It is used too few times to repay another format.
    packed: dict[object, Any] = field(default_factory=dict)  # Copies in the formats that kernels want.

    @classmethod
    def of(cls, matrix: Any, convert: Callable[[Array], Array]) -> "Csr":
        """From anything with the attributes of a SciPy CSR matrix."""
        return cls(convert(matrix.indptr), convert(matrix.indices), convert(matrix.data), matrix.shape)

    def with_values(self, data: Array) -> "Csr":
        return Csr(self.indptr, self.indices, data, self.shape, ordered=self.ordered)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.indptr, self.indices, self.data

    @property
    def is_stack(self) -> bool:
        """Then `data` is (entries, k): a matrix for each column of a block. Only `multiply` takes that."""
        return bool(self.data.ndim == 2)

    @property
    def entries(self) -> int:
        return int(self.data.shape[0])
