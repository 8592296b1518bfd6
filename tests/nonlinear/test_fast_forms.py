"""The compiled rules and the fused L-BFGS agree with their references, and what a GPU is asked to do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg.nonlinear import problems
from gpucg.nonlinear.directions.lbfgs import LimitedMemory
from tests.support.problems import noise, rosenbrock


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lbfgs", "bounds": (-1, 0.8)},
        {"line_search": "exact", "beta": "hager-zhang", "restart": "descent"},
        {"line_search": "armijo", "max_evaluations": 40},
    ],
    ids=str,
)
def test_compiled_rules_give_pythons_bits(tuned, monkeypatch, options):
    starts, results, ran = noise((6, 3)), [], []
    starts[0], starts[1, 0], decide = 1, np.nan, problems.Problems._decide_compiled
    monkeypatch.setattr(problems.Problems, "_decide_compiled", lambda *given: ran.append(1) or decide(*given))
    for least in 7, 6:
        assert not ran
        monkeypatch.setattr(problems, "_COMPILED_FROM", least)
        results.append(
            gpucg.minimize(rosenbrock(np), starts, jac=True, batched=True, on_failure="ignore", **options)
        )
    assert ran
    for field in "x", "status", "iterations", "evaluations":
        assert_array_equal(*(getattr(result, field) for result in results))


@pytest.mark.parametrize(("place", "count"), [("tuned", 3), ("gpu", 1), ("gpu", 3)], indirect=["place"])
@pytest.mark.parametrize("memory", [3, 40])
def test_fused_lbfgs_takes_the_references_steps(place, monkeypatch, count, memory):
    scales, inner = place.put(np.geomspace(1, 300, 60)), rosenbrock(place.xp, 3.0)

    def fun(x):
        value, gradient = inner(x * scales)
        return value, gradient * scales

    options = {"jac": True, "method": "lbfgs", "memory": memory, "maxiter": 36, "batched": True}
    starts = noise((count, 60)) / np.geomspace(1, 300, 60)
    with monkeypatch.context() as patch:
        patch.delattr(LimitedMemory, "solve")
        fused = place.minimize(fun, starts, **options)
    monkeypatch.setattr(
        type(gpucg.kernels.select.kernels_for(place.backend, place.kernels)),
        "limited_memory",
        lambda *_: None,
    )
    reference = place.minimize(fun, starts, **options)
    assert_array_equal(fused.evaluations, reference.evaluations)
    assert_allclose(fused.x, reference.x, atol=1e-6)


@pytest.mark.parametrize("shape", [(300,), (4, 30)])
@pytest.mark.parametrize(("method", "most"), [("cg", 8), ("lbfgs", 12)])
def test_evaluation_costs_few_launches_and_one_wait(cuda, counting, method, most, shape):
    inner, totals = rosenbrock(cuda.xp), []

    def fun(x):
        with counting() as counts:
            given = inner(x)
        inside.append([counts.launches, counts.synchronizations])
        return given

    for limit in 5, 5, 35:
        inside, start = [], cuda.put(noise(shape))
        with counting() as counts:
            gpucg.minimize(
                fun,
                start,
                jac=True,
                method=method,
                batched=len(shape) > 1,
                maxiter=limit,
                on_failure="ignore",
            )
        totals.append([*([counts.launches, counts.synchronizations] - np.sum(inside, axis=0)), len(inside)])
    launches, waits, evaluations = np.subtract(totals[2], totals[1])
    print(launches / evaluations)
    assert launches <= most * evaluations
    assert waits == evaluations
