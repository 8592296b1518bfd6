"""Bringing any library's array to the host, by what the array itself offers."""

import sys
from typing import Any

import numpy as np

DLPACK_CUDA = 2


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` that imports nothing: nobody holds an object of a module that is not imported."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_sparse_of(module: str, value: object) -> bool:
    return module in sys.modules and bool(sys.modules[module].issparse(value))


def is_dense_on_gpu(value: Any, number: int) -> bool:
    is_dense = hasattr(value, "__dlpack_device__") and "sparse" not in str(getattr(value, "layout", ""))
    return is_dense and tuple(value.__dlpack_device__()) == (DLPACK_CUDA, number)


def exportable(array: Any) -> Any:
    """PyTorch gives DLPack no tensor that has a graph, or a pending conjugation or negation."""
    return array.detach().resolve_conj().resolve_neg() if is_instance(array, "torch", "Tensor") else array


def to_host(value: Any) -> Any:
    """A NumPy array, or for a sparse matrix a SciPy one."""
    if type(value) is np.ndarray or is_sparse_of("scipy.sparse", value):
        return value
    if is_sparse_of("cupyx.scipy.sparse", value):
        return _csr_array(value.get())
    if is_instance(value, "cupy", "ndarray"):
        return value.get()
    if is_instance(value, "torch", "Tensor"):
        if value.layout == sys.modules["torch"].strided:
            return value.numpy(force=True)
        entries = value.to_sparse_coo().coalesce()
        return _csr_array((to_host(entries.values()), tuple(to_host(entries.indices()))), value.shape)
    if type(value).__module__.startswith("array_api_strict"):  # Its other devices refuse conversion.
        value = value.to_device(sys.modules["array_api_strict"].Device("CPU_DEVICE"))
    return np.asarray(value)


def _csr_array(*arguments: Any) -> Any:
    import scipy.sparse

    return scipy.sparse.csr_array(*arguments)
