import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucg
from tests.support.problems import Q, definite, noise


def test_worked_example_of_conjugation(place):
    basis = place.get(gpucg.conjugate_basis(place.put(Q), place.put(np.eye(3)[:, [0, 2, 1]])))
    assert_allclose((basis / basis[0]).T, [[1, 0, 0], [1, 0, -3], [1, 4, -3]], atol=1e-12)


def test_worked_example_of_steps(place):
    A, b, D = map(
        place.put, (np.array([[4.0, 2], [2, 2]]), np.array([-1.0, 1]), np.array([[1, -3 / 8], [0, 3 / 4]]))
    )
    first, both = gpucg.conjugate_directions(A, b, D[:, :1]), gpucg.conjugate_directions(A, b, D)
    assert_allclose(place.get(first.x), [-1 / 4, 0])
    assert_allclose(place.get(both.x), [-1, 3 / 2])
    assert (first.converged, both.converged, both.iterations) == (False, True, 2)


@pytest.mark.parametrize("dtype", [float, complex])
def test_residual_is_orthogonal_to_the_subspace(dtype):
    A, b, D, x0 = definite(9, dtype), noise((9, 3), dtype), noise((9, 4), dtype, 1), noise((9, 3), dtype, 2)
    result = gpucg.conjugate_directions(lambda V: A @ V, b, D, x0=x0)
    assert_allclose(D.conj().T @ (b - A @ result.x), 0, atol=1e-12)
    assert_allclose(D @ np.linalg.lstsq(D, result.x - x0)[0], result.x - x0, atol=1e-12)
    assert_allclose(result.residual_norm, np.linalg.norm(b - A @ result.x, axis=0))


def test_conjugation_is_stable_for_nearly_dependent_columns():
    A, U = definite(30, condition=1e4), np.vander(np.linspace(0, 1, 30), 14, increasing=True)
    basis = gpucg.conjugate_basis(1e-200 * A, 1e200 * U) / 1e200
    gram = basis.T @ A @ basis
    assert_allclose(gram / np.sqrt(np.outer(np.diag(gram), np.diag(gram))), np.eye(14), atol=1e-11)


@pytest.mark.parametrize(
    ("A", "U", "words"),
    [
        (Q, [[1, 0, 2], [0, 1, 3], [1, 1, 5]], "Column 2 of U is zero or linearly dependent"),
        (Q, [[1, 0], [0, 0], [0, 0]], "Column 1 of U is zero"),
        (Q, noise((3, 4)), "Column 3 of U"),
        (-Q, np.eye(3), "not positive definite"),
        (Q, np.ones(3), "U has shape"),
        (Q, np.eye(2), "U has 2 rows"),
    ],
)
def test_bad_columns_are_named(A, U, words):
    with pytest.raises(ValueError, match=words):
        gpucg.conjugate_basis(A, U)
