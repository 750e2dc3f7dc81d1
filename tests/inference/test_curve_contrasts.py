"""The smooths' tests where a few rows carry a contrast: strong effects, and rare events."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import distreg as d

X = np.linspace(0, 1, 24)
ERRORS = [
    {"cov_type": "HC0"},
    {"cov_type": "HC3"},
    {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(24) % 12}},
    {"cov_type": "HAC", "cov_kwds": {"maxlags": 1}},
]


@pytest.mark.parametrize("errors", ERRORS)
def test_robust_tests_find_strong_effects_in_few_rows(errors):
    rng = np.random.default_rng(0)
    yes = rng.binomial(150, special.expit(14 * (X - 0.5)))
    data = pd.DataFrame({"x": X, "yes": yes, "no": 150 - yes})
    data["y"] = rng.normal(4 * (X - 0.3) ** 2, 0.05)
    assert d.glm("yes + no ~ s(x)", data, d.Binomial()).fit(**errors).smooths.pvalue.item() < 1e-3
    assert d.glm("y ~ s(x, df=4)", data).fit(**errors).smooths.pvalue_linear.item() < 1e-3
    wrong = d.glm("y ~ s(x, df=4)", data, None, d.Concave("x")).fit(**errors)
    assert wrong.smooths.pvalue_shape.item() < 1e-3


def test_robust_tests_keep_their_size_in_few_unequal_rows():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(60):
        data = {"x": X, "y": rng.normal(0, np.exp(2 * X))}
        pvalues.append(d.glm("y ~ s(x, df=6)", data).fit(cov_type="HC3").smooths.pvalue.item())
    assert np.sum(np.array(pvalues) < 0.05) <= stats.binom.ppf(0.99, 60, 0.05)
    assert min(pvalues) > 1e-3


@pytest.mark.parametrize(
    ("slope", "shape", "column"),
    [(0, None, "pvalue"), (2, None, "pvalue_linear"), (2, d.Concave("x"), "pvalue_shape")],
)
def test_one_early_event_claims_no_more_than_its_own_chance(slope, shape, column):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": np.r_[rng.uniform(0, 0.8, 999), 1.0], "time": 1.0})
    data["y"] = rng.poisson(0.3 * np.exp(slope * data.x))
    data.loc[999, ["time", "y"]] = 0.004 / (0.3 * np.exp(slope)), 1
    rival = smf.glm("y ~ x", data, family=sm.families.Poisson(), exposure=data.time).fit()
    chance = stats.poisson.sf(0, rival.fittedvalues[999])
    found = d.glm("y ~ s(x)", data, d.Poisson(), shape, exposure="time").fit().smooths
    assert found[column].item() > chance


def test_a_curve_that_its_shape_and_weight_flatten_is_a_line():
    edfs = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=100)
        found = d.glm("y ~ s(x)", {"x": x, "y": rng.normal(-0.3 * x)}, None, d.Isotonic("x")).fit()
        if (edf := found.smooths.edf.item()) < 1e-3:
            edfs.append(edf)
            assert found.smooths.pvalue_linear.item() == 1
    assert max(edfs) > 0
