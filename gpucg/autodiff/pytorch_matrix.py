"""The user's A as PyTorch tracks it."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from gpucg.autodiff.base import as_block, from_block, is_function
from gpucg.autodiff.pytorch_sparse import entries_of
from gpucg.backends.choice import carries_tangent, without_autocast
from gpucg.backends.pytorch import USER_HAS_AUTOGRAD
from gpucg.backends.stack import SparseStack

_NUMBERS_AT_ONCE = 1 << 18  # A sparse gradient's products then stay in cache.
_functorch = torch._C._functorch


def is_tracked(value: Any) -> bool:
    if not isinstance(value, torch.Tensor):
        return False
    if _functorch.is_functorch_wrapped_tensor(value):
        return True
    return bool((value.requires_grad and torch.is_grad_enabled()) or carries_tangent(torch, value))


def applies(A: Any, b: Any) -> bool:
    is_transformed = torch._C._are_functorch_transforms_active()
    return (
        is_transformed or is_tracked(A) or is_tracked(b) or (is_function(A) and isinstance(b, torch.Tensor))
    )


def unwrapped(name: str, value: Any) -> Any:
    """A tensor that was made inside a `torch.func` transformation, without the wrappers that it got there."""
    while isinstance(value, torch.Tensor) and _functorch.is_functorch_wrapped_tensor(value):
        if _functorch.is_batchedtensor(value):
            raise ValueError(f"{name} is mapped by torch.func.vmap, which only A and b may be.")
        value = _functorch.get_unwrapped(value)
    return value


def is_differentiated(value: Any) -> bool:
    """A tensor that is only mapped by `vmap` is tracked, but needs no derivative."""
    while isinstance(value, torch.Tensor) and _functorch.is_batchedtensor(value):
        value = _functorch.get_unwrapped(value)
    return is_tracked(value)


class TrackedMatrix:
    """A as a function of one tensor of `values`, which is None if no derivative can reach A that way."""

    def __init__(self, A: Any) -> None:
        self.A = A
        self.has_autograd = torch.is_grad_enabled()
        self.has_second_derivatives = True
        self.places: Any = None  # The row and column of each value, unless they are a dense array.
        self.values: Any = A.values if isinstance(A, SparseStack) else A
        if not is_tracked(self.values):
            self.values = None
        elif isinstance(A, SparseStack):
            places = torch.as_tensor(np.stack(A.pattern.tocoo().coords), device=self.values.device)
            self.places = unwrapped("A", places.long())
        elif A.layout != torch.strided:
            self.values, self.places, self.has_second_derivatives = entries_of(A)

    @contextlib.contextmanager
    def as_the_user_called(self) -> Iterator[None]:
        token = USER_HAS_AUTOGRAD.set(self.has_autograd)
        try:
            with without_autocast():
                yield
        finally:
            USER_HAS_AUTOGRAD.reset(token)

    def plain(self, values: Any) -> Any:
        if values is None:
            return self.A
        if isinstance(self.A, SparseStack):
            return SparseStack(self.A.pattern, values.detach())
        return values.detach() if self.places is None else unwrapped("A", self.A).detach()

    def act(self, v: Any) -> Any:
        """A function A on (..., n, k)."""
        return from_block(self.A(as_block(v).clone()), v)

    def product(self, values: Any, x: Any) -> Any:
        if self.places is None:
            return values.to(x.dtype) @ x
        rows, columns = self.places
        return added_by_row(values[..., None] * x[..., columns, :], rows, x.shape[-2])

    def outer(self, left: Any, right: Any) -> Any:
        """left rightᴴ, on A's pattern."""
        if self.places is None:
            return left @ right.mH
        step = max(64, _NUMBERS_AT_ONCE * left.shape[-2] // max(left.numel(), 1))
        parts = zip(*(index.split(step) for index in self.places), strict=True)
        return torch.cat(
            [torch.linalg.vecdot(right.index_select(-2, j), left.index_select(-2, i)) for i, j in parts],
            dim=-1,
        )


def added_by_row(terms: Any, rows: Any, count: int) -> Any:
    return terms.new_zeros((*terms.shape[:-2], count, terms.shape[-1])).index_add(-2, rows, terms)


def joined(results: list[Any], x: Any) -> Any:
    """Under `vmap`, the figures of the cases follow one another."""
    told = next((result for result in results if not result.converged), results[0])
    names = ("status", "iterations", "residual_norm") if len(results) > 1 else ()
    figures = {name: np.stack([getattr(result, name) for result in results]) for name in names}
    return dataclasses.replace(told, x=x, **figures)
