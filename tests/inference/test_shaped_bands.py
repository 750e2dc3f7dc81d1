"""Bands that obey a smooth's shape, against the cone program that defines them."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import distreg as d
from distreg.inference import shaped_bands

QUANTILE = stats.norm.ppf(0.975)
GRID = np.linspace(0.02, 0.98, 60)


def hinge(seed=0, size=200):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((size, 2)), columns=["x", "z"])
    data["g"], data["id"] = np.resize(list("ab"), size), np.arange(size) // 25
    mean = np.exp(1 + 2 * (data.x - 0.6).clip(0) + 0.3 * data.z)
    return data.assign(y=rng.poisson(mean))


MODELS = {
    "rising": ("y ~ s(x) + z", d.Isotonic("x"), {}),
    "convex": ("y ~ s(x) + z", [d.Isotonic("x"), d.Convex("x")], {"cov_type": "HC3"}),
    "few clusters": (
        "y ~ s(x) + z",
        d.Isotonic("x"),
        {"cov_type": "cluster", "cov_kwds": {"groups": "id"}},
    ),
    "two curves": ("y ~ s(x) + s(z)", [d.Isotonic("x"), d.Isotonic("z")], {}),
    "groups": ("y ~ g + s(x, by=g, df=8)", d.Isotonic("x"), {}),
    "surface": ("y ~ te(x, z, df=4)", [d.Isotonic("x"), d.Isotonic("z")], {}),
}


def fitted(name, seed=0):
    formula, shapes, options = MODELS[name]
    return d.glm(formula, hinge(seed), d.Poisson(), shapes).fit(**options)


@pytest.mark.parametrize("name", MODELS)
def test_limits_are_the_extremes_of_the_shaped_curves_near_the_fit(name):
    results = fitted(name)
    model, region, params = results.model, results._fit.region, results.params.to_numpy()
    values, vectors = np.linalg.eigh(results.cov_params())
    root, move = vectors * np.sqrt(values.clip(0)), cp.Variable(len(params))
    normals, slack = region.rows @ root, (region.limits - region.rows @ params).clip(0)
    lengths, expected = np.linalg.norm(normals, axis=1), []
    for row in model.exog[:8]:
        own = abs(region.rows) @ np.abs(row) > 0
        shape = (normals / lengths[:, None])[own] @ move <= (slack / lengths)[own]
        radius = QUANTILE + 0.12 * np.mean((QUANTILE - (slack / lengths)[own]).clip(0))
        for sign in (-1, 1):
            rise = cp.Maximize(sign * row @ root @ move)
            problem = cp.Problem(rise, [cp.norm(move) <= radius, shape])
            expected.append(row @ params + sign * problem.solve(cp.CLARABEL))
    prediction = results.get_prediction(hinge()[:8], which="linear")
    assert_allclose(prediction.conf_int().ravel(), expected, atol=2e-6)
    assert np.any(np.diff(prediction.conf_int())[:, 0] < 3.9 * prediction.se)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", MODELS)
def test_the_limits_of_a_rising_curve_rise_and_keep_their_sign(name, seed):
    results = fitted(name, seed)
    table = results.effects("x", at={"x": GRID}, reference=GRID[20])
    limits = table[["lower", "upper"]].to_numpy().reshape(-1, len(GRID), 2)
    assert np.diff(limits, axis=1).min() > -1e-9
    assert limits[:, :21].max() == limits[:, 20:].min() == 0
    band = results.get_prediction(pd.DataFrame({"x": GRID, "z": 0.3, "g": "a"})).conf_int()
    assert np.diff(band, axis=0).min() > -1e-9


def test_a_limit_does_not_depend_on_the_other_rows_or_on_saving(tmp_path):
    results, new = fitted("two curves"), hinge(1)
    results.save(tmp_path / "m")
    whole = results.get_prediction(new).conf_int()
    assert_allclose(results.get_prediction(new[5:6]).conf_int(), whole[5:6], rtol=1e-10)
    assert_allclose(d.load(tmp_path / "m").get_prediction(new).conf_int(), whole, rtol=1e-9)


def test_beyond_so_many_conditions_only_the_sign_is_kept(monkeypatch):
    results = fitted("rising")
    shaped = results.effects("x")
    monkeypatch.setattr(shaped_bands, "MOST_CONDITIONS", 3)
    signed = results.effects("x")
    assert signed.lower.min() == 0
    wald = results.get_prediction(hinge(), which="linear")
    assert_allclose(np.diff(wald.conf_int())[:, 0], 2 * QUANTILE * wald.se)
    assert not np.allclose(signed.upper, shaped.upper)


def test_a_shape_that_is_far_from_binding_leaves_walds_band():
    x = np.linspace(0, 1, 400)
    data = {"x": x, "y": np.random.default_rng(0).normal(50 * x)}
    wald = d.glm("y ~ s(x)", data, None, d.Isotonic("x")).fit().get_prediction()
    assert_allclose(np.diff(wald.conf_int())[:, 0], 2 * QUANTILE * wald.se)


def test_the_flat_half_of_a_hinge_is_not_ruled_out_by_a_hair():
    at, covered = np.linspace(0.05, 0.45, 9), []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x = rng.random(300)
        data = {"x": x, "y": rng.normal(2 * (x - 0.5).clip(0), 0.5)}
        results = d.glm("y ~ s(x)", data, None, d.Isotonic("x")).fit()
        covered.append(results.effects("x", at=at, reference=0.5).upper == 0)
    assert np.mean(covered) > 0.85
