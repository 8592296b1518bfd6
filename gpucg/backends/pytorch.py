"""PyTorch tensors, dense and sparse, on any of its devices."""

import warnings
from collections.abc import Callable
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from gpucg.backends.base import Backend
from gpucg.backends.storage import Csr, DType
from gpucg.backends.transfer import is_sparse_of


class TorchBackend(Backend):
    def __init__(self, device: Any) -> None:
        super().__init__("torch", array_api_compat.torch, device, on_host=device.type == "cpu")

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
                return values, torch.autograd.grad(values.sum(), x, materialize_grads=True)[0]

        return differentiated

    def is_sparse(self, value: object) -> bool:
        return isinstance(value, torch.Tensor) and value.layout != torch.strided

    def csr_of(self, matrix: Any) -> Csr:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # "CSR support is in beta".
            matrix = matrix.to_sparse_csr()
        return Csr(matrix.crow_indices(), matrix.col_indices(), matrix.values(), tuple(matrix.shape))

    def sparse_operand(self, csr: Csr, dtype: DType) -> Any:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return torch.sparse_csr_tensor(
                csr.indptr, csr.indices, self.cast(csr.data, dtype), csr.shape, check_invariants=False
            )
