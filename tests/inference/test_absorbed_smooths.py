"""Errors of smooths and ridges with large factors or groups eliminated, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distreg as d
from distreg import links
from distreg.fitting import geometry
from distreg.inference.absorbed_covariance import AbsorbedSensitivity
from distreg.inference.sampling import Sampling

FAMILIES = {"gaussian": d.Gaussian(), "poisson": d.Poisson(), "gamma": d.Gamma(links.Log())}
ERRORS = {
    "nonrobust": {},
    "HC1": {"cov_type": "HC1"},
    "HC3": {"cov_type": "HC3"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "town"}},
}
MODELS = {
    "firms": ("y ~ z + s(x, df=8, weight=3) + C(firm)", d.Isotonic("x"), 0.0),
    "groups": ("y ~ z + C(g) + s(x, by=g, df=6, weight=3)", d.Isotonic("x"), 0.0),
    "chosen": ("y ~ z + C(g) + s(x, by=g, df=6)", (), 0.0),
    "slopes": ("y ~ z + C(firm) + C(firm):x", "z >= 0", 0.0),
    "ridge": ("y ~ z + x + C(firm)", "z >= 0", 1e-3),
}


def panel(family, n_firms=210, rows=8):
    rng, n = np.random.default_rng(1), n_firms * rows
    firm, x, z = np.arange(n) % n_firms, rng.uniform(size=n), rng.normal(size=n)
    mean = np.exp(2 + rng.normal(0, 0.3, n_firms)[firm] + np.minimum(x, 0.6) + 0.1 * z)
    y = rng.poisson(mean) if family == "poisson" else rng.gamma(9, mean / 9)
    labels = {"firm": firm, "g": firm % 42, "town": rng.integers(60, size=n)}
    return pd.DataFrame({"y": y, "x": x, "z": z, **labels})


def sampling(results):
    return Sampling(results._fit.sampling.optimum)


@pytest.mark.parametrize(
    ("family", "errors"),
    [("gaussian", "nonrobust"), ("poisson", "HC1"), ("gamma", "HC3"), ("gamma", "cluster")],
)
@pytest.mark.parametrize("name", MODELS)
def test_elimination_changes_no_number(monkeypatch, name, errors, family):
    formula, constraint, ridge = MODELS[name]
    model = d.glm(formula, panel(family), FAMILIES[family], constraint)
    fast = sampling(model.fit(ridge=ridge, **ERRORS[errors]))
    assert isinstance(fast.error_sensitivity, AbsorbedSensitivity)
    covariance, edf = fast.covariance, fast.statistics.n_effective
    curves = np.array([(each[2], each[4]) for each in fast.smooths])
    monkeypatch.setattr(geometry, "large_factors", lambda _: [])
    monkeypatch.setattr(geometry, "grouped_columns", lambda _: None)
    vars(fast.optimum).pop("geometry")
    dense = Sampling(fast.optimum)
    assert not isinstance(dense.error_sensitivity, AbsorbedSensitivity)
    expected = dense.covariance.toarray()
    assert edf == pytest.approx(dense.statistics.n_effective, rel=1e-9)
    assert_allclose(covariance.variances(), expected.diagonal(), rtol=1e-6)
    assert_allclose(covariance.toarray(), expected, atol=1e-7 * expected.max())
    assert_allclose(curves, [(each[2], each[4]) for each in dense.smooths], atol=1e-3)


def test_a_band_beside_five_thousand_firms_is_that_of_the_within_model(tmp_path):
    data = panel("gaussian", 5000, 4)
    results = d.glm("y ~ s(x, weight=50) + C(firm)", data).fit()
    basis = pd.DataFrame(d.glm("y ~ s(x)", data).exog[:, 1:])
    within = (basis - basis.groupby(data.firm).transform("mean")).to_numpy()
    second = np.linalg.svd(np.diff(np.eye(20), 2, axis=0), compute_uv=False)
    inverse = np.linalg.inv(within.T @ within + 50 * np.diag(np.r_[0, second[::-1] ** 2]))
    edf = np.trace(inverse @ within.T @ within)
    assert results.df_resid == pytest.approx(len(data) - 5000 - edf)
    assert results.smooths.edf.item() == pytest.approx(edf)
    assert_allclose(results.params.iloc[1:20], inverse @ within.T @ data.y, atol=1e-7)
    assert_allclose(results.bse.iloc[1:20] ** 2, results.scale * inverse.diagonal(), rtol=1e-7)
    results.save(tmp_path / "model")
    pd.testing.assert_frame_equal(d.load(tmp_path / "model").effects("x"), results.effects("x"))
