"""Comparing the factor's kernels with NumPy, on a tree that needs each of them."""

import numpy as np

from gpucg.backends.storage import Block, DType, double_dtype, epsilon, single_dtype
from gpucg.kernels.cuda.fronts import CudaFronts, Entries
from gpucg.kernels.cuda.kernels import CudaKernels
from gpucg.kernels.cuda.schedule import Fronts, Schedule

_ROWS = 80
# A front of two steps, a small one, and their parent.
_UNKNOWNS = np.r_[:35, 43:_ROWS], np.r_[35:42, 50:60], np.r_[42:_ROWS]
_PIVOTS = 35, 7, 38


def compare_with_numpy(kernels: CudaKernels, dtype: DType) -> None:
    """Raise ArithmeticError if they disagree."""
    put = kernels.backend.asarray
    generator = np.random.default_rng(0)
    order = generator.permutation(_ROWS)
    A = np.eye(_ROWS, dtype=double_dtype(dtype))
    for unknowns in _UNKNOWNS:
        real, imaginary = generator.standard_normal((2, len(unknowns), 3))
        part = real + 1j * imaginary if dtype.kind == "c" else real
        A[np.ix_(order[unknowns], order[unknowns])] += part @ part.conj().T / 10
    heights = np.array([len(unknowns) for unknowns in _UNKNOWNS])
    tree = (
        np.array([2, 2, -1]),
        np.array(_PIVOTS),
        heights,
        np.array([1, 1, 0]),
        np.array([False, True, False]),
    )
    schedule = Schedule(Fronts(order, np.argsort(order), np.concatenate(_UNKNOWNS), *tree))
    fronts = CudaFronts(schedule, kernels.launcher)

    rows, columns = np.nonzero(A)
    pattern = np.searchsorted(rows, np.arange(_ROWS + 1)).astype(np.int32), columns.astype(np.int32)
    entries = Entries(*map(put, (*pattern, A[rows, columns, None], A.diagonal().real[:, None] ** -0.5)))
    panels, _ = fronts.factorise(kernels, entries, dtype, epsilon(dtype))
    x = generator.standard_normal((_ROWS, 2))
    for precision in single_dtype(dtype), double_dtype(dtype):
        v, out = (Block(put(block.astype(precision)), precision) for block in (A @ x, 0 * x))
        fronts.substitute(kernels, panels, v, out)
        if not np.abs(out.array.get() - x).max() <= max(epsilon(dtype), epsilon(precision)) ** 0.5:
            raise ArithmeticError(f"a solve by the factor differs from NumPy's in {dtype}")

    # The first front's columns depend on all the levels above them.
    unknowns = order[_UNKNOWNS[0]]
    roots = A.diagonal().real ** 0.5
    expected = (roots[:, None] * np.linalg.inv(A) * roots)[np.ix_(unknowns, unknowns[: _PIVOTS[0]])]
    found = fronts.invert(panels).get()[0, : expected.size].reshape(expected.T.shape).T
    if not np.abs(np.tril(found) - np.tril(expected)).max() <= epsilon(dtype) ** 0.5:
        raise ArithmeticError(f"the inverse of the factor differs from NumPy's in {dtype}")
