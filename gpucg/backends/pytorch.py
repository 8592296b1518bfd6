"""PyTorch tensors, dense and sparse, on any of its devices."""

import contextvars
from collections.abc import Callable
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from gpucg.backends.base import Backend
from gpucg.backends.storage import Csr, DType
from gpucg.backends.transfer import is_sparse_of

# PyTorch switches autograd off inside a differentiable solve. This says that the user had it on.
USER_HAS_AUTOGRAD = contextvars.ContextVar("user_has_autograd", default=False)


def call_with_users_autograd(function: Callable[[Any], Any], block: Any) -> Any:
    """The function may need autograd itself, as a Hessian-vector product does."""
    if not USER_HAS_AUTOGRAD.get():
        return function(block)
    with torch.enable_grad():
        product = function(block)
    return product.detach() if isinstance(product, torch.Tensor) else product


class TorchBackend(Backend):
    def __init__(self, device: Any) -> None:
        if device.type == "meta":
            raise ValueError(
                "A tensor is on PyTorch's meta device, which holds no data; pass one on a real device."
            )
        gpu = device.index if device.type == "cuda" and torch.version.hip is None else None
        super().__init__("torch", array_api_compat.torch, device, device.type == "cpu", gpu)

    def owns(self, value: Any) -> bool:
        return isinstance(value, torch.Tensor) and value.device == self.device

    def _adopt(self, value: Any) -> Any:
        if is_sparse_of("scipy.sparse", value):
            csr = self.csr_from_host(value)
            return self.sparse_operand(csr, value.dtype)
        if isinstance(value, np.ndarray):
            value = torch.from_numpy(np.require(value, requirements=["C", "W"]))
        return value.to(self.device)

    def detached(self, array: Any) -> Any:
        return array.detach()

    def call(self, function: Callable[[Any], Any], block: Any) -> Any:
        return call_with_users_autograd(function, block)

    def with_gradient(self, function: Callable[[Any], Any]) -> Callable[[Any], Any] | None:
        def differentiated(x: Any) -> tuple[Any, Any]:
            with torch.enable_grad():
                x = x.detach().requires_grad_()
                values = function(x)
                if not getattr(values, "requires_grad", False):
                    raise TypeError(
                        f"fun returned {values!r:.60}, which PyTorch cannot differentiate; compute one "
                        "tensor from x with torch functions, or pass jac."
                    )
                [gradient] = torch.autograd.grad(values.sum(), x, allow_unused=True)
                if gradient is None:
                    raise ValueError(
                        "The value of fun requires gradients, but does not depend on x; compute it from the "
                        "argument of fun, for a model with torch.func.functional_call."
                    )
                return values, gradient

        return differentiated

    def along(self, function: Callable[[Any], Any], x: Any, direction: Any) -> Any:
        with torch.autograd.forward_ad.dual_level():
            image = function(torch.autograd.forward_ad.make_dual(x, direction))
            tangent = torch.autograd.forward_ad.unpack_dual(image).tangent if torch.is_tensor(image) else None
        if tangent is None:
            raise TypeError(
                f"fun returned {image!r:.60}, which PyTorch cannot differentiate; compute one tensor from x "
                "with torch functions, or pass jac."
            )
        return tangent.detach()

    def is_sparse(self, value: object) -> bool:
        return isinstance(value, torch.Tensor) and value.layout != torch.strided

    def copy(self, value: Any) -> Any:
        return value.detach().clone()

    def csr_of(self, matrix: Any) -> Csr:
        if matrix.layout == torch.sparse_csr:
            return Csr(matrix.crow_indices(), matrix.col_indices(), matrix.values(), tuple(matrix.shape))
        # PyTorch's own conversion to CSR warns that it is in beta.
        entries = matrix.to_sparse_coo().coalesce()
        rows, columns = entries.indices()
        indptr = torch.searchsorted(rows, torch.arange(matrix.shape[0] + 1, device=self.device))
        return Csr(indptr, columns, entries.values(), tuple(matrix.shape))

    def sparse_operand(self, csr: Csr, dtype: DType) -> Any:
        places = torch.stack([torch.repeat_interleave(torch.diff(csr.indptr)), csr.indices]).long()
        values = self.cast(csr.data, dtype)
        return torch.sparse_coo_tensor(places, values, csr.shape, device=self.device, check_invariants=False)
