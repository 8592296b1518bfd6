"""First derivatives of log-determinants in PyTorch.

Each value is computed as a constant. It then takes the derivative of an expression that is linear in A.
"""

from typing import Any

import numpy as np
import torch

from gpucg.autodiff.base import ONLY_FIRST_OF_LOGDET, Estimate, Logdet, is_function
from gpucg.autodiff.pytorch_matrix import TrackedMatrix, is_differentiated, unwrapped
from gpucg.autodiff.pytorch_orders import Constants, OrderLimit, outer_tangents, primal
from gpucg.autodiff.pytorch_sparse import refuse_second_derivatives
from gpucg.backends.choice import without_autocast


def logdet(A: Any, compute: Logdet) -> Any:
    matrix = TrackedMatrix(A)
    has_derivative = is_differentiated(matrix.values)

    def constants(values: Any) -> tuple[Any, ...]:
        places = matrix.places
        if places is not None:
            rows, columns = (unwrapped("A", part).cpu().numpy() for part in places)
            places = rows, columns
        return compute(matrix.plain(values), has_derivative, places)

    value, *inverse = Constants.apply(constants, _detached(matrix.values))
    return _WithDerivative.apply(value, _paired(matrix, inverse[0]), matrix) if has_derivative else value


def estimate_logdet(A: Any, z: Any, compute: Estimate) -> tuple[Any, Any]:
    matrix = TrackedMatrix(A)
    if not isinstance(z, torch.Tensor):
        z = torch.as_tensor(np.asarray(z), device=getattr(matrix.values, "device", None))
    z = z.detach()
    has_derivative = is_differentiated(matrix.values)
    if is_function(A) and z.ndim > 1:  # Only calling it shows what it closes over.
        has_derivative = is_differentiated(matrix.act(z[..., :1]))

    def constants(values: Any, probes: Any) -> tuple[Any, ...]:
        with matrix.as_the_user_called():
            return compute(matrix.plain(values), probes, has_derivative)

    value, error, *blocks = Constants.apply(constants, _detached(matrix.values), z)
    if not has_derivative:
        return value, error
    left, right = blocks
    if is_function(A):
        with without_autocast():
            linear = (left.conj() * matrix.act(right)).real.sum((-2, -1))
    else:  # The mean of the two orders is Hermitian, like the gradient that it estimates.
        both = matrix.outer(torch.cat([left, right], -1) / 2, torch.cat([right, left], -1))
        linear = _paired(matrix, both)
    return _WithDerivative.apply(value, linear, matrix), error


def _detached(values: Any) -> Any:
    return None if values is None else values.detach()


def _paired(matrix: TrackedMatrix, gradient: Any) -> Any:
    """For each matrix, the sum of its values times the conjugates of these."""
    axes = (-2, -1) if matrix.places is None else (-1,)
    return (gradient.conj() * matrix.values).real.sum(axes)


class _WithDerivative(torch.autograd.Function):
    """The value, with the first derivative of `linear`. The second is an error."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Any, linear: Any, matrix: TrackedMatrix) -> Any:
        return value.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, linear, context.matrix = inputs
        context.save_for_backward(linear)
        context.save_for_forward(linear)

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> tuple[Any, ...]:
        matrix = context.matrix
        final = cotangents[0] + OrderLimit.apply(context.saved_tensors[0], 0, ONLY_FIRST_OF_LOGDET)
        if torch.is_grad_enabled() and not matrix.has_second_derivatives:
            refuse_second_derivatives(matrix.values.grad_fn, final, ONLY_FIRST_OF_LOGDET)
        return None, final, None

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        with outer_tangents():
            return tangents[1] + OrderLimit.apply(primal(context.saved_tensors[0]), 0, ONLY_FIRST_OF_LOGDET)
