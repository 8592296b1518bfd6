"""Keeping the higher derivatives of a rule right in PyTorch, or refusing them."""

from collections.abc import Callable
from typing import Any

import torch


def outer_tangents() -> Any:
    """PyTorch computes a tangent with forward mode off, which would lose the tangent of that tangent."""
    return torch.autograd.forward_ad._set_fwd_grad_enabled(torch._C._are_functorch_transforms_active())


def primal(value: Any) -> Any:
    is_dense = value is not None and value.layout == torch.strided
    return torch.autograd.forward_ad.unpack_dual(value).primal if is_dense else value


class OrderLimit(torch.autograd.Function):
    """Zero, and so are its derivatives up to order `most`. The next one is an error."""

    @staticmethod
    def forward(tracked: Any, most: int, refusal: str) -> Any:
        return torch.zeros_like(tracked)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        tracked, context.most, context.refusal = inputs
        context.save_for_backward(tracked)
        context.save_for_forward(tracked)

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> tuple[Any, ...]:
        return OrderLimit.derivative(context.saved_tensors[0], context.most, context.refusal), None, None

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        with outer_tangents():
            return OrderLimit.derivative(primal(context.saved_tensors[0]), context.most, context.refusal)

    @staticmethod
    def vmap(info: Any, axes: Any, tracked: Any, most: int, refusal: str) -> Any:
        return OrderLimit.apply(tracked, most, refusal), axes[0]

    @staticmethod
    def derivative(tracked: Any, most: int, refusal: str) -> Any:
        if not most:
            raise RuntimeError(refusal)
        return OrderLimit.apply(tracked, most - 1, refusal)


class Constants(torch.autograd.Function):
    """A function of tensors without derivatives, which gets them free of the wrappers of `torch.func`."""

    @staticmethod
    def forward(function: Callable[..., tuple[Any, ...]], *tensors: Any) -> tuple[Any, ...]:
        return tuple(map(torch.as_tensor, function(*tensors)))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
        context.mark_non_differentiable(*outputs)

    @staticmethod
    def vmap(info: Any, axes: Any, function: Callable[..., tuple[Any, ...]], *tensors: Any) -> Any:
        cases = []
        for index in range(info.batch_size):
            pairs = zip(tensors, axes[1:], strict=True)
            own = (tensor if axis is None else tensor.select(axis, index) for tensor, axis in pairs)
            cases.append(Constants.apply(function, *own))
        outputs = tuple(map(torch.stack, zip(*cases, strict=True)))
        return outputs, (0,) * len(outputs)
