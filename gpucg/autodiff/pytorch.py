"""Reverse and forward derivatives of a solve in PyTorch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from gpucg.autodiff.base import Call, Solve, as_block, from_block, is_function
from gpucg.backends.choice import carries_tangent
from gpucg.backends.stack import SparseStack

_NUMBERS_AT_ONCE = 1 << 18  # A sparse gradient's products then stay in cache.


def _is_tracked(value: Any) -> bool:
    return isinstance(value, torch.Tensor) and (
        (value.requires_grad and torch.is_grad_enabled()) or carries_tangent(torch, value)
    )


def applies(A: Any, b: Any, x0: Any) -> bool:
    return _is_tracked(A) or _is_tracked(b) or (is_function(A) and isinstance(b, torch.Tensor))


def _differentiable_again(A: Any, of_values: Any, of_matrix: Any) -> Any:
    """PyTorch's COO constructor loses second derivatives. This gives the same gradient, with its graph."""
    if not (torch.is_grad_enabled() and of_matrix[0] is not None and of_matrix[0].is_sparse):
        return None
    gradient = of_matrix[0].coalesce()
    keys, wanted = (rows * A.shape[1] + columns for rows, columns in (gradient.indices(), A._indices()))
    found = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
    return (gradient.values()[found] * (keys[found] == wanted),)


class _System:
    """A as a function of one tensor of `values`, which is None if no derivative can reach A that way."""

    def __init__(self, call: Call, is_vector: bool) -> None:
        A = call.A
        self.call = call
        self.is_vector = is_vector
        self.result: Any = None
        self.places: Any = None  # The row and column of each value, unless they are a dense array.
        self.values = A.values if isinstance(A, SparseStack) else A
        if not _is_tracked(self.values):
            self.values = None
        elif isinstance(A, SparseStack):
            self.places = torch.as_tensor(
                np.stack(A.pattern.tocoo().coords), device=self.values.device
            ).long()
        elif A.layout == torch.sparse_csr and A.ndim == 2:
            # The derivative of PyTorch's constructor makes a dense n × n array, so go round it.
            is_built = type(A.grad_fn).__name__.startswith("SparseCompressedTensorBackward")
            self.values = getattr(A.grad_fn, "_saved_values", None) if is_built else None
            self.values = A.values() if self.values is None else self.values
            self.places = torch.repeat_interleave(torch.diff(A.crow_indices())).long(), A.col_indices().long()
        elif A.layout != torch.strided:
            entries = (A if A.is_sparse else A.to_sparse_coo()).coalesce()
            self.values = entries.values()
            self.places = entries.indices()
            if type(A.grad_fn).__name__.startswith("SparseCooTensorWithDimsAndTensorsBackward"):
                A.grad_fn.register_hook(functools.partial(_differentiable_again, A.detach()))
        self._solve: Solve | None = None

    def solve(self, values: Any, b: Any) -> Any:
        """The first call is the user's own solve."""
        if self._solve:
            return self._solve(b.detach(), None, True).x
        A = self.call.A
        if values is not None and isinstance(A, SparseStack):
            A = SparseStack(A.pattern, values.detach())
        elif values is not None:
            A = values.detach() if self.places is None else A.detach()
        self._solve = self.call.set_up(A, self.call.M)
        result = self._solve(b.detach()[:, 0] if self.is_vector else b.detach(), self.call.x0, False)
        self.result = dataclasses.replace(result, x=None)  # x will own this, through its graph.
        return (result.x[..., None] if self.is_vector else result.x).clone()

    def product(self, values: Any, x: Any) -> Any:
        if self.places is None:
            return values.to(x.dtype) @ x
        rows, columns = self.places
        return torch.zeros_like(x).index_add(-2, rows, values[..., None] * x[..., columns, :])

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


class _Inverse(torch.autograd.Function):
    """A⁻¹ b; or zero, with the same derivative for b, if `is_residual` says that b is as good as zero."""

    @staticmethod
    def forward(system: _System, values: Any, b: Any, is_residual: bool) -> Any:
        return torch.zeros_like(b) if is_residual else system.solve(values, b)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], x: Any) -> None:
        context.system, values, b, _ = inputs
        context.b_form = b.shape, b.dtype
        context.save_for_backward(values, None if values is None else x)
        context.save_for_forward(values, x)

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> tuple[Any, ...]:
        values, x = context.saved_tensors
        system = context.system
        adjoint = _inverse(system, values, cotangents[0])
        for_values = None
        if context.needs_input_grad[1]:
            for_values = _reduced(system.outer(-adjoint, x), values.shape, values.dtype)
        return None, for_values, _reduced(adjoint, *context.b_form), None

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        values, x = context.saved_tensors
        _, of_values, of_b, _ = tangents
        rhs = torch.zeros_like(x) if of_b is None else of_b.to(x.dtype).expand_as(x)
        return _inverse(
            context.system, values, rhs if of_values is None else rhs - context.system.product(of_values, x)
        )


def _inverse(system: _System, values: Any, b: Any, is_residual: bool = False) -> Any:
    return _Inverse.apply(system, values, b, is_residual)


class _Frozen(torch.autograd.Function):
    """A function A as a constant. Its transpose rounds as A's own does, so that the two can cancel."""

    @staticmethod
    def forward(act: Callable[[Any], Any], x: Any, transposed: bool) -> Any:
        if not transposed:
            return act(x)
        with torch.enable_grad():
            probe = x.detach().requires_grad_()
            return torch.autograd.grad(act(probe), probe, x)[0]

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.act = inputs[0]

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> tuple[Any, ...]:
        return None, _Frozen.apply(context.act, cotangents[0], True), None

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        return _Frozen.apply(context.act, tangents[1], False)


def _reduced(gradient: Any, shape: Any, dtype: Any) -> Any:
    return (gradient if dtype.is_complex else gradient.real).sum_to_size(shape).to(dtype)


def solve(call: Call) -> Any:
    b = call.b
    if not isinstance(b, torch.Tensor):
        values = call.A.values if isinstance(call.A, SparseStack) else call.A
        b = torch.as_tensor(np.asarray(b), device=values.device)
    system = _System(call, b.ndim == 1)
    b = b[:, None] if system.is_vector else b
    x = _inverse(system, system.values, b)
    if is_function(call.A) and x.numel():
        x = _through_closure(system, b, x)
    return dataclasses.replace(system.result, x=x[..., 0] if system.is_vector else x)


def _through_closure(system: _System, b: Any, x: Any) -> Any:
    """Nobody knows what A closes over, but autograd follows it through a residual.

    With A₀ the present A, each step x ← A₀⁻¹ (b − (A − A₀) x) makes one more order of derivatives right.
    In a first derivative the cotangent of the inner step is exactly zero, so it costs no solve.
    """

    def act(v: Any) -> Any:
        return from_block(system.call.A(as_block(v).clone()), v)

    start = x.detach()
    product = act(start)
    if not _is_tracked(product):
        return x
    once = start + _inverse(system, None, b - product, is_residual=True)
    change = act(once) - _Frozen.apply(act, once, False)
    return start + _inverse(system, None, b - change, is_residual=True)
