"""Weighing hypotheses by the GORIC, and valid intervals after a search by splitting the rows."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import distreg as d

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "interval_simulation.py"))


def test_lucas(data_dir):
    """The figures of restriktor, whose penalties are simulated too."""
    data = pd.read_csv(data_dir / "lucas.csv")
    order = d.Order([(5, 3), (3, 5), (1, 3), (2, 1), (4, 3), (2, 4)], on="group")
    table = d.goric({"H1": d.glm("Influence ~ C(group)", data, None, order).fit()}, "complement")
    assert_allclose(table.llf, [-278.051, -278.048], atol=1e-3)
    assert_allclose(table.penalty, [3.195, 5.795], atol=0.02)
    assert_allclose(table.goric, [562.493, 567.688], atol=0.04)
    assert table.weight["H1"] == pytest.approx(0.931, abs=0.003)


@pytest.fixture
def groups():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"g": np.repeat(range(3), 20), "y": rng.normal(np.repeat([0, 1, 1.6], 20))})


def test_penalties_of_equal_groups(groups):
    def fit(constraint):
        return d.glm("y ~ C(g)", groups, None, constraint).fit()

    given = {
        "rising": fit(d.Isotonic("g")),
        "flat": fit(d.Isotonic("g", jumps=0)),
        "any": fit(None),
    }
    table = d.goric(given)
    assert_allclose(table.penalty, [1 + 1 + 1 / 2 + 1 / 3, 2, 4, 4])
    assert table.goric["any"] == pytest.approx(given["any"].aic + 2)
    assert table.weight.sum() == pytest.approx(1)
    assert list(d.goric(given, None).index) == list(given)
    complement = d.goric({"rising": given["rising"]}, "complement").loc["complement"]
    edges = [fit(d.Order([(a, a + 1), (a + 1, a)], "g")).llf for a in (0, 1)]
    assert_allclose(complement[["llf", "penalty"]], [max(edges), 4 - 2 / 6])


def test_hypotheses_that_cannot_be_weighed(groups):
    model = d.glm("y ~ C(g)", groups, None, d.Isotonic("g"))
    for others, against, message in (
        ({"b": model.fit(v=1)}, None, "at v=inf"),
        ({"b": d.glm("y ~ C(g)", groups[1:]).fit()}, None, "same data"),
        ({"b": d.glm("y ~ C(g)", groups.assign(g=groups.g[::-1].values)).fit()}, None, "same data"),
        ({"b": model.fit()}, "complement", "one hypothesis"),
        ({"b": model}, None, "fitted models"),
        ({}, "null", "against must be"),
    ):
        with pytest.raises(d.DistregError, match=message):
            d.goric({"a": model.fit()} | others, against)


def wide():
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=(200, 30)))
    return pd.Series(rng.normal(X[:, :4].sum(axis=1))), X


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(200) // 5}}]
)
def test_a_split_is_a_search_on_some_rows_and_least_squares_on_the_rest(options, tmp_path):
    y, X = wide()
    results = d.GLM(y, X, None, d.Sparse(6)).fit_split(0.4, seed=1, **options)
    rest = results.fittedvalues.index
    training, kept = y.index.difference(rest), np.flatnonzero(results.params)
    assert len(training) == 80
    assert results.support == d.GLM(y[training], X[training], None, d.Sparse(6)).fit().support
    if options:
        assert not set(rest // 5) & set(training // 5)
        options = options | {"cov_kwds": {"groups": rest // 5}}
    theirs = sm.OLS(y[rest], X[rest][:, kept]).fit(use_t=False, **options)
    assert_allclose(results.conf_int().iloc[kept], theirs.conf_int(), rtol=1e-8)
    assert "chosen on another part" in " ".join(str(results.summary()).split())
    results.save(tmp_path / "m")
    for each in (results, d.load(tmp_path / "m")):
        assert set(each.summary_frame().status) == {"free", "held at zero"}


def test_a_split_chooses_k_and_places_jumps():
    assert d.GLM(*wide(), None, d.Sparse(1)).fit_split(k=range(9)).support == ["x1", "x2", "x3"]
    data = {"t": np.arange(300), "y": np.random.default_rng(0).poisson(np.repeat([2, 9, 30], 100))}
    for constraint in (d.Fused(2), d.Isotonic(jumps=2)):
        results = d.glm("y ~ steps(t)", data, d.Poisson(), constraint).fit_split()
        table = results.get_prediction(data).summary_frame(0.001)
        assert_allclose(np.flatnonzero(np.diff(table["mean"])) + 1, [100, 200], atol=1)
        own = table.iloc[[50, 150, 250]]
        assert ((own.mean_ci_lower < [2, 9, 30]) & (own.mean_ci_upper > [2, 9, 30])).all()


def test_a_table_of_binomial_counts_keeps_every_level():
    data = {"g": range(6), "s": [10, 12, 50, 48, 11, 9], "f": [90, 88, 50, 52, 89, 91]}
    results = d.glm("s + f ~ C(g)", data, d.Binomial(), d.Fused(2)).fit_split()
    table = results.effects("g")
    assert table.status.tolist() == ["reference", "tied to 0", "", "tied to 2", "", "tied to 4"]
    assert table.lower[2] < np.log(9) < table.upper[2]


def test_split_intervals_cover_noise_where_the_usual_ones_do_not():
    found = STUDY["split_coverage"]("Gaussian", 0, 12)
    assert found["fit_split", "coverage"] > 85
    assert found["fit", "coverage"] < 15


@pytest.mark.parametrize(
    ("constraint", "arguments", "message"),
    [
        (d.NonNegative(), {}, "no split is needed"),
        (d.Sparse(2), {"train": 1}, "between 0 and 1"),
        (d.Sparse(2), {"train": 1e-4}, "without a row"),
        (d.Sparse(2), {"trian": 0.3}, "takes no trian"),
    ],
)
def test_bad_splits(constraint, arguments, message):
    with pytest.raises(d.DistregError, match=message):
        d.GLM(*wide(), None, constraint).fit_split(**arguments)
