"""Reverse and forward derivatives of a solve in PyTorch."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from gpucg.autodiff.base import Call, SetUp, Solve, is_function
from gpucg.autodiff.pytorch_matrix import TrackedMatrix, is_tracked, joined, unwrapped
from gpucg.autodiff.pytorch_orders import OrderLimit, outer_tangents, primal
from gpucg.autodiff.pytorch_sparse import refuse_second_derivatives
from gpucg.backends.choice import refuse_gradients, without_autocast
from gpucg.backends.pytorch import call_with_users_autograd
from gpucg.backends.stack import SparseStack

_ROUNDINGS = 1000  # A function that has not changed may still round otherwise, as atomic sums do.
_CHANGED = (
    "The function A has changed since the solve, so its derivative would be wrong. Bind what it closes over, "
    "as in `lambda V, dt=dt: ...`, and change no tensor of it in place before the backward pass."
)
_ONLY_SECOND = (
    "A third derivative through what the function A closes over would be wrong. "
    "Pass A as a tensor or a gpucg.SparseStack, which have derivatives of every order."
)

# Under `vmap` over A, each matrix has a solve of its own, and is known by its index on each level.
Case = tuple[int, ...]


class _System(TrackedMatrix):
    def __init__(self, call: Call, set_up: SetUp, is_vector: bool) -> None:
        super().__init__(call.A)
        refuse_gradients(call.nullspace, "nullspace", "solve")
        self.set_up = set_up
        self.x0, self.M, self.nullspace = (
            unwrapped(name, getattr(call, name)) for name in ("x0", "M", "nullspace")
        )
        self.is_vector = is_vector
        self.results: list[Any] = []
        self._solves: dict[Case, Solve] = {}
        self._probe: tuple[Any, Any] | None = None

    def solve(self, case: Case, values: Any, b: Any) -> Any:
        """The first call for each case is the user's own solve."""
        with self.as_the_user_called():
            if case in self._solves:
                self._require_unchanged()
                return self._solves[case](b.detach(), None, True).x
            self._solves[case] = self.set_up(self.plain(values), self.M, self.nullspace)
            is_vector = self.is_vector and b.shape[-1] == 1
            x0 = self.x0
            if self.is_vector and not is_vector and x0 is not None:
                x0 = torch.as_tensor(x0)[..., None]
            result = self._solves[case](b.detach()[:, 0] if is_vector else b.detach(), x0, False)
            self.results.append(dataclasses.replace(result, x=None))  # x will own this, through its graph.
            x = (result.x[..., None] if is_vector else result.x).clone()
            if is_function(self.A) and self.has_autograd and x.numel():
                noise = torch.as_tensor(np.random.default_rng(0).standard_normal((x.shape[-2], 1))).to(x)
                self._probe = noise, call_with_users_autograd(self.A, noise.clone()).clone()
            return x

    def _require_unchanged(self) -> None:
        """A derivative calls a function again, when the variables that it closes over may have moved on."""
        if self._probe:
            noise, before = self._probe
            now = call_with_users_autograd(self.A, noise.clone())
            allowed = _ROUNDINGS * torch.finfo(before.dtype).eps * (before.abs() + before.abs().median())
            if ((now - before).abs() > allowed).any():
                raise RuntimeError(_CHANGED)


