"""What was released keeps working: `data` holds the signatures and pickles of each release."""

import inspect
import operator
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucg
from gpucg.cli import main

DATA = Path(__file__).with_name("data")
RELEASES = ["ae690f8", "da7b46c", "6e873cb"]
FLAGS = (
    "-o --out --x0 --nullspace -M --M --preconditioner --method --rtol --atol --maxiter --device --kernels"
)
FLAGS += " --precision --no-check --decimal --progress --json --plot"


def signatures(release):
    lines = (DATA / release / "signatures.txt").read_text().splitlines()
    return [pytest.param(line, id=f"{release}-{line.partition('(')[0]}") for line in lines]


def unpickled(release):
    return pickle.loads((DATA / release / "objects.pickle").read_bytes())


@pytest.mark.parametrize("line", [line for release in RELEASES for line in signatures(release)])
def test_signature_only_gains_optional_arguments(line):
    name, _, listed = line.partition("(")
    released = inspect.signature(
        eval(f"lambda {listed[:-1].replace('<class ', '').replace('>', '')}: 0")
    ).parameters
    present = inspect.signature(operator.attrgetter(name)(gpucg)).parameters
    positional = [
        [key for key, p in side.items() if p.kind == p.POSITIONAL_OR_KEYWORD] for side in (released, present)
    ]
    assert positional[1][: len(positional[0])] == positional[0]
    for key, parameter in released.items():
        default = np.float64 if parameter.default == "numpy.float64" else parameter.default
        assert (present[key].kind, present[key].default) == (parameter.kind, default), key
    assert all(
        present[key].default is not inspect.Parameter.empty for key in present.keys() - released.keys()
    )


def test_statuses_keep_their_numbers():
    names = "CONVERGED MAX_ITERATIONS STAGNATED NOT_POSITIVE_DEFINITE INDEFINITE_PRECONDITIONER NON_FINITE"
    names += " LINE_SEARCH_FAILED UNBOUNDED STOPPED"
    assert [gpucg.Status[name] for name in names.split()] == list(range(9))


def test_backend_keeps_its_attributes():
    backend = gpucg.get_backend("cpu")
    assert (backend.name, backend.xp) == ("cpu", np)
    assert backend.to_numpy(backend.asarray([1, 2])).tolist() == [1, 2]


def test_command_keeps_its_flags(capsys):
    with pytest.raises(SystemExit):
        main(["solve", "--help"])
    assert set(FLAGS.split()) <= set(capsys.readouterr().out.replace(",", " ").split())


@pytest.mark.parametrize("command", ["check", "solve"])
def test_command_keeps_its_subcommands(command):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0


@pytest.mark.parametrize(("release", "method"), [("ae690f8", None), ("da7b46c", "cg"), ("6e873cb", "cg")])
def test_pickles_load_whole(release, method):
    stored = unpickled(release)
    solved, minimised = stored["solve"], stored["minimize"]
    assert (type(solved), type(minimised)) == (gpucg.SolveResult, gpucg.MinimizeResult)
    assert_allclose([solved.x, minimised.x], [[1, 1], [3, 3]], atol=1e-6)
    assert (solved.preconditioner, solved.method, solved.history.shape) == ("jacobi", method, (3,))
    assert minimised.fun_history[0] == 13
    assert all("CONVERGED" in repr(result) + result._repr_html_() for result in (solved, minimised))
    assert stored["error"].result.status == gpucg.Status.MAX_ITERATIONS
    assert [state.x.shape for state in stored["states"]] == [(2,), (2,)]
    searches = len(gpucg.line_search.__all__)
    for setting in stored["settings"][:-searches]:
        assert gpucg.solve(np.diag([1.0, 2]), np.ones(2), M=setting).converged
    for setting in stored["settings"][-searches:]:
        assert gpucg.minimize(lambda x: (x @ x, 2 * x), [1.0], jac=True, line_search=setting).converged


@pytest.fixture(scope="module", params=RELEASES[1:])
def solvers(request):
    return unpickled(request.param)["solvers"]


@pytest.mark.parametrize("name", ["jacobi", "block-jacobi", "chebyshev", "fsai", "amg", "nystrom"])
def test_pickled_solver_keeps_its_preconditioner(solvers, name):
    result = solvers[name].solve(gpucg.gallery.poisson((6, 6)) @ np.ones(36))
    assert result.preconditioner == name
    assert_allclose(result.x, 1, rtol=1e-6)


def test_pickled_solver_keeps_its_matrix_and_options(solvers):
    b = gpucg.gallery.poisson((6, 6)) @ np.ones(36)
    for name in ("default", "updated", "dense"):
        assert_allclose(solvers[name].solve(b).x, 1, rtol=1e-6)
    dense = solvers["dense"].solve(b)
    assert (dense.preconditioner, dense.precision, dense.backend) == ("custom", "mixed", "cpu/portable")
    assert_allclose(solvers["stack"].solve(b).x, np.outer([1, 0.5], np.ones(36)), rtol=1e-6)
    assert_allclose(solvers["singular"].solve([1.0, -1.0]).x, [0.5, -0.5])


def test_pickled_solver_keeps_its_factor_and_its_recycling():
    solvers = unpickled("6e873cb")["solvers"]
    b = gpucg.gallery.poisson((6, 6)) @ np.arange(36)
    assert "nested-dissection ordering" in repr(solvers["cholesky"])
    assert_allclose(solvers["cholesky"].solve(b).x, np.arange(36), atol=1e-9)
    first, second = (solvers["recycling"].solve(b, rtol=rtol).iterations for rtol in (1e-10, 1e-8))
    assert first > second == 0
