"""Comparing the kernels of a set-up with their reference, on a small matrix."""

from typing import Any

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import FLOAT64, Csr
from gpucg.kernels.portable.sparse import DEPENDS, SparseKernels, row_numbers

_ROWS = 90

# The kernel that tries each row program. Those that repack a matrix are tried with the product that reads it.
KERNEL_OF = {
    "row_statistics": "row_statistics",
    "absolute_product": "absolute_product",
    "rescale": "rescale",
    "count_kept": "select",
    "mark_largest": "largest",
    "count_product": "product",
    "gather_adjoint": "adjoint",
    "sample_rows": "sample_rows",
    "strength": "strength",
    "neighbour_max": "neighbour_max",
    "choose_coarse": "choose_coarse",
    "retire_decided": "retire_decided",
    "mark_direct": "direct_couplings",
    "interpolation": "interpolation",
    "orthonormalise": "orthonormalise",
    "inverse_factor": "inverse_factor",
}
_IN_PLACE = "choose_coarse", "retire_decided"


def compare_with_reference(sparse: SparseKernels, kernel: str) -> None:
    """Raise ArithmeticError if they disagree."""
    found, expected = (_results(each, kernel) for each in (sparse, SparseKernels()))
    if not all(np.allclose(ours, theirs, rtol=1e-10) for ours, theirs in zip(found, expected, strict=True)):
        raise ArithmeticError(f"the set-up's kernel {kernel} differs from its reference")


def _results(sparse: SparseKernels, kernel: str) -> list[Any]:
    backend = sparse.backend

    def on_device(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(on_device, value))
        if isinstance(value, Csr):
            return Csr.of(value, backend.asarray)
        return backend.asarray(value) if isinstance(value, np.ndarray) else value

    arguments = on_device(_arguments()[kernel])
    results = getattr(sparse, kernel)(*arguments)
    results = arguments if kernel in _IN_PLACE else results
    return [
        backend.csr_to_host(part).toarray() if isinstance(part, Csr) else backend.to_numpy(part)
        for part in (results if isinstance(results, tuple) else (results,))
    ]


def _arguments() -> dict[str, tuple[Any, ...]]:
    import scipy.sparse

    reference = SparseKernels()
    generator = np.random.default_rng(0)
    upper = scipy.sparse.diags_array(
        list(generator.uniform(1, 2, (3, _ROWS))), offsets=(1, 2, 9), shape=(_ROWS,) * 2
    )
    A = HOST.csr_from_host(scipy.sparse.csr_array(13 * scipy.sparse.eye_array(_ROWS) - upper - upper.T))
    v = generator.uniform(1, 2, _ROWS)
    numbers = np.arange(_ROWS)
    keys = generator.permutation(_ROWS)
    flags, _ = reference.strength(A, -v)
    coarse = np.where(numbers % 3, -1, numbers // 3).astype(np.int32)
    states = (numbers % 7 == 0).astype(np.int8)
    direct, sums = reference.direct_couplings(A, flags, coarse, _ROWS // 3)
    groups = Csr(np.arange(0, _ROWS + 1, 9, dtype=np.int32), keys.astype(np.int32), v, (_ROWS // 9, _ROWS))
    return {
        "row_statistics": (A,),
        "absolute_product": (A, v),
        "rescale": (A, v, v, FLOAT64),
        "select": (A, flags),
        "largest": (A, 3),
        "product": (A, A),
        "adjoint": (direct,),
        "sample_rows": (A, numbers, 0, 6),
        "strength": (A, -v),
        "neighbour_max": (A, flags, DEPENDS, keys, numbers),
        "choose_coarse": (A, flags, keys, states),
        "retire_decided": (A, flags, keys, states),
        "direct_couplings": (A, flags, coarse, _ROWS // 3),
        "interpolation": (A, flags, coarse, direct, sums, (keys, keys), 2),
        "orthonormalise": (groups, generator.standard_normal((_ROWS, 2))),
        "inverse_factor": (A, reference.select(A, A.indices <= row_numbers(np, A))),
    }
