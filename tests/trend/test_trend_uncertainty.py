"""The band, the test and the standard errors of a trend, against theory and a small simulation."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from scipy.optimize import isotonic_regression

import distreg
from distreg import isotonic_trend
from distreg.trend.band import pivot_quantile
from distreg.trend.flatness import jump_probabilities
from distreg.trend.noise import Noise

SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "trend_simulation.py"))
INDEPENDENT = Noise(1.0, 1.0, np.inf, np.ones(1))


@pytest.mark.parametrize(("kind", "noise"), [("Gaussian", (500, 0.5)), ("Poisson", (100, 0.0))])
def test_the_band_covers(kind, noise):
    assert 0.92 <= SIMULATION["coverage"](kind, "line", *noise, 80)[0] <= 0.98


def test_the_test_keeps_its_size_under_autocorrelation():
    # Of 300 series, a size of 5% leaves this range once in 100 seeds, and one of 30% always.
    assert 0.02 <= SIMULATION["size"]("Gaussian", 500, 0.5, 300) <= 0.083
    assert SIMULATION["size"]("Gaussian", 500, 0.5, 60, autocorrelation=0) > 0.15


def test_the_band_uses_the_quantiles_that_the_simulation_gives():
    alphas = np.array([0.5, 0.1, 0.05])
    simulated = SIMULATION["pivot_quantiles"](alphas, count=150)
    assert_allclose([pivot_quantile(alpha, np.inf) for alpha in alphas], simulated, rtol=0.03)
    assert pivot_quantile(0.05, np.inf) == pytest.approx(2.11, abs=0.005)


def test_equal_weights_give_the_stirling_numbers():
    assert_allclose(jump_probabilities(np.ones(3), INDEPENDENT), [1 / 3, 1 / 2, 1 / 6])
    expected = np.array([24, 50, 35, 10, 1]) / 120
    assert_allclose(jump_probabilities(np.ones(5), INDEPENDENT), expected)


def test_three_unequal_weights_give_the_known_chances():
    first, middle, last = weights = np.array([20.0, 1.0, 5.0])
    correlation = -np.sqrt(first * last / ((first + middle) * (middle + last)))
    both = 1 / 4 + np.arcsin(correlation) / (2 * np.pi)
    expected = [1 / 2 - both, 1 / 2, both]
    assert_allclose(jump_probabilities(weights, INDEPENDENT), expected, atol=0.02)


def test_a_long_series_of_unequal_weights_comes_close_to_simulated_chances():
    weights = np.geomspace(1, 100, 2500) * (2 + np.sin(np.arange(2500)))
    draws = np.random.default_rng(0).normal(size=(2000, len(weights))) / np.sqrt(weights)
    counts = [len(isotonic_regression(y, weights=weights).blocks) - 2 for y in draws]

    def tail(chances):
        return chances[1:] @ stats.chi2.sf(16.0, np.arange(1, len(chances)))

    simulated = tail(np.bincount(counts) / len(counts))
    assert tail(jump_probabilities(weights, INDEPENDENT)) == pytest.approx(simulated, rel=0.1)


def test_few_gaussian_times_give_bartholomews_exact_test():
    t = np.repeat(np.arange(3), 5)
    y = 0.5 * t + np.random.default_rng(1).normal(size=15)
    trend = isotonic_trend({"t": t, "y": y}, "y", "t")
    explained = 1 - trend.deviance / np.sum((y - y.mean()) ** 2)
    expected = stats.beta.sf(explained, 1 / 2, 13 / 2) / 2 + stats.beta.sf(explained, 1, 6) / 6
    assert trend.trend_test().pvalue == pytest.approx(expected)


def test_a_poisson_limit_is_where_the_deviance_reaches_its_quantile():
    counts = pd.Series([2, 4, 3, 30, 20])
    plateaus = isotonic_trend(counts, family=distreg.Poisson(), jumps=1, scale=1).plateaus
    for limit in (plateaus.lower, plateaus.upper):
        deviance = 2 * plateaus.n_times * special.kl_div(plateaus.level, limit)
        assert_allclose(deviance, pivot_quantile(0.05, np.inf) ** 2)


def test_a_band_is_monotone_and_widens_with_its_level():
    y = pd.Series(np.random.default_rng(2).normal(size=300) - np.arange(300) / 60)
    trend = isotonic_trend(y, increasing=False)
    narrow, wide = trend.band(0.2), trend.band(0.01)
    assert (wide.diff().iloc[1:] <= 0).all().all()
    assert np.all((wide.lower < narrow.lower) & (narrow.upper < wide.upper))
    with pytest.raises(distreg.DistregError, match="between 0 and 1"):
        trend.band(95)


def test_overdispersion_is_found_and_stated():
    rng = np.random.default_rng(3)
    means = np.linspace(20, 30, 3000)
    y = pd.Series(rng.negative_binomial(means / 3, 1 / 4))
    found, ignored = (isotonic_trend(y, family=distreg.Poisson(), scale=s) for s in (None, 1))
    widths = [each.band().diff(axis=1).upper.median() for each in (found, ignored)]
    assert widths[0] / widths[1] == pytest.approx(2, rel=0.1)
    assert "estimated overdispersion of" in " ".join(str(found.summary()).split())


def test_a_shock_shared_by_the_rows_of_a_time_is_not_taken_for_a_trend():
    rng = np.random.default_rng(4)
    t = np.repeat(np.arange(60), 30)
    data = {"t": t, "y": rng.normal(size=60)[t] + rng.normal(size=len(t))}
    by_time = isotonic_trend(pd.Series(data["y"]).groupby(t).mean()).trend_test()
    assert isotonic_trend(data, "y", "t").trend_test().statistic == pytest.approx(by_time.statistic)


def test_errors_of_covariates_are_the_sandwich_of_the_autoregression():
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"t": np.arange(200), "x": np.sin(np.arange(200) / 3)})
    data["y"] = data.t / 100 + data.x + SIMULATION["autoregression"](rng, 200, 0.6)
    trend = isotonic_trend(data, "y", "t", covariates="x", scale=2, autocorrelation=0.6)
    design = np.column_stack([pd.get_dummies(trend.trend), data.x]).astype(float)
    influence = np.linalg.pinv(design)[-1]
    variance = 2 * influence @ linalg.toeplitz(0.6 ** np.arange(200)) @ influence
    assert trend.bse["x"] == pytest.approx(np.sqrt(variance))


def test_errors_of_predictions_are_those_of_least_squares_however_far_a_covariate_lies():
    rng = np.random.default_rng(0)
    t, x = np.arange(120), rng.normal(size=120)
    data = {"t": t, "x": 1e7 + x, "y": t // 40 + x + rng.normal(size=120)}
    fit = isotonic_trend(data, "y", "t", covariates="x", scale=2.0, autocorrelation=0)
    design = np.column_stack([pd.get_dummies(fit.trend).to_numpy(float), x])
    leverages = np.sum(np.linalg.qr(design)[0] ** 2, axis=1)
    assert_allclose(fit.get_prediction().se, np.sqrt(2 * leverages), rtol=1e-6)


def test_the_interval_for_a_jump_holds_the_times_that_fit_nearly_as_well():
    y = np.repeat([0.0, 1.2], 40) + np.random.default_rng(6).normal(size=80)
    trend = isotonic_trend(pd.Series(y), jumps=1, scale=1, autocorrelation=0)
    (change,) = trend.changepoints.itertuples()
    fits = np.where(np.arange(80) < np.arange(80)[:, None], change.before, change.after)
    plausible = np.flatnonzero(np.sum((y - fits) ** 2, axis=1) - trend.deviance <= 7.352)
    assert (change.earliest, change.latest) == (plausible.min(), plausible.max())
    between = trend.band().iloc[change.earliest : change.latest]
    assert np.all((between.lower < change.before) & (change.after < between.upper))


@pytest.mark.filterwarnings("ignore:Drift")
@pytest.mark.parametrize("rows_per_time", [1, 3])
def test_the_simulated_jumps_match_real_fits_beside_a_drifting_covariate(rows_per_time):
    rng, times = np.random.default_rng(0), np.repeat(np.arange(40), rows_per_time)
    x, z = rng.normal(size=(2, len(times)))
    data = {"t": times, "x": times / 7 + 0.3 * x, "z": z}
    fits = [
        isotonic_trend({**data, "y": y}, "y", "t", covariates="x + z")
        for y in rng.normal(size=(150, len(times)))
    ]
    counts = [len(each._trend.steps.plateaus.starts) - 1 for each in fits]
    chances = jump_probabilities(np.ones(40), INDEPENDENT, fits[0]._trend.steps.plateaus.drift(40))
    assert chances @ np.arange(len(chances)) == pytest.approx(np.mean(counts), rel=0.08)
    assert np.mean(counts) > 2 * np.sum(1 / np.arange(2, 41))


def test_a_drifting_covariate_is_named_and_makes_no_trend_of_noise():
    rng = np.random.default_rng(3)
    y, x, z = rng.normal(size=(3, 60))
    data = {"y": y, "t": np.arange(60), "x": np.linspace(0, 6, 60) + 0.3 * x, "z": z}
    with pytest.warns(distreg.IdentificationWarning, match="Drift: 'x' and the trend"):
        trend = isotonic_trend(data, "y", "t", covariates="x + z")
    assert trend.trend_test().pvalue > 0.05
    assert "Drift: 'x'" in str(trend.summary())
