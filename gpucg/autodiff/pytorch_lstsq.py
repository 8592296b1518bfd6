"""A least-squares solution in PyTorch: a constant that takes the derivatives of another expression."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
import torch

from gpucg.autodiff.base import Fit, Surrogate, TracedMatrix
from gpucg.autodiff.pytorch_matrix import TrackedMatrix, added_by_row, is_differentiated, joined, unwrapped
from gpucg.autodiff.pytorch_orders import Constants
from gpucg.autodiff.pytorch_sparse import entries_of, refuse_second_derivatives
from gpucg.backends.choice import without_autocast
from gpucg.backends.stack import SparseStack
from gpucg.operators.placement import as_array


def lstsq(A: Any, b: Any, x0: Any, fit: Fit, surrogate: Surrogate, result_class: type) -> Any:
    matrix = TrackedMatrix(A)
    if not isinstance(b, torch.Tensor):
        b = torch.as_tensor(np.asarray(b), device=getattr(matrix.values, "device", None))
    results = []

    def constants(values: Any, data: Any) -> tuple[Any]:
        result = fit(matrix.plain(values), data, unwrapped("x0", x0))
        results.append(dataclasses.replace(result, x=None))
        return (result.x,)

    [x] = Constants.apply(constants, None if matrix.values is None else matrix.values.detach(), b.detach())
    if x.numel() and (is_differentiated(matrix.values) or is_differentiated(b)):
        is_vector = b.ndim == 1
        blocks = (each[..., None] if is_vector else each for each in (b.to(x.dtype), x))
        with without_autocast():
            moving = surrogate(_traced(matrix, x), *blocks)
        moving = moving[..., 0] if is_vector else moving
        x = x + (moving - moving.detach())
    return joined(results, x)


def _traced(matrix: TrackedMatrix, like: Any) -> TracedMatrix:
    A, values, places = matrix.A, matrix.values, matrix.places
    if values is None:
        A = as_array("A", A)
        values = A
        if isinstance(A, SparseStack):
            values, places = A.values, A.pattern.tocoo().coords
        elif scipy.sparse.issparse(A):
            entries = A.tocoo()
            values, places = entries.data, entries.coords
        elif isinstance(A, torch.Tensor) and A.layout != torch.strided:
            values, places, _ = entries_of(A)
        # The user may change A before the backward pass.
        values = torch.asarray(values, copy=True, device=like.device)
    elif not matrix.has_second_derivatives:
        node = values.grad_fn
        values.register_hook(
            lambda each: refuse_second_derivatives(node, each) if torch.is_grad_enabled() else None
        )
    if places is not None:
        places = tuple(torch.as_tensor(part, device=like.device).long() for part in places)
    return TracedMatrix(
        tuple(A.shape),
        values.to(like.dtype),
        places,
        added_by_row,
        torch.detach,
        _identity_like,
        torch.broadcast_to,
    )


def _identity_like(matrix: Any) -> Any:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
