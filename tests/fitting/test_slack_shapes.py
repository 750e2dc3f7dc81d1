"""A shape that the free curve has changes neither the fit nor its errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import distreg


@pytest.mark.parametrize("shape", [distreg.Isotonic, distreg.Unimodal])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_shape_that_is_met_leaves_the_errors_alone(shape, cov_type):
    rng = np.random.default_rng(1)
    data = {"x": rng.uniform(1, 3, 200), "a": rng.normal(size=200)}
    data["y"] = rng.gamma(4, data["x"] ** 2 / 4)
    family = distreg.Gamma(distreg.links.Log())
    free, shaped = (
        distreg.glm("y ~ s(x) + a", data, family, sets).fit(cov_type=cov_type)
        for sets in ([], shape("x"))
    )
    assert_allclose(shaped.fittedvalues, free.fittedvalues, rtol=1e-6)
    assert_allclose(shaped.bse, free.bse, rtol=1e-5)


def test_under_clusters_a_bound_that_only_the_straight_fit_breaks_changes_nothing():
    rng = np.random.default_rng(0)
    x, site = np.sort(rng.uniform(size=300)), np.arange(300) // 10
    data = {"x": x, "site": site, "a": np.sin(9 * x) + rng.normal(0, 0.5, 300)}
    data["y"] = np.sin(9 * x) + rng.normal(0, 0.4, 30)[site] + rng.normal(0, 0.5, 300)
    free, bounded = (
        distreg.glm("y ~ s(x) + a", data, constraints=sets).fit(
            cov_type="cluster", cov_kwds={"groups": "site"}
        )
        for sets in ([], "a <= 0.25")
    )
    assert free.params["a"] < 0.2 and distreg.glm("y ~ x + a", data).fit().params["a"] > 0.3
    assert_allclose(bounded.fittedvalues, free.fittedvalues, atol=2e-4)


def test_a_bound_that_binds_only_in_the_first_round_changes_nothing():
    rng = np.random.default_rng(27)
    data = {"x": rng.uniform(size=180), "z": rng.uniform(size=180)}
    data["a"] = np.sin(6 * data["z"]) + rng.normal(0, 1.5, 180)
    data["y"] = rng.poisson(np.exp(data["x"] ** 2 + 0.3 * np.sin(6 * data["z"]) - 0.5))
    formula, family = "y ~ s(x, df=6) + s(z, df=6) + a", distreg.Poisson()
    free = distreg.glm(formula, data, family).fit()
    box = distreg.Box(free.params["a"] - 1e-3, free.params["a"] + 1e-3, "a")
    bounded = distreg.glm(formula, data, family, box).fit()
    assert_allclose(bounded.fittedvalues, free.fittedvalues, rtol=3e-4)
