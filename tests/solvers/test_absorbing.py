"""Several large free factors, which the solver profiles out, against a fit that keeps them in."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import distreg
from distreg import IdentificationWarning, glm
from distreg.solvers import plan

POISSON = sm.families.Poisson()


def careers(n_firms, moving, n_workers=260):
    """Give five years of each worker. A few counts are large, and a few workers have none."""
    rng = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(5 * n_workers), 5)
    moved = rng.uniform(size=len(worker)) < moving
    firm = np.where(moved, rng.integers(n_firms, size=len(worker)), worker % n_firms)
    effects = rng.normal(0, 0.7, n_workers)[worker] + rng.normal(0, 0.3, n_firms)[firm]
    x, z = rng.normal(effects), rng.normal(size=len(worker))
    eta = effects + 0.5 * np.tanh(x) - 0.1 * z + 0.1 * (year > 2)
    columns = {"worker": worker, "firm": firm, "year": year, "x": x, "z": z}
    return pd.DataFrame(columns | {"wage": rng.normal(eta, 0.3), "y": rng.poisson(np.exp(eta))})


def full_rank(data):
    dummies = pd.get_dummies(data[["worker", "firm"]].astype(str)).to_numpy(float)
    values, vectors = np.linalg.eigh(dummies.T @ dummies)
    return np.c_[data[["x", "z"]], dummies @ vectors[:, values > 1e-8]]


def quiet_fit(*arguments):
    with warnings.catch_warnings(action="ignore", category=IdentificationWarning):
        return glm(*arguments).fit()


@pytest.mark.parametrize("n_firms", [plan.LARGE_FACTOR + 1, plan.LARGE_FACTOR + 2])
@pytest.mark.parametrize("moving", [0.03, 0.5])
def test_least_squares_on_both_sides_of_the_switch(n_firms, moving):
    data = careers(n_firms, moving)
    found = quiet_fit("wage ~ x + z + C(worker) + C(firm)", data)
    expected = sm.OLS(data.wage.to_numpy(), full_rank(data)).fit()
    assert found.converged and found.df_resid == expected.df_resid
    assert_allclose(found.params[["x", "z"]], expected.params[:2], rtol=1e-8)
    assert_allclose(found.bse[["x", "z"]], expected.bse[:2], rtol=1e-6)
    assert_allclose(found.predict(data), expected.fittedvalues, atol=1e-7)


def test_counts_that_two_factors_separate():
    data = careers(220, 0.15)
    absorbed = glm("y ~ x + z | worker + firm", data, POISSON).fit()
    kept = data.index.isin(absorbed.fittedvalues.index)
    informed = [data.groupby(each).y.transform("sum") > 0 for each in ("worker", "firm")]
    assert np.any(np.all(informed, axis=0) & ~kept & (data.y == 0))
    expected = sm.GLM(data.y[kept].to_numpy(), full_rank(data[kept]), POISSON).fit(tol=1e-11)
    assert expected.fittedvalues.min() > 1e-4
    formulas = (f"y ~ {intercept} + x + z + C(worker) + C(firm)" for intercept in "01")
    for found in (absorbed, *(quiet_fit(each, data, POISSON) for each in formulas)):
        assert found.converged and found.deviance == pytest.approx(expected.deviance)
        assert_allclose(found.params[["x", "z"]], expected.params[:2], rtol=1e-6)
        assert_allclose(found.bse[["x", "z"]], expected.bse[:2], rtol=1e-5)


@pytest.mark.parametrize(
    "right, constraint",
    [
        ("x + z", "z >= 0"),
        ("x + C(year)", distreg.Isotonic("year")),
        ("x + C(year)", distreg.Fused(1, on="year")),
        ("x + z + year", distreg.Sparse(1, on=["x", "z", "year"])),
        ("s(x, weight=5) + z", distreg.Isotonic("x")),
        ("s(x) + z", distreg.Isotonic("x")),
    ],
)
def test_beside_constraints_searches_and_smooths(right, constraint, monkeypatch):
    model = f"wage ~ {right} + C(worker) + C(firm)", careers(220, 0.15), None, constraint
    found = quiet_fit(*model)
    monkeypatch.setattr(plan, "absorbing", lambda *_: None)
    expected, tolerance = quiet_fit(*model), 1e-3 if right.startswith("s(x)") else 1e-6
    assert found.converged and found.df_resid == pytest.approx(expected.df_resid, rel=tolerance)
    assert_allclose(found.fittedvalues, expected.fittedvalues, atol=tolerance)
    assert_allclose(
        found.constraint_table.multiplier, expected.constraint_table.multiplier, atol=tolerance
    )


def test_reml_beside_more_levels_than_a_dense_matrix_could_hold():
    data = careers(300, 0.2, n_workers=4100)
    found, expected = (
        quiet_fit(f"wage ~ s(x) {factors}", data, None, distreg.Isotonic("x")).effects("x")
        for factors in ("+ C(worker) + C(firm)", "| worker + firm")
    )
    # Only in a model of few coefficients is a band cut to its shape.
    found["lower"], columns = found.lower.clip(0), ["estimate", "lower", "upper"]
    assert_allclose(found[columns], expected[columns], atol=1e-4)
