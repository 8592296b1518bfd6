"""Arrays that behave like CuPy's: they refuse NumPy operands and conversion, and count what they cost."""

import operator
import weakref

import numpy as np
import scipy.sparse

from tests.cuda.double.device import MACHINE, Device


def _release(size):
    MACHINE.used = max(0, MACHINE.used - size)


def wrap(value, inputs=()):
    """Put a NumPy result on the device. It is an allocation unless it is a view of one of `inputs`."""
    if isinstance(value, tuple | list):
        return tuple(wrap(part, inputs) for part in value)
    if not isinstance(value, np.ndarray | np.generic):
        return value
    value = np.asarray(value)
    for source in inputs:
        if value is source.values:
            return source
        if value.base is not None and np.may_share_memory(value, source.values):
            return ndarray(value, source.device, source)
    for source in inputs:
        if source.device != Device() and source.size:
            raise ValueError(f"an array on device {source.device.id} was used on device {Device().id}")
    MACHINE.count("allocations")
    MACHINE.count("launches")
    if MACHINE.used + value.nbytes > MACHINE.capacity:
        raise MemoryError(f"out of memory allocating {value.nbytes} bytes")
    MACHINE.used += value.nbytes
    array = ndarray(value, Device())
    weakref.finalize(array, _release, value.nbytes)
    return array


def unwrap(value, inputs):
    if isinstance(value, ndarray):
        inputs.append(value)
        return value.values
    if isinstance(value, tuple | list):
        return type(value)(unwrap(part, inputs) for part in value)
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return value


def on_device(function):
    def call(*arguments, **options):
        inputs = []
        options = {key: unwrap(value, inputs) for key, value in options.items()}
        with np.errstate(all="ignore"):
            return wrap(function(*unwrap(arguments, inputs), **options), inputs)

    call.__name__ = getattr(function, "__name__", "function")
    return call


def upload(value, dtype=None, order=None, copy=None, blocking=False):
    if isinstance(value, ndarray):
        return on_device(np.array)(value, dtype=dtype, order=order or "K", copy=copy or None)
    MACHINE.count("uploads")
    return wrap(np.array(value, dtype=dtype, order=order or "K"))


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values, device, base=None):
        self.values, self.device, self.base = values, device, base

    shape, dtype, ndim, size, nbytes = (
        property(operator.attrgetter(f"values.{name}"))
        for name in ("shape", "dtype", "ndim", "size", "nbytes")
    )
    T, mT, real, imag = (
        property(on_device(operator.attrgetter(name))) for name in ("T", "mT", "real", "imag")
    )

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __len__(self):
        return len(self.values)

    def get(self):
        MACHINE.count("host reads")
        MACHINE.read_sizes.append(self.size)
        return np.array(self.values, order="C")

    def astype(self, dtype, order="K", copy=True):
        return on_device(np.ndarray.astype)(self, dtype, order=order, copy=copy)

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())


_BINARY = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or")
_OTHERS = ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne", "getitem", "setitem")
for _name in [f"__{side}{name}__" for name in _BINARY for side in ("", "r", "i")] + [
    f"__{name}__" for name in _OTHERS
]:
    setattr(ndarray, _name, on_device(getattr(np.ndarray, _name)))
for _name in ("copy", "conj", "sum", "max", "reshape", "ravel"):
    setattr(ndarray, _name, on_device(getattr(np.ndarray, _name)))


class csr_matrix:
    format, ndim, has_canonical_format = "csr", 2, False

    def __init__(self, arg1, shape=None):
        if scipy.sparse.issparse(arg1):
            arg1, shape = [upload(part) for part in (arg1.data, arg1.indices, arg1.indptr)], arg1.shape
        (self.data, self.indices, self.indptr), self.shape = arg1, shape
        self.dtype, self.nnz = self.data.dtype, self.data.size

    def __matmul__(self, block):
        def product(data, indices, indptr, values):
            return np.asfortranarray(
                scipy.sparse.csr_array((data, indices, indptr), shape=self.shape) @ values
            )

        return on_device(product)(self.data, self.indices, self.indptr, block)
