"""Answers published for real data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distreg
from distreg import links


def test_temperature(data_dir):
    data = pd.read_csv(data_dir / "temperature_cdiac.csv")
    published = pd.read_csv(data_dir / "temperature_isotonic_published.csv")
    results = distreg.glm("annual ~ C(year)", data, constraints=distreg.Isotonic("year")).fit()
    assert_allclose(results.fittedvalues, published.isotonic_fit, atol=1e-10)
    assert np.mean(results.resid_response**2) == pytest.approx(0.0090220723, abs=1e-10)
    assert results.fittedvalues.nunique() == 25
    assert results.df_model == 24


def test_coal(data_dir):
    data = pd.read_csv(data_dir / "coal.csv")
    falling = distreg.Isotonic("year", increasing=False)
    fitted = (
        distreg.Poisson().fit_distance_penalized("disasters ~ C(year)", data, falling).fittedvalues
    )
    assert fitted.round(9).nunique() == 9
    assert_allclose(fitted.iloc[[0, -1]], [4.5, 0.26667], atol=5e-6)


def test_bodyfat(data_dir):
    data = pd.read_csv(data_dir / "bodyfat.csv")
    model = distreg.glm(
        "BodyFat ~ Triceps + Thigh + Midarm", data, constraints=distreg.NonNegative()
    )
    params = model.fit().params
    assert_allclose(params, [-19.1742, 0.2224, 0.6594, 0], atol=5e-5)
    assert params["Midarm"] == 0


def test_crabs(data_dir):
    data = pd.read_csv(data_dir / "crabs.csv")
    formula = "Satellites ~ Dark + GoodSpine + I(Width - 21)"
    results = distreg.glm(formula, data, distreg.Poisson(links.Identity())).fit()
    assert results.converged
    assert results.deviance == pytest.approx(551.13389, abs=5e-6)
    assert_allclose(results.params, [0.578, -0.626, 0.048, 0.484], atol=5e-4)
    assert results.fittedvalues.min() == pytest.approx(0, abs=1e-12)
    assert results.fittedvalues.min() >= 0
    assert "boundary" in str(results.summary())


def test_heart(data_dir):
    data = pd.read_csv(data_dir / "heart.csv").eval("Survivors = Patients - Deaths")
    formula = "Deaths + Survivors ~ C(AgeGroup) + C(Severity) + C(Delay) + C(Region)"
    results = distreg.glm(formula, data, distreg.Binomial(links.Log())).fit()
    assert results.converged
    assert results.llf == pytest.approx(-179.9016, abs=5e-5)
