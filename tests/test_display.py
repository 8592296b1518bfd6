import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gpucg
from tests.support.problems import D, noise, plate, rosenbrock, shuffled, tridiagonal


def test_summaries_stay_short_for_many_systems():
    b = noise((3, 10_000))
    b[0, ::7] = np.nan
    result = gpucg.solve(D, b, on_failure="ignore", kernels="portable")
    assert "8571 CONVERGED + 1429 NON_FINITE" in repr(result)
    assert len(repr(result)) < 200
    assert len(result._repr_html_()) < 1500


def test_html_escapes_text():
    page = dataclasses.replace(gpucg.solve(D, np.ones(3)), message="<script>&")._repr_html_()
    assert "&lt;script&gt;&amp;" in page
    assert "<script>" not in page


@pytest.mark.parametrize(("columns", "lines"), [(1, 1), (3, 3), (50, 1)])
def test_plot_draws_each_system_or_their_median(columns, lines):
    result = gpucg.solve(tridiagonal(20), noise((20, columns)), history=True)
    ax = result.plot(Figure().subplots())
    assert (len(ax.lines), ax.get_yscale(), ax.lines[-1].get_label()) == (lines + 1, "log", "tolerance")
    assert_allclose(
        ax.lines[0].get_ydata(), np.median(result.history, axis=1) if lines == 1 else result.history[:, 0]
    )


def test_plot_shows_the_tolerance_and_where_the_preconditioner_changed():
    b = noise(22_500)
    result = gpucg.solve(shuffled(plate(150)), b, rtol=1e-6, history=True)
    ax = result.plot(Figure().subplots())
    _, tolerance, change = ax.lines
    assert_allclose(tolerance.get_ydata(), 1e-6 * np.linalg.norm(b))
    assert f"The first {change.get_xdata()[0]} iterations used jacobi" in result.message
    assert [text.get_text().strip() for text in ax.texts] == ["cholesky"]


def test_plot_of_a_minimisation_and_of_nothing():
    result = gpucg.minimize(rosenbrock(np), [-1.2, 1], jac=True, history=True)
    assert "gradient" in result.plot(Figure().subplots(), label="cg").get_ylabel()
    assert gpucg.solve(D, np.zeros(3), history=True).plot(Figure().subplots()).get_yscale() == "linear"
    with pytest.raises(ValueError, match="history=True"):
        gpucg.solve(D, np.ones(3)).plot()