class _Inverse(torch.autograd.Function):
    """A⁻¹ b; or zero, with the same derivative for b, if `is_residual` says that b is as good as zero."""

    @staticmethod
    def forward(system: _System, case: Case, values: Any, b: Any, is_residual: bool) -> Any:
        return torch.zeros_like(b) if is_residual else system.solve(case, values, b)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], x: Any) -> None:
        context.system, context.case, values, b, _ = inputs
        context.b_form = b.shape, b.dtype
        context.save_for_backward(values, None if values is None else x)
        context.save_for_forward(values, x)

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> tuple[Any, ...]:
        values, x = context.saved_tensors
        system = context.system
        adjoint = _Inverse.apply(system, context.case, values, cotangents[0], False)
        for_values = None
        if context.needs_input_grad[2]:
            for_values = _reduced(system.outer(-adjoint, x), values.shape, values.dtype)
            if torch.is_grad_enabled() and not system.has_second_derivatives:
                refuse_second_derivatives(values.grad_fn, for_values)
        return None, None, for_values, _reduced(adjoint, *context.b_form), None

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        _, _, of_values, of_b, _ = tangents
        with outer_tangents():
            values, x = map(primal, context.saved_tensors)
            rhs = torch.zeros_like(x) if of_b is None else of_b.to(x.dtype).expand_as(x)
            if of_values is not None:
                rhs = rhs - context.system.product(of_values, x)
            return _Inverse.apply(context.system, context.case, values, rhs, False)

    @staticmethod
    def vmap(
        info: Any, axes: Any, system: _System, case: Case, values: Any, b: Any, is_residual: bool
    ) -> Any:
        _, _, values_axis, b_axis, _ = axes
        if values_axis is None:
            return _as_columns(
                lambda wide: _Inverse.apply(system, case, values, wide, is_residual), b, b_axis
            )
        solutions = []
        for index in range(info.batch_size):
            own_b = b if b_axis is None else b.select(b_axis, index)
            own_values = values.select(values_axis, index)
            solutions.append(_Inverse.apply(system, (*case, index), own_values, own_b, is_residual))
        return torch.stack(solutions), 0


def _as_columns(function: Callable[[Any], Any], block: Any, axis: int) -> tuple[Any, int]:
    """A batch of blocks is one block with more columns. This returns the result and its axis of cases."""
    block = block.movedim(axis, -1)
    result = function(block.flatten(-2)).unflatten(-1, block.shape[-2:])
    return result, result.ndim - 1


class _Frozen(torch.autograd.Function):
    """A function A as a constant. Its transpose rounds as A's own does, so that the two can cancel."""

    @staticmethod
    def forward(system: _System, x: Any, transposed: bool) -> Any:
        if not transposed:
            with system.as_the_user_called():
                return call_with_users_autograd(system.act, x.detach())
        with torch.enable_grad(), without_autocast():
            probe = x.detach().requires_grad_()
            return torch.autograd.grad(system.act(probe), probe, x)[0]

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.system = inputs[0]

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> tuple[Any, ...]:
        return None, _Frozen.apply(context.system, cotangents[0], True), None

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        with outer_tangents():
            return _Frozen.apply(context.system, tangents[1], False)

    @staticmethod
    def vmap(info: Any, axes: Any, system: _System, x: Any, transposed: bool) -> Any:
        return _as_columns(lambda wide: _Frozen.apply(system, wide, transposed), x, axes[1])


def _reduced(gradient: Any, shape: Any, dtype: Any) -> Any:
    return (gradient if dtype.is_complex else gradient.real).sum_to_size(shape).to(dtype)


def solve(call: Call, set_up: SetUp, result_class: type) -> Any:
    b = call.b
    if not isinstance(b, torch.Tensor):
        values = call.A.values if isinstance(call.A, SparseStack) else call.A
        b = torch.as_tensor(np.asarray(b), device=getattr(values, "device", None))
    system = _System(call, set_up, b.ndim == 1)
    b = b[:, None] if system.is_vector else b
    x = _Inverse.apply(system, (), system.values, b, False)
    if is_function(call.A) and x.numel():
        x = _through_closure(system, b, x)
    return joined(system.results, x[..., 0] if system.is_vector else x)


def _through_closure(system: _System, b: Any, x: Any) -> Any:
    """Nobody knows what A closes over, but autograd follows it through a residual.

    With A₀ the present A, each step x ← A₀⁻¹ (b − (A − A₀) x) makes one more order of derivatives right.
    In a first derivative the cotangent of the inner step is exactly zero, so it costs no solve.
    """
    start = x.detach()
    product = system.act(start)
    if not is_tracked(product):
        return x
    residual = b - product
    once = start + _Inverse.apply(system, (), None, residual, True)
    change = system.act(once) - _Frozen.apply(system, once, False)
    return (
        start
        + _Inverse.apply(system, (), None, b - change, True)
        + OrderLimit.apply(residual, 2, _ONLY_SECOND)
    )
