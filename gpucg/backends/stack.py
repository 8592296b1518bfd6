"""Many sparse matrices on one pattern."""

from typing import Any

import numpy as np

from gpucg.backends.transfer import is_instance, to_host


class SparseStack:
    """m sparse matrices on one pattern. As A, it acts as a dense stack (m, n, n) does.

    Parameters
    ----------
    pattern : CSR matrix
        Of SciPy, CuPy, PyTorch or JAX. Its values play no part. For `solve`, it must be square.
    values : array (m, nnz)
        In the order of ``pattern.data``. The solve runs where they are, and gradients reach them.

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> A = gpucg.gallery.poisson(3)
    >>> stack = gpucg.SparseStack(A, np.outer([1.0, 2.0], A.data))
    >>> gpucg.solve(stack, A @ np.ones(3)).x.round(6)
    array([[1. , 1. , 1. ],
           [0.5, 0.5, 0.5]])
    """

    ndim = 3

    def __init__(self, pattern: Any, values: Any) -> None:
        import scipy.sparse

        if is_instance(pattern, "torch", "Tensor") and "csr" in str(pattern.layout):
            structure = pattern.col_indices(), pattern.crow_indices()
        elif getattr(pattern, "format", None) == "csr" or type(pattern).__name__ == "BCSR":
            structure = pattern.indices, pattern.indptr
        else:
            raise TypeError(f"pattern is {type(pattern).__name__}; pass a sparse matrix in CSR format.")
        if len(pattern.shape) != 2:
            raise ValueError(f"pattern has shape {tuple(pattern.shape)}; it must be one matrix.")
        indices, indptr = (np.array(to_host(part)) for part in structure)
        self.pattern = scipy.sparse.csr_array((np.ones(len(indices)), indices, indptr), tuple(pattern.shape))
        self.pattern.check_format(full_check=True)
        self.values = values if hasattr(values, "device") or hasattr(values, "aval") else np.asarray(values)
        if self.values.ndim != 2 or self.values.shape[1] != len(indices):
            raise ValueError(f"values has shape {tuple(self.values.shape)}; pass (m, {len(indices)}).")

    @property
    def shape(self) -> tuple[int, ...]:
        return int(self.values.shape[0]), *self.pattern.shape

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def nnz(self) -> int:
        return self.shape[0] * int(self.pattern.nnz)

    def __repr__(self) -> str:
        return f"<gpucg.SparseStack of shape {self.shape}, {self.nnz:,} entries, {self.dtype}>"
