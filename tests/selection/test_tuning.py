"""Paths over k and ridge, and cross-validation, against loops written out by hand."""

import math
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, TimeSeriesSplit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import distreg as d
from distreg import links


def frame(n_rows=60, n_columns=6):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n_rows, n_columns))).add_prefix("x")
    return data.assign(y=2 * data["x0"] - 1.5 * data["x3"] + rng.normal(size=n_rows))


def model(data=None, **options):
    return d.glm("y ~ .", frame() if data is None else data, None, d.Sparse(2), **options)


def test_criteria_of_a_path_over_k():
    data = frame(120, 150)
    path = model(data).fit().path(k=range(7))
    for k, results in enumerate(path):
        reference = sm.OLS(data["y"], data[results.support].assign(one=1.0)).fit()
        expected = [
            reference.aic,
            reference.bic,
            reference.bic + 2 * np.log(math.comb(150, k) * 1.0),
        ]
        assert_allclose(path.table.loc[k, ["aic", "bic", "ebic"]].astype(float), expected)
    assert path.best("ebic").support == ["x0", "x3"]
    assert len(path.best("aic").support) == 6


def test_a_choice_near_interpolation_warns():
    path = model(frame(12, 10)).fit().path(k=[2, 10])
    with pytest.warns(d.DistregWarning, match="11 parameters for 12 observations"):
        path.best("aic")


def test_a_path_over_the_ridge_equals_single_fits():
    path = model().fit().path(ridge=[1.0, 0.1, 0.0])
    for ridge, params in path.params.iterrows():
        assert_allclose(params, model().fit(ridge=ridge).params, atol=1e-9)


def test_scores_are_weighted_held_out_deviances():
    data, rng = frame(), np.random.default_rng(1)
    data["y"] = rng.poisson(np.exp(data["y"] / 4))
    data["w"], data["t"] = rng.integers(1, 4, 60), rng.uniform(1, 2, 60)

    def build(rows, k):
        options = {"freq_weights": "w", "exposure": "t"}
        return d.glm("y ~ x0 + x1 + x3", rows, d.Poisson(), d.Sparse(k), **options)

    found = build(data, 1).cross_validate(k=[1, 2], ridge=[0.0, 0.5], cv=KFold(3))
    for (k, ridge), row in found.table.iterrows():
        total = 0.0
        for training, test in KFold(3).split(data):
            mean = build(data.iloc[training], k).fit(ridge=ridge).predict(data.iloc[test])
            total += d.Poisson().deviance(data["y"][test], mean, freq_weights=data["w"][test])
        assert_allclose(row["deviance"], total / data["w"].sum())
    k, ridge = found.table["deviance"].idxmin()
    assert found.best_params == {"k": k, "ridge": ridge}
    assert_allclose(found.best_results.params, build(data, k).fit(ridge=ridge).params)
    plt.close(found.plot())


def test_the_one_standard_error_rule():
    found = model().cross_validate(k=[5, 4, 3, 2, 1, 0], ridge=0.01)
    table = found.table
    assert_allclose(table["std_err"], found.fold_deviances.sem(axis=1))
    best = table.loc[found.best_params["k"]]
    within = table.index[table["deviance"] <= best["deviance"] + best["std_err"]]
    assert found.one_se_params == {"k": within.min()} == {"k": 2}
    assert pickle.loads(pickle.dumps(found)).one_se_results.support == ["x0", "x3"]
    assert "k=2" in repr(found)


def test_leave_one_out_equals_the_closed_form():
    data = frame(20, 4)
    influence = sm.OLS(data["y"], sm.add_constant(data.drop(columns="y"))).fit().get_influence()
    found = d.glm("y ~ .", data).cross_validate(ridge=0.0, cv=LeaveOneOut())
    assert_allclose(found.table["deviance"], np.mean(influence.resid_press**2))


def test_the_seed_decides_and_processes_and_zero_weights_do_not():
    table = model().cross_validate(k=[1, 2], seed=3).table
    assert_allclose(model().cross_validate(k=[1, 2], seed=3, n_jobs=2).table, table)
    padded = model(pd.concat([frame(5) * 9, frame()]), var_weights=np.arange(65) >= 5)
    assert_allclose(padded.cross_validate(k=[1, 2], seed=3).table, table)
    assert not np.allclose(model().cross_validate(k=[1, 2], seed=4).table, table)


