import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import simulate

import distreg as d


@pytest.fixture(scope="module")
def problem():
    design, y = simulate("poisson", np.random.default_rng(0))
    return y, design * [1, 1, 100, 1, 0.01, 1, 1], d.Poisson()


def test_the_default_grid_runs_from_nearly_free_to_constrained(problem):
    model = d.GLM(*problem, [d.NonNegative(), "x1 <= x3"])
    path, free = model.fit(3.0).path(), d.GLM(*problem).fit()
    assert len(path) == 30
    assert path.params.index[-1] == np.inf
    assert path.params.index.is_monotonic_increasing
    assert np.all(np.abs(path.params.iloc[0] - free.params) < 0.02 * free.bse)
    assert_allclose(path.params.iloc[-1], model.fit().params, atol=1e-10)
    assert np.all(np.diff(path.table.objective) > -1e-12)
    assert np.all(np.diff(path.table.distance) < 1e-12)
    assert path.best("bic").bic == path.table.bic.min()


@pytest.mark.parametrize("constraint", [d.Isotonic(), d.Ball(0.5)])
def test_each_point_is_the_cold_fit(problem, constraint):
    model, weights = d.GLM(*problem, constraint), [10.0, 0.0, np.inf, 0.1]
    path = model.fit().path(v=weights)
    for v, results in zip(weights, path, strict=True):
        cold = model.fit(v)
        assert results.v == v
        assert_allclose(results.params, cold.params, rtol=1e-6, atol=1e-9)
        assert_allclose(results.bse, cold.bse, rtol=1e-6)


def test_a_weight_for_each_constraint(problem):
    model = d.GLM(*problem, [d.NonNegative(), d.Isotonic()])
    path = model.fit().path(v=[(1, np.inf), (np.inf, 1)])
    assert_allclose(path[1].params, model.fit([np.inf, 1]).params, atol=1e-9)


def test_a_constraint_that_never_binds_gives_a_flat_path(problem):
    assert np.ptp(d.GLM(*problem, "x1 <= 50").fit().path().params, axis=0).max() < 1e-8


def test_plots_take_axes_and_return_the_figure(problem):
    results = d.GLM(*problem, d.NonNegative()).fit()
    figure, (left, right) = plt.subplots(1, 2)
    assert results.path().plot(ax=left) is figure
    assert results.plot(ax=right) is figure
    assert [text.get_text() for text in left.get_legend().get_texts()] == list(
        results.params.index[1:]
    )
    assert left.get_xticklabels()[-1].get_text() == r"$\infty$"
    figure.canvas.draw()
    plt.close(figure)


def test_bad_paths(problem):
    results = d.GLM(*problem, d.NonNegative()).fit()
    for arguments in ({"v": []}, {"v": [-1]}, {"v": [1], "ridge": [1]}, {"k": [1]}):
        with pytest.raises(d.DistregError):
            results.path(**arguments)
    with pytest.raises(d.DistregError, match="no constraint"):
        d.GLM(*problem).fit().path()
