"""What was released keeps working: `data` holds the signatures and pickles of the first release."""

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
FLAGS = (
    "-o --out --x0 --nullspace -M --M --preconditioner --method --rtol --atol --maxiter --device --kernels"
)
FLAGS += " --precision --no-check --decimal --progress --json --plot"


@pytest.mark.parametrize(
    "line", (DATA / "released_api.txt").read_text().splitlines(), ids=lambda line: line.split("(")[0]
)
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


def test_pickles_load_whole():
    stored = pickle.loads((DATA / "released.pickle").read_bytes())
    solved, minimised = stored["solve"], stored["minimize"]
    assert (type(solved), type(minimised)) == (gpucg.SolveResult, gpucg.MinimizeResult)
    assert_allclose([solved.x, minimised.x], [[1, 1], [3, 3]], atol=1e-6)
    assert (solved.preconditioner, solved.method, solved.history.shape) == ("jacobi", None, (3,))
    assert minimised.fun_history[0] == 13
    assert all("CONVERGED" in repr(result) + result._repr_html_() for result in (solved, minimised))
    assert stored["error"].result.status == gpucg.Status.MAX_ITERATIONS
    assert [state.x.shape for state in stored["states"]] == [(2,), (2,)]
    for setting in stored["settings"][:6]:
        assert gpucg.solve(np.diag([1.0, 2]), np.ones(2), M=setting).converged
    for setting in stored["settings"][6:]:
        assert gpucg.minimize(lambda x: (x @ x, 2 * x), [1.0], jac=True, line_search=setting).converged