def test_groups_and_positions_refer_to_the_users_rows():
    data = frame().assign(site=np.arange(60) % 3)
    data.loc[[0, 7], "x0"] = np.nan
    fitted = d.glm("y ~ x0 + x3", data)
    pairs = [
        (np.flatnonzero(data["site"] != s), np.flatnonzero(data["site"] == s)) for s in range(3)
    ]
    expected = (
        d.glm("y ~ x0 + x3", data.dropna()).cross_validate(ridge=0, cv=3, groups="site").table
    )
    assert_allclose(fitted.cross_validate(ridge=0, cv=pairs).table, expected)
    assert_allclose(fitted.cross_validate(ridge=0, cv=GroupKFold(3), groups="site").table, expected)


@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_fold_may_lack_a_level_and_a_splines_extreme(rare):
    data = frame().assign(g=[rare, *["m", "n"] * 29, "m"])
    fitted = d.glm("y ~ g + bs(x0, df=4)", data, None, d.GroupSparse(1))
    assert np.isfinite(fitted.cross_validate(k=[0, 1, 2]).table).all(axis=None)
    # The unseen level is predicted by the mean of the others, whether or not it is the reference.
    alone = d.glm("y ~ g", data).cross_validate(ridge=0, cv=[(np.arange(1, 60), [0])])
    assert_allclose(alone.table["deviance"], (data["y"][0] - data["y"][1:].mean()) ** 2)


def test_a_held_out_time_takes_the_level_before_it():
    data = pd.DataFrame({"t": np.arange(12), "y": [0.0] * 5 + [4.0] * 7})
    fitted = d.glm("y ~ steps(t)", data, None, d.Isotonic("t"))
    found = fitted.cross_validate(jumps=[0, 1, None], cv=TimeSeriesSplit(3))
    assert_allclose(found.fold_deviances.loc[1], [16 / 3, 0, 0], atol=1e-12)
    assert found.best_params == {"jumps": 1}
    plt.close(found.plot())


def test_the_default_grid_is_over_v():
    found = d.glm("y ~ x0 + x3", frame(), None, "x3 >= 0").cross_validate(cv=3)
    assert found.table.index[-1] == np.inf
    assert found.best_params["v"] < 1


def test_multinomial_rank():
    data = frame(150, 4)
    data["y"] = pd.qcut(data["y"] + np.random.default_rng(1).logistic(size=150), 4, labels=False)
    found = d.glm("y ~ .", data, d.Multinomial(), d.Rank(1)).cross_validate(rank=[0, 1], cv=3)
    assert_allclose(found.table["deviance"][0], 2 * np.log(4), rtol=1e-3)
    assert found.best_params == {"rank": 1}


def test_failed_fits_and_invalid_means_are_reported():
    data = frame().eval("y = x0 > 0")
    with pytest.warns(ConvergenceWarning, match="3 of the 6 fits"):
        found = d.glm("y ~ x0", data, d.Binomial(), "x0 >= 0").cross_validate(
            ridge=[0, 1e9], cv=3, seed=1
        )
    assert found.table["n_failed"].tolist() == [3, 0]
    data = pd.DataFrame({"x": [1.0, 2, 3, 4, -9, 2.5], "y": [1.0, 2, 3, 4, 1, 2]})
    with pytest.warns(d.DistregWarning, match="1 held-out row"):
        found = d.glm("y ~ x", data, d.Gamma(links.Identity())).cross_validate(
            ridge=0, cv=[([0, 1, 2, 3], [4, 5])]
        )
    assert_allclose(found.table["deviance"], 2 * (2 / 2.5 - 1 - np.log(2 / 2.5)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": [1], "cv": 1}, "cv must be a whole number"),
        ({"k": [1], "cv": 61}, "more folds than the 60 row"),
        ({"k": [1], "cv": [([0, 99], [1])]}, "positions among the 60 rows"),
        ({"k": [1], "cv": GroupKFold(2)}, "cannot split"),
        ({"k": [1], "n_jobs": 0}, "n_jobs must be"),
        ({"k": []}, "k is empty"),
        ({"k": [1.5]}, "whole number"),
        ({"rank": [1]}, "exactly one Rank"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(d.DistregError, match=message):
        model().cross_validate(**options)
