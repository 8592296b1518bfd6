import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import gpucg
from gpucg.compat import cg
from tests.support.problems import noise, tridiagonal, wiggle

A, B, INVERSE = (
    gpucg.gallery.diffusion((6, 7)),
    wiggle(42),
    scipy.sparse.diags_array(np.linspace(0.2, 0.3, 42)),
)
as_operator = scipy.sparse.linalg.aslinearoperator


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((A, B), {}),
        ((A.toarray(), B[:, None], np.ones((42, 1))), {"rtol": 1e-10}),
        ((scipy.sparse.csc_matrix(A), B.tolist()), {"atol": 0.1}),
        ((as_operator(A), B), {"M": as_operator(INVERSE), "x0": "Mb"}),
        ((A, B), {"M": INVERSE, "x0": "Mb", "maxiter": 3}),
        ((A, B), {"x0": "Mb"}),
        ((A, 0 * B, B), {}),
        ((A, noise(42, complex)), {}),
        ((-A, B), {}),
        ((as_operator(-A), B), {"M": -INVERSE}),
        ((A + 1e-4 * scipy.sparse.eye_array(42, k=1), B), {}),
    ],
)
def test_cg_matches_scipy(arguments, options):
    ours, theirs = [], []
    x, info = cg(*arguments, callback=lambda xk: ours.append(xk.copy()), **options)
    expected, expected_info = scipy.sparse.linalg.cg(
        *arguments, callback=lambda xk: theirs.append(xk.copy()), **options
    )
    assert (info, type(info), len(ours)) == (expected_info, int, len(theirs))
    assert_allclose(x, expected, atol=1e-6, strict=True)
    assert_allclose(ours[:5], theirs[:5], atol=1e-12)


def test_cg_is_more_truthful():
    assert cg(tridiagonal(100), wiggle(100), rtol=1e-20)[1] > 0
    assert cg(A, B, maxiter=0)[1] > 0
    assert cg(np.diag([1.0, -1.0]), np.ones(2))[1] == -gpucg.Status.NOT_POSITIVE_DEFINITE


def test_cg_on_cupy(cuda):
    x, info = cg(cuda.put(A), cuda.put(B[:, None]), tol=1e-9)
    assert info == 0
    assert_allclose(A @ cuda.get(x), B, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"jac": rosen_der, "tol": 1e-9},
        {"jac": "2-point"},
        {"jac": rosen_der, "hess": scipy.optimize.rosen_hess, "options": {"method": "Newton-CG"}},
        {"jac": rosen_der, "options": {"method": "L-BFGS-B", "memory": 4}},
    ],
)
def test_minimize_as_scipys_method(options):
    path = []
    result = scipy.optimize.minimize(
        rosen, [-1.2, 1], method=gpucg.compat.minimize, callback=path.append, **options
    )
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status, result.nit) == (True, 0, len(path))
    assert abs(result.jac).max() <= options.get("tol", 1e-6)
    assert_allclose(path[-1], 1, atol=1e-4)


def test_minimize_passes_args_results_and_limits():
    values = []

    def callback(intermediate_result):
        values.append(intermediate_result.fun)

    result = scipy.optimize.minimize(
        lambda x, scale: (scale * rosen(x), scale * rosen_der(x)),
        [-1.2, 1],
        args=(2,),
        jac=True,
        method=gpucg.compat.minimize,
        callback=callback,
        options={"maxiter": 3},
    )
    assert (result.success, result.status, result.fun) == (False, 1, values[2])


def test_minimize_refuses_constraints():
    with pytest.raises(ValueError, match="without constraints"):
        gpucg.compat.minimize(rosen, [0, 0], constraints={"type": "eq", "fun": np.sum})


@pytest.mark.parametrize("method", [None, "CG", "L-BFGS-B"])
@pytest.mark.parametrize(
    "bounds", [[(None, 0.5), (0.3, None)], scipy.optimize.Bounds([-np.inf, 0.3], [0.5, np.inf])]
)
def test_minimize_takes_scipys_bounds(method, bounds):
    ours, theirs = (
        minimize(rosen, [2, 0], jac=rosen_der, method=name, bounds=bounds)
        for minimize, name in ((gpucg.compat.minimize, method), (scipy.optimize.minimize, "L-BFGS-B"))
    )
    assert ours.success
    assert_allclose(ours.x, [0.5, 0.3])
    assert_allclose(ours.jac, theirs.jac)


def test_minimize_warns_of_unknown_options():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="colour"):
        assert gpucg.compat.minimize(rosen, [1, 1], jac=rosen_der, options={"colour": 0}).success


def test_cg_takes_an_infinite_atol_and_the_precision_of_a_and_b():
    for arguments, options in (((A, B), {"atol": np.inf}), ((A.astype("f"), B.astype("f"), np.ones(42)), {})):
        (x, info), (expected, _) = cg(*arguments, **options), scipy.sparse.linalg.cg(*arguments, **options)
        assert info == 0
        assert_allclose(x, expected, atol=1e-4, strict=True)


def test_minimize_obeys_scipys_options():
    def run(**options):
        return gpucg.compat.minimize(
            rosen, [-1.2, 1, 0], jac=rosen_der, method="L-BFGS-B", bounds=[(None, None)] * 3, options=options
        )

    plain, few, level = run(), run(maxfun=7), run(ftol=1e-2)
    assert (few.nfev, few.status, few.success) == (7, 1, False)
    assert level.success
    assert level.nit < plain.nit
    assert len(run(maxcor=2).hess_inv.sk) == 2 < len(plain.hess_inv.sk)


def test_minimize_gives_scipys_extra_fields():
    start = np.array([-1.2, 1])
    result = gpucg.compat.minimize(rosen, start, jac=rosen_der, method="BFGS", options={"return_all": True})
    assert_allclose(result.hess_inv, np.linalg.inv(scipy.optimize.rosen_hess(result.x)), rtol=0.05)
    assert not np.shares_memory(result.allvecs[0], start)
    assert (
        gpucg.compat.minimize(
            rosen, start, jac=rosen_der, hess=scipy.optimize.rosen_hess, method="Newton-CG"
        ).nhev
        > 5
    )
    assert_allclose(gpucg.compat.minimize(lambda x: (x[0] - 2) ** 2, 0, jac=lambda x: 2 * (x[0] - 2)).x, [2])
