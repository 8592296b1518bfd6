"""Dicts of parameters and complex variables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucg
from tests.support import places
from tests.support.problems import definite, noise

pytestmark = pytest.mark.slow_on_gpu

W, TARGET = noise((2, 3)), noise((4,), complex)


def nested(x):
    w, z, c = x["w"] - W, x["more"]["z"] - TARGET, x["more"]["c"] - 2
    value = (w**2).sum() + (abs(z) ** 2).sum() + c**2
    return value, {"more": {"c": 2 * c, "z": 2 * z}, "w": 2 * w}


@pytest.mark.parametrize("method", ["cg", "lbfgs", "newton-cg", "bfgs"])
@pytest.mark.parametrize("jac", [True, None, lambda x: nested(x)[1]])
def test_everything_has_the_structure_of_x0(method, jac):
    x0, seen = {"w": np.zeros((2, 3)), "more": {"z": np.zeros(4, complex), "c": 0}}, []
    fun = nested if jac is True else lambda x: nested(x)[0]
    result = gpucg.minimize(fun, x0, jac=jac, method=method, callback=seen.append)
    for x in result.x, seen[-1].x:
        assert_allclose(x["w"], W, atol=1e-6)
        assert_allclose(x["more"]["z"], TARGET, atol=1e-6)
        assert (x["w"].dtype, x["more"]["c"].shape, list(x)) == (float, (), ["w", "more"])
    assert_allclose(result.grad["more"]["z"], 0, atol=1e-5)
    assert not x0["w"].any()
    assert "x=dict of 2" in repr(result)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_complex_quadratic_batched(place, dtype):
    A, b, xp = definite(4, dtype, condition=3), noise((2, 4), dtype), place.xp
    transposed, rhs = place.put(A.T.copy()), place.put(b)

    def fun(z):
        return xp.sum(xp.real(xp.conj(z) * (z @ transposed / 2 - rhs)), axis=1), z @ transposed - rhs

    result = place.minimize(
        fun, 0 * b, jac=True, batched=True, method="newton-cg", hessp=lambda z, v: v @ transposed
    )
    assert (result.converged, result.x.dtype) == (True, dtype)
    assert_allclose(result.x @ A.T, b, atol=1e-3)


def test_bounds_may_name_some_arrays():
    def fun(x):
        return sum((leaf**2).sum() for leaf in x.values()), {key: 2 * leaf for key, leaf in x.items()}

    x0 = {"a": np.ones(2), "b": np.ones(2)}
    result = gpucg.minimize(fun, x0, jac=True, bounds=({"b": [0.5, -1]}, 7))
    assert_allclose([result.x["a"], result.x["b"]], [[0, 0], [0.5, 0]], atol=1e-6)
    with pytest.raises(ValueError, match=r"lower bound has \['c'\], which x0 does not"):
        gpucg.minimize(fun, x0, jac=True, bounds=({"c": 0}, None))


@pytest.mark.parametrize(
    ("gradient", "message"),
    [
        ({"b": np.ones(2)}, r"has \['b'\], but x0 has \['a'\]"),
        ({"a": np.ones(3)}, r"gradient\['a'\] has shape"),
    ],
)
def test_gradient_of_another_structure_is_refused(gradient, message):
    with pytest.raises(ValueError, match=message):
        gpucg.minimize(lambda x: (0.0, gradient), {"a": np.ones(2)}, jac=True)


def test_parameters_of_a_torch_model():
    torch = places.optional("torch")
    model, inputs = torch.nn.Linear(3, 2).double(), torch.asarray(noise((20, 3)))
    outputs, before = inputs @ torch.asarray(W).T + 1, model.weight.detach().clone()

    def loss(parameters):
        return ((torch.func.functional_call(model, parameters, inputs) - outputs) ** 2).mean()

    result = gpucg.minimize(loss, dict(model.named_parameters()), method="lbfgs")
    assert torch.equal(model.weight, before)
    model.load_state_dict(result.x)
    assert_allclose(model.weight.detach().numpy(), W, atol=1e-5)


@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
def test_autodiff_gives_the_complex_gradient_one_meaning(library):
    places.optional(library.partition(".")[0])
    xp = places.optional(library)
    start, target = (xp.asarray(value.astype("complex64")) for value in (0 * TARGET + 1j, TARGET))
    result = gpucg.minimize(lambda z: (abs(z - target) ** 2).sum(), start, maxiter=0, on_failure="ignore")
    assert_allclose(np.asarray(result.grad), 2 * (1j - TARGET), rtol=1e-5)
