"""The errors of smooths, which average over the weights."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from splines import even_basis

import distreg as d

EXAMPLES = Path(__file__).parents[2] / "examples"
STUDY = runpy.run_path(str(EXAMPLES / "band_simulation.py"))


def bent(height, n_rows=200):
    rng = np.random.default_rng(3)
    x, z = rng.random((2, n_rows))
    return pd.DataFrame({"x": x, "z": z, "y": rng.normal(x + height * np.sin(6 * x) * (1 + z))})


def straight_counts(seed, n_rows, intercept, slope):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n_rows)
    return pd.DataFrame({"x": x, "y": rng.poisson(np.exp(intercept + slope * x))})


@pytest.mark.parametrize("height", [0.0, 0.3, 1.0])
def test_errors_are_those_of_refitting_at_every_weight(height, monkeypatch):
    # Least squares needs no guard against a poor quadratic model, and the refits have none.
    monkeypatch.setattr("distreg.fitting.reml_posterior._FARTHEST", np.inf)
    data = bent(height)
    results = d.glm("y ~ s(x, df=10)", data).fit(scale=1.0)
    design, bends = even_basis(data.x, 10), np.diff(np.eye(10), 2, axis=0)
    logs = np.linspace(-10, 18, 600)
    matrices = design.T @ design + np.exp(logs)[:, None, None] * (bends.T @ bends)
    inverses = np.linalg.inv(matrices)
    fits = inverses @ (design.T @ data.y) @ design.T
    edf = np.trace(inverses @ design.T @ design, axis1=1, axis2=2)
    criterion = (data.y.to_numpy() - fits) @ data.y + np.linalg.slogdet(matrices)[1] - 8 * logs
    mass = np.r_[-np.gradient(edf)[:-1], 1.25] * np.exp((criterion.min() - criterion) / 2)
    mass /= mass.sum()
    weight = np.exp(np.interp(-mass @ edf, -edf, logs)) / 3 ** (1 - mass[-1])
    variances = design @ np.linalg.inv(design.T @ design + weight * bends.T @ bends) * design
    spread = 3 * mass @ (fits - mass @ fits) ** 2 + (mass @ fits - results.fittedvalues) ** 2
    expected = np.sqrt(variances.sum(axis=1) + spread)
    assert_allclose(results.get_prediction().se_mean, expected, rtol=2e-3)


@pytest.mark.parametrize(
    "term", ["s(x, weight={0}) + s(z, weight={1})", "te(x, z, weight=({0}, {1}))"]
)
def test_a_section_counts_the_degrees_of_freedom_of_other_weights(term):
    data = bent(1.0)
    smoothing = d.glm("y ~ " + term.format(None, None), data).fit()._fit.optimum.smoothing
    section = dict(smoothing.evidence.at(np.log([2.0, 5.0])).sections())[0]
    weights = [0.1, 2.0, 300.0]
    expected = [d.glm("y ~ " + term.format(each, 5), data).fit().df_model for each in weights]
    assert_allclose(np.diff(section.edf(np.log(weights))), np.diff(expected), rtol=0.02)


@pytest.mark.parametrize("n_groups", [3, 40])
def test_each_group_has_the_errors_of_its_own_fit(n_groups):
    data = bent(0.4, 60 * n_groups).assign(g=np.arange(60 * n_groups) % n_groups)
    data["x"] = np.r_[np.repeat([0.0, 1.0], n_groups), data.x[2 * n_groups :]]
    joint = d.glm("y ~ C(g) + s(x, by=g, df=8)", data).fit(scale=1.0).get_prediction().se_mean
    for group in range(3):
        alone = d.glm("y ~ s(x, df=8)", data[data.g == group]).fit(scale=1.0)
        assert_allclose(joint[data.g == group], alone.get_prediction().se_mean, rtol=0.01)


def test_a_straight_smooth_has_nearly_the_errors_of_a_line():
    slopes, effects = [], []
    for seed in range(25):
        data = straight_counts(seed, 300, 1, 0.3)
        curve, line = (d.glm(f"y ~ {x}", data, d.Poisson()).fit() for x in ("s(x)", "x"))
        slopes.append(curve.get_margeff().margeff_se[0] / line.get_margeff().margeff_se[0])
        band = curve.effects("x", at=[1.0], reference=0)
        effects.append((band.upper - band.lower).max() / (3.92 * line.bse["x"]))
    assert max(slopes) < 1.25
    assert 1 < np.median(effects) < 2


@pytest.mark.parametrize("curve", ["mildly curved", "S-shaped"])
def test_bands_cover_a_faint_bend(curve):
    table = STUDY["study"]("binomial", curve, "normal", 40).query("band == 'predictions'")
    assert table.coverage.min() > 90


def test_the_lowest_point_of_a_lopsided_valley_is_covered():
    study = runpy.run_path(str(EXAMPLES / "curve_simulation.py"))
    case = study["VALLEYS"]["lopsided"], "s(x)", None, study["FAMILIES"]["Logistic"]
    coverage, length = study["simulate"](study["turning_point"], *case, 100, 500)
    assert coverage >= 92
    assert length < 0.5


def test_counts_where_the_fit_expects_none_do_not_blow_up_the_band():
    # A quadratic model of the deviance promises a huge gain from fitting the last few counts.
    t = np.arange(45.0)
    counts = np.round(
        3 + 2000 * np.exp(-(((t - 15) / 9) ** 2)) + 3000 * np.exp(-((t - 29) ** 2) / 4)
    )
    results = d.glm("y ~ s(t, df=8)", {"t": t, "y": counts}, d.Poisson()).fit(scale=90.0)
    weight = results.smooths.weight.item()
    known = d.glm(f"y ~ s(t, df=8, weight={weight})", {"t": t, "y": counts}, d.Poisson())
    errors = (
        each.get_prediction(which="linear").se[-1] for each in (results, known.fit(scale=90.0))
    )
    assert next(errors) < 2 * next(errors)


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
@pytest.mark.parametrize("shapes", [(), (d.Isotonic("income"), d.Concave("income"))])
def test_one_outlying_row_does_not_wreck_a_smooth(cov_type, shapes):
    engel = sm.datasets.engel.load_pandas().data
    results = d.glm("foodexp ~ s(income)", engel, constraints=shapes).fit(cov_type=cov_type)
    assert results.smooths.pvalue.item() < 1e-3
    assert results.effects("income", at=[3000, 4900], reference=500).upper.max() < 10_000


def test_the_leverages_without_a_curve_are_those_of_the_other_terms():
    data = bent(1.0)
    fit = d.glm("y ~ z + s(x)", data).fit()._fit
    columns, response = fit.specification.layout.curves[0].columns, fit.sampling.error_sensitivity
    for kept, others in ((0, "z"), (1, "z + x")):
        leverages = response.leverages_without(columns, np.eye(len(columns), kept))
        expected = sm.OLS.from_formula(f"y ~ {others}", data).fit().get_influence().hat_matrix_diag
        assert_allclose(leverages(fit.rows.in_memory("").counted), expected, atol=1e-9)


@pytest.mark.parametrize("firms", ["+ C(firm)", "| firm"])
def test_fixed_effects_do_not_use_up_the_clusters(firms):
    rng, firm = np.random.default_rng(0), np.arange(1500) // 5
    data = pd.DataFrame({"firm": firm, "x": rng.normal(size=1500)})
    data["y"] = rng.normal(1, 1, 300)[firm] * data.x + rng.normal(size=1500)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    curve, line = (d.glm(f"y ~ {x} {firms}", data).fit(**options) for x in ("s(x)", "x"))
    band = curve.effects("x", at=[1.0], reference=-1)
    assert 0.9 < (band.upper - band.lower).max() / (2 * 3.92 * line.bse["x"]) < 1.6
