"""Where no constraint binds, every number is statsmodels' own."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from family_table import FAMILIES, simulate
from numpy.testing import assert_allclose

import distreg
from distreg import links

NUMBERS = (
    *("params", "bse", "pvalues", "llf", "deviance", "null_deviance", "pearson_chi2", "scale"),
    *("aic", "df_resid", "df_model", "nobs", "fittedvalues"),
    *("resid_response", "resid_pearson", "resid_deviance"),
)


def statsmodels_fit(y, design, family, fit=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GLM(y, design, copy.deepcopy(family), **options)
        # Its own start is invalid for some links.
        start = np.r_[family.link(model.endog.mean()), np.zeros(design.shape[1] - 1)]
        results = model.fit(start, tol=1e-13, tol_criterion="params", maxiter=200, **(fit or {}))
        return {name: getattr(results, name) for name in (*NUMBERS, "bic_llf")} | {
            "cov": results.cov_params(),
            "limits": results.conf_int(0.1),
        }


def assert_same(results, expected):
    for name in NUMBERS:
        assert_allclose(getattr(results, name), expected[name], rtol=1e-6, atol=1e-8, err_msg=name)
    assert_allclose(results.bic, expected["bic_llf"], rtol=1e-6)
    assert_allclose(results.cov_params(), expected["cov"], rtol=1e-6, atol=1e-12)
    assert_allclose(results.conf_int(0.1), expected["limits"], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("weights", ["", "freq", "var", "freq var"])
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_link_weight_and_offset(name, weights):
    rng, family = np.random.default_rng(0), FAMILIES[name]
    y, design, offset = simulate(family, rng)
    options = {}
    if "freq" in weights:
        options["freq_weights"] = rng.integers(1, 4, len(y))
    if "var" in weights:
        options["var_weights"] = rng.uniform(0.5, 2, len(y))
    for shift in ({}, {"offset": offset}):
        expected = statsmodels_fit(y, design, family, **options, **shift)
        slack = ["x1 + x2 <= 100", distreg.Ball(100), distreg.Box(-50, 50)]
        for constraints, v in (([], np.inf), (slack, np.inf), (slack, 3.0)):
            results = distreg.GLM(y, design, family, constraints, **options, **shift).fit(v)
            assert results.converged
            assert_same(results, expected)


@pytest.mark.parametrize("link", [links.Logit(), links.Probit(), links.Log()])
def test_binomial_counts(link):
    rng, family = np.random.default_rng(1), distreg.Binomial(link)
    data = pd.DataFrame({"x": rng.uniform(size=60), "trials": rng.integers(1, 30, 60)})
    data["hits"] = rng.binomial(data.trials, 0.2 + 0.3 * data.x)
    data["misses"] = data.trials - data.hits
    weights = rng.integers(1, 3, 60)
    results = distreg.glm("hits + misses ~ x", data, family, freq_weights=weights).fit()
    counts, design = data[["hits", "misses"]].to_numpy(), sm.add_constant(data.x.to_numpy())
    assert_same(results, statsmodels_fit(counts, design, family, freq_weights=weights))


@pytest.mark.parametrize("scale", ["X2", "dev", 2.5])
@pytest.mark.parametrize("name", ["Poisson-Log0", "Gaussian-Identity0", "Gamma-Log1"])
def test_scale(name, scale):
    y, design, _ = simulate(FAMILIES[name], np.random.default_rng(2))
    results = distreg.GLM(y, design, FAMILIES[name]).fit(scale=scale)
    assert_same(results, statsmodels_fit(y, design, FAMILIES[name], {"scale": scale}))


def test_exposure_with_offset():
    rng = np.random.default_rng(3)
    y, design, offset = simulate(distreg.Poisson(), rng)
    options = {"offset": offset, "exposure": rng.uniform(1, 3, len(y))}
    results = distreg.GLM(y, design, distreg.Poisson(), **options).fit()
    assert_same(results, statsmodels_fit(y, design, distreg.Poisson(), **options))


@pytest.mark.parametrize("name", ["Poisson-Log0", "Gaussian-Identity0", "Gamma-InversePower0"])
def test_a_zero_constraint_is_a_dropped_column(name):
    y, design, _ = simulate(FAMILIES[name], np.random.default_rng(4))
    results = distreg.GLM(y, design, FAMILIES[name], "x2 = 0").fit()
    expected = statsmodels_fit(y, design[:, [0, 1, 3]], FAMILIES[name])
    for number in ("params", "bse", "pvalues"):
        assert_allclose(getattr(results, number).drop("x2"), expected[number], rtol=1e-6)
    for number in ("llf", "deviance", "aic", "df_resid", "df_model", "scale"):
        assert_allclose(getattr(results, number), expected[number], rtol=1e-9)
    assert (results.params["x2"], results.bse["x2"]) == (0, 0)
    assert np.isnan(results.pvalues["x2"])


def test_a_tie_is_a_summed_column():
    y, design, _ = simulate(distreg.Poisson(), np.random.default_rng(4))
    results = distreg.GLM(y, design, distreg.Poisson(), "x1 <= x2").fit()
    merged = np.column_stack([design[:, 0], design[:, 1] + design[:, 2], design[:, 3]])
    expected = statsmodels_fit(y, merged, distreg.Poisson())
    assert results.params["x1"] == results.params["x2"]
    assert_allclose(results.bse, expected["bse"][[0, 1, 1, 2]], rtol=1e-7)


@pytest.mark.parametrize("v", [0.7, np.inf])
@pytest.mark.parametrize("name", ["Poisson-Log0", "Gaussian-Identity0", "Binomial-Probit1"])
def test_frequency_weights_are_repeated_rows(name, v):
    rng = np.random.default_rng(5)
    y, design, _ = simulate(FAMILIES[name], rng)
    counts = rng.integers(0, 4, len(y))
    rows, options = np.repeat(np.arange(len(y)), counts), (FAMILIES[name], distreg.NonNegative())
    weighted = distreg.GLM(y, design, *options, freq_weights=counts).fit(v, ridge=0.01)
    repeated = distreg.GLM(y[rows], design[rows], *options).fit(v, ridge=0.01)
    for number in ("params", "bse", "objective", "llf", "deviance", "aic", "bic", "df_resid"):
        assert_allclose(getattr(weighted, number), getattr(repeated, number), rtol=1e-8)


def test_ill_conditioned_designs_keep_their_digits():
    longley = sm.datasets.longley.load_pandas()
    results = distreg.GLM(longley.endog, sm.add_constant(longley.exog)).fit()
    # NIST's certified values.
    assert_allclose(results.params.iloc[:2], [-3482258.63459582, 15.0618722713733], rtol=1e-9)
    assert_allclose(results.bse.iloc[:2], [890420.383607373, 84.9149257747669], rtol=1e-9)

    year = np.arange(1990.0, 2025)
    y = np.sin(year)
    raw = distreg.GLM(y, np.vander(year, 4)).fit()
    centred = sm.OLS(y, np.vander(year - 2007, 4)).fit()
    assert_allclose(
        [raw.params.iloc[0], raw.bse.iloc[0]], [centred.params[0], centred.bse[0]], rtol=1e-6
    )


def test_families_still_work_in_statsmodels_and_theirs_work_here():
    y, design, _ = simulate(distreg.Poisson(), np.random.default_rng(6))
    theirs = sm.GLM(y, design, distreg.Poisson()).fit()
    assert_allclose(distreg.GLM(y, design, sm.families.Poisson()).fit().params, theirs.params)


def test_a_reused_binomial_family_does_not_corrupt_a_model():
    family, x = distreg.Binomial(), sm.add_constant(np.arange(4.0))
    counts = np.array([[1, 5], [2, 3], [4, 3], [6, 1]])
    first = distreg.GLM(counts, x, family).fit()
    assert family.n == 1
    sm.GLM(counts[:3] * 7, x[:3], family)
    expected = statsmodels_fit(counts, x, distreg.Binomial())["llf"]
    assert first.llf == pytest.approx(expected)
    assert distreg.GLM(counts, x, family).fit().llf == pytest.approx(expected)


def test_df_model_counts_every_slope_when_there_is_no_intercept():
    y, design, _ = simulate(distreg.Gaussian(), np.random.default_rng(7))
    assert distreg.GLM(y, design[:, 1:]).fit().df_model == 3


def test_a_model_has_no_method_that_would_ignore_its_constraints():
    fitters = {name for name in dir(distreg.GLM) if name.startswith("fit")}
    assert fitters == {"fit", "fit_distance_penalized", "fit_split"}
    assert distreg.GLM.fit is distreg.GLM.fit_distance_penalized
