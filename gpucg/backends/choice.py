"""Finding the backend that an array lives on, or that a device name asks for."""

import contextlib
import functools
import os
import re
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.cupy import CudaUnavailableError, open_device
from gpucg.backends.host import HOST
from gpucg.backends.stack import SparseStack
from gpucg.backends.transfer import DLPACK_CUDA, is_instance, is_sparse_of

_AUTOCAST_DEVICES = "cpu", "cuda", "mps", "xpu"


def get_backend(device: str = "auto") -> Backend:
    """Choose NumPy on the CPU or CuPy on a GPU, so that one program runs on either.

    Parameters
    ----------
    device : str
        ``"cpu"``, ``"cuda"``, ``"cuda:1"``, or ``"auto"`` for a GPU if one works and the CPU otherwise.
        The environment variable ``GPUCG_DEVICE`` decides what ``"auto"`` means.

    Returns
    -------
    Backend
        With ``name``, ``xp``, ``asarray(dense_or_sparse)`` and ``to_numpy(array)``.

    Raises
    ------
    RuntimeError
        If a GPU is asked for and CuPy, the driver or the device is missing.

    Examples
    --------
    >>> import gpucg
    >>> backend = gpucg.get_backend()
    >>> backend.to_numpy(2 * backend.asarray([1.0, 2.0]))
    array([2., 4.])
    """
    source = "device"
    if device == "auto" and os.environ.get("GPUCG_DEVICE"):
        source = "GPUCG_DEVICE"
        device = os.environ["GPUCG_DEVICE"].strip().lower()
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+)?", device):
        error = ValueError if isinstance(device, str) else TypeError
        raise error(f"{source} is {device!r}; use 'cpu', 'cuda', 'cuda:1' or 'auto'.")
    if device == "cpu":
        return HOST
    try:
        return open_device(int(device[5:]) if ":" in device else None)
    except CudaUnavailableError:
        if device == "auto":
            return HOST
        raise


def backend_of(value: Any) -> Backend | None:
    """Where an array or a sparse matrix lives. Lists, functions and the like live nowhere."""
    if isinstance(value, (np.ndarray, np.generic)) or is_sparse_of("scipy.sparse", value):
        return HOST
    if isinstance(value, SparseStack):
        return backend_of(value.values)
    if is_instance(value, "cupy", "ndarray"):
        return open_device(value.device.id)
    if is_sparse_of("cupyx.scipy.sparse", value):
        return open_device(value.data.device.id)  # Asking such an array for its `device` would raise.
    if is_instance(value, "torch", "Tensor"):
        return _torch_backend(value.device)
    if hasattr(value, "__array_namespace__"):
        return _portable_backend(value.__array_namespace__(), getattr(value, "device", None), _gpu_of(value))
    if hasattr(value, "__cuda_array_interface__"):
        return backend_of(open_device(None).cupy.asarray(value))
    return None


def backend_of_operator(value: Any, operand: Backend | None) -> Backend | None:
    """As `backend_of`, but a LinearOperator lives where the arrays that it accepts do.

    CuPy's have no device, so they take that of their `operand`, or else the current one.
    """
    if is_instance(value, "scipy.sparse.linalg", "LinearOperator"):
        return HOST
    if is_instance(value, "cupyx.scipy.sparse.linalg", "LinearOperator"):
        return operand if operand and operand.name == "cuda" else get_backend("cuda")
    return backend_of(value)


def cuda_backend_of(library: Backend) -> Backend | None:
    """CuPy on the GPU that holds this library's arrays, if it works there."""
    try:
        return None if library.gpu is None else open_device(library.gpu)
    except CudaUnavailableError:
        return None


def callers_stream(value: Any) -> contextlib.AbstractContextManager[Any]:
    """Put CuPy on the stream of the library that `value` is from. Both can then reuse the other's memory."""
    is_tensor = is_instance(value, "torch", "Tensor")
    cuda = cuda_backend_of(_torch_backend(value.device)) if is_tensor else None
    if not cuda:
        return contextlib.nullcontext()
    return cuda.on_stream(sys.modules["torch"].cuda.current_stream(value.device))


@contextlib.contextmanager
def _autocast_off(torch: Any, devices: list[str]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for device in devices:
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def without_autocast() -> contextlib.AbstractContextManager[None]:
    """CG cannot reach its tolerance on products that PyTorch has rounded to half precision."""
    torch = sys.modules.get("torch")
    devices = [device for device in _AUTOCAST_DEVICES if torch.is_autocast_enabled(device)] if torch else []
    return _autocast_off(torch, devices) if devices else contextlib.nullcontext()


class TracedError(ValueError):
    """A value is being traced by JAX, where only a plain one will do."""


def refuse_gradients(value: Any, name: str, function: str) -> None:
    """Detaching an input silently would give its owner wrong gradients."""
    error = ValueError
    value = value.values if isinstance(value, SparseStack) else value
    if is_instance(value, "jax.core", "Tracer"):
        error = TracedError
        state = "is being traced by JAX"
        fix = "call it outside jax.grad, jax.jit and jax.vmap"
    elif not is_instance(value, "torch", "Tensor"):
        return
    elif carries_tangent(sys.modules["torch"], value):
        state = "carries a forward-mode tangent"
        fix = "pass it through .detach(), outside torch.func"
    elif value.requires_grad and sys.modules["torch"].is_grad_enabled():
        state = "requires gradients"
        fix = "pass it through .detach(), or use torch.no_grad()"
    else:
        return
    raise error(f"{name} {state}, but {function} cannot pass derivatives on to it; {fix}.")


def carries_tangent(torch: Any, tensor: Any) -> bool:
    return (
        tensor.layout == torch.strided and torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    )


@functools.cache
def _torch_backend(device: Any) -> Backend:
    from gpucg.backends.pytorch import TorchBackend

    return TorchBackend(device)


def _gpu_of(array: Any) -> int | None:
    try:
        kind, number = array.__dlpack_device__()
    except (AttributeError, BufferError, TypeError, ValueError):  # It is traced or sharded, or has no DLPack.
        return None
    return int(number) if kind == DLPACK_CUDA else None


def _portable_backend(xp: Any, device: Any, gpu: int | None) -> Backend:
    # Not cached: JAX can switch double precision on and off at run time.
    on_host = "cpu" in str(getattr(device, "platform", device)).lower()
    name = xp.__name__.partition(".")[0]
    if name == "jax":
        from gpucg.backends.jax import JaxBackend

        if len(getattr(device, "device_set", ())) > 1:
            raise ValueError(
                "A JAX array is sharded over several devices; pass jax.device_put(array, one_device)."
            )

        return JaxBackend(name, xp, device, on_host, gpu)
    return Backend(name, xp, device, on_host, gpu)
