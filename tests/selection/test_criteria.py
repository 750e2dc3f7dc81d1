"""The fits of a path are compared under one dispersion."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import distreg as d

RNG = np.random.default_rng(1)
X = sm.add_constant(RNG.normal(size=(1500, 7)))
ETA = 1 + X[:, 1:4] @ [0.3, -0.3, 0.25]
MEANS = np.exp(ETA) * RNG.gamma(1, size=1500)
COUNTS = RNG.poisson(3 * MEANS)
SUCCESSES = RNG.binomial(60, MEANS / (3 + MEANS))
CASES = {
    "poisson": (COUNTS, d.Poisson(), "X2"),
    "deviance": (COUNTS, d.Poisson(), "dev"),
    "given": (COUNTS, d.Poisson(), 10.0),
    "negative binomial": (COUNTS, d.NegativeBinomial(alpha=0.2), "X2"),
    "binomial": (np.c_[SUCCESSES, 60 - SUCCESSES], d.Binomial(), "X2"),
    "quasi": (COUNTS, d.Quasi("mu"), None),
    "gamma": (MEANS, d.Gamma(d.links.Log()), None),
    "known variance": (RNG.normal(ETA, 2), d.Gaussian(), 4.0),
}


@pytest.mark.parametrize("case", CASES)
def test_the_true_subset_is_chosen(case):
    y, family, scale = CASES[case]
    path = d.GLM(y, X, family, d.Sparse(1)).fit(scale=scale).path(k=range(8))
    table = path.table
    assert path.best("bic").support == path.best("ebic").support == ["x1", "x2", "x3"]
    assert {"x1", "x2", "x3"} <= set(path.best("aic").support)
    assert path.scale == path[-1].scale
    assert_allclose(np.diff(table.aic), np.diff(table.deviance) / path.scale + 2, atol=1e-7)


def test_the_scale_is_statsmodels_of_the_full_model():
    path = d.GLM(COUNTS, X, d.Poisson(), d.Sparse(1)).fit(scale="X2").path(k=[7, 0, 2])
    assert path.scale == pytest.approx(
        sm.GLM(COUNTS, X, sm.families.Poisson()).fit(scale="X2").scale
    )


@pytest.mark.parametrize(
    ("setting", "values"), [("v", [0, 1e3]), ("ridge", [1e3, 0]), ("jumps", [0, 1, 2, 3])]
)
def test_every_setting(setting, values):
    data = pd.DataFrame({"y": COUNTS, "g": np.digitize(X[:, 1], [-1, 0, 1])})
    order = d.Isotonic("g", increasing=setting != "v")
    path = d.glm("y ~ C(g)", data, d.Poisson(), order).fit(scale="X2").path(**{setting: values})
    scores = path.table.deviance / path.scale + np.log(len(data)) * path.table.df
    assert path.best() is path[scores.argmin()]
    assert path.best().deviance < path.table.deviance.max()
