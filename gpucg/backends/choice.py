"""Finding the backend that an array lives on, or that a device name asks for."""

import functools
import os
import re
import sys
from typing import Any

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.cupy import CudaUnavailableError, open_device
from gpucg.backends.host import HOST
from gpucg.backends.transfer import is_instance, is_sparse_of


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
        source, device = "GPUCG_DEVICE", os.environ["GPUCG_DEVICE"].strip().lower()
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
    if is_instance(value, "cupy", "ndarray"):
        return open_device(value.device.id)
    if is_sparse_of("cupyx.scipy.sparse", value):
        return open_device(value.data.device.id)  # Its own `device` raises.
    if is_instance(value, "torch", "Tensor"):
        return _torch_backend(value.device)
    if hasattr(value, "__array_namespace__"):
        return _portable_backend(value.__array_namespace__(), getattr(value, "device", None))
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


def refuse_gradients(value: Any, name: str, function: str) -> None:
    """Detaching an input silently would give its owner wrong gradients."""
    if is_instance(value, "jax.core", "Tracer"):
        state, fix = "is being traced by JAX", f"call {function} outside jax.grad, jax.jit and jax.vmap"
    elif not is_instance(value, "torch", "Tensor"):
        return
    elif _carries_tangent(sys.modules["torch"], value):
        state, fix = "carries a forward-mode tangent", "pass it through .detach(), outside torch.func"
    elif value.requires_grad and sys.modules["torch"].is_grad_enabled():
        state, fix = "requires gradients", "pass it through .detach(), or use torch.no_grad()"
    else:
        return
    raise ValueError(f"{name} {state}, and differentiating through {function} is not supported yet; {fix}.")


def _carries_tangent(torch: Any, tensor: Any) -> bool:
    return (
        tensor.layout == torch.strided and torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    )


@functools.cache
def _torch_backend(device: Any) -> Backend:
    from gpucg.backends.pytorch import TorchBackend

    return TorchBackend(device)


def _portable_backend(xp: Any, device: Any) -> Backend:
    # Not cached: JAX can switch double precision on and off at run time.
    on_host = "cpu" in str(getattr(device, "platform", device)).lower()
    name = xp.__name__.partition(".")[0]
    if name == "jax":
        from gpucg.backends.jax import JaxBackend

        if len(getattr(device, "device_set", ())) > 1:
            raise ValueError(
                "A JAX array is sharded over several devices; pass jax.device_put(array, one_device)."
            )

        return JaxBackend(name, xp, device, on_host)
    return Backend(name, xp, device, on_host)
