"""Telling A from b, in a file that holds several named arrays."""

from typing import Any, NamedTuple

import scipy.sparse

from gpucg.io.content import Malformed

_LOAD_NAMES = ("b", "f", "rhs")


class Contents(NamedTuple):
    matrix: Any
    loads: Any = None  # The right-hand sides that were stored with the matrix,
    loads_name: str = ""  # and their name in the file.
    was_mirrored: bool = False  # The file held only one triangle.
    other_matrices: tuple[str, ...] = ()  # These were passed over for the one named A.


def from_variables(found: dict[str, Any], noun: str) -> Contents:
    """A is the only square matrix, or is named so. b is known by its name, or as the only array that fits."""
    if len(found) == 1:
        return Contents(*found.values())
    matrices = [
        name for name, value in found.items() if _is_square(value) and name.lower() not in _LOAD_NAMES
    ]
    if len(matrices) == 1 or "A" in matrices:
        A = found["A" if "A" in matrices else matrices[0]]
        others = tuple(name for name in matrices if found[name] is not A)
        fitting = [name for name in found if name not in matrices and A.shape[0] in found[name].shape[:2]]
        named = [name for name in fitting if name.lower() in _LOAD_NAMES]
        chosen = named or [name for name in fitting if not name.lower().startswith(("x", "u", "sol"))]
        if len(chosen) == 1:
            return Contents(A, found[chosen[0]], chosen[0], other_matrices=others)
        if not chosen and "A" in matrices:
            return Contents(A, other_matrices=others)
    raise Malformed(f"it is ambiguous, with {noun} {list(found)!r:.80}; save just one, or A and b")


def _is_square(value: Any) -> bool:
    return bool(value.ndim == 2 and value.shape[0] == value.shape[1] > 1)


def mirrored(triangle: Any) -> Any:
    """The Hermitian matrix of which this is one triangle, or None if it has entries on both sides or none."""
    above = scipy.sparse.triu(triangle, 1)
    below = scipy.sparse.tril(triangle, -1)
    if bool(above.count_nonzero()) == bool(below.count_nonzero()):
        return None
    return scipy.sparse.csr_array(triangle + (above + below).conj().T)
