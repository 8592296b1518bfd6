"""The values of PyTorch's sparse tensors, reached in a way that keeps their derivatives right."""

import functools
from typing import Any, NamedTuple

import torch

_LEAF = "AccumulateGrad"
_COO_CONSTRUCTOR = "SparseCooTensorWithDimsAndTensorsBackward"
_CSR_CONSTRUCTOR = "SparseCompressedTensorBackward"
# The derivatives of these steps can be differentiated again. Others may lose their graph without an error.
_STARTS = (_LEAF, "ToSparseBackward", _COO_CONSTRUCTOR)
_LINEAR_STEPS = ("CoalesceBackward", "AddBackward", "CloneBackward")
_ONLY_FIRST = (
    "A second derivative through this sparse tensor could be wrong, because PyTorch's sparse operations may "
    "drop it. Compute the values first, and then make A by torch.sparse_coo_tensor or gpucg.SparseStack."
)


class Entries(NamedTuple):
    values: Any
    places: Any  # The row and the column of each value.
    has_second_derivatives: bool


def entries_of(A: Any) -> Entries:
    if A.layout == torch.sparse_csr and A.ndim == 2:
        places = torch.repeat_interleave(torch.diff(A.crow_indices())).long(), A.col_indices().long()
        # The derivative of PyTorch's constructor makes a dense n × n array, so go round it.
        given = getattr(A.grad_fn, "_saved_values", None) if _is(A.grad_fn, _CSR_CONSTRUCTOR) else None
        if given is not None:
            return Entries(given, places, True)
        return Entries(A.values(), places, _mend_second_derivatives(A.grad_fn))
    coalesced = (A if A.is_sparse else A.to_sparse_coo()).coalesce()
    return Entries(coalesced.values(), coalesced.indices(), _mend_second_derivatives(A.grad_fn))


def _is(node: Any, names: str | tuple[str, ...]) -> bool:
    return type(node).__name__.startswith(names)


def _mend_second_derivatives(node: Any) -> bool:
    """Whether they are right through this step of PyTorch's graph, and through the sparse ones before it."""
    if _is(node, _COO_CONSTRUCTOR) and not node.metadata.get("gpucg"):
        node.metadata["gpucg"] = True
        node.register_hook(functools.partial(_differentiable_again, node._saved_result.detach()))
    if node is None or _is(node, _STARTS):
        return True
    return _is(node, _LINEAR_STEPS) and all(_mend_second_derivatives(step) for step, _ in node.next_functions)


def _differentiable_again(A: Any, of_values: Any, of_matrix: Any) -> Any:
    """PyTorch's COO constructor loses second derivatives. This gives the same gradient, with its graph."""
    if not (torch.is_grad_enabled() and of_matrix[0] is not None and of_matrix[0].is_sparse):
        return None
    gradient = of_matrix[0].coalesce()
    keys, wanted = (rows * A.shape[1] + columns for rows, columns in (gradient.indices(), A._indices()))
    found = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
    return (gradient.values()[found] * (keys[found] == wanted),)


class _Final(torch.autograd.Function):
    """A gradient as it is, but differentiating it with respect to what `origin` depends on is an error."""

    @staticmethod
    def forward(gradient: Any, origin: Any, refusal: str) -> Any:
        return gradient.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.refusal = inputs[2]

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> Any:
        raise RuntimeError(context.refusal)


def refuse_second_derivatives(node: Any, origin: Any, refusal: str = _ONLY_FIRST) -> None:
    """`origin` is a gradient on its way to this step of PyTorch's graph.

    The sparse steps may drop its graph, and any error in that. So it is marked where it has left them.
    """

    def mark(gradients: Any, _: Any) -> tuple[Any, ...]:
        hook.remove()
        marked = []
        for gradient, (step, _) in zip(gradients, node.next_functions, strict=True):
            if gradient is None or step is None:
                marked.append(gradient)
            elif gradient.layout == torch.strided or _is(step, _LEAF):
                marked.append(_Final.apply(gradient, origin, refusal))
            else:
                refuse_second_derivatives(step, origin, refusal)
                marked.append(gradient)
        return tuple(marked)

    hook = node.register_hook(mark)
