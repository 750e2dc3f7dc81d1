"""isotonic_trend against published fits, weighted pooling and cvxpy, on data as it comes."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from problems import reference_fit
from scipy.optimize import isotonic_regression

import distreg
from distreg import DistregError, isotonic_trend, links

NILE = sm.datasets.nile.load_pandas().data


def text_of(results):
    return " ".join(str(results.summary()).split())


def seasonal_counts(seed=0, n_times=120):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"date": pd.period_range("2010-01", periods=n_times, freq="M")})
    data["month"], data["people"] = data.date.dt.month, rng.uniform(500, 2000, n_times)
    rate = 0.02 * np.exp(np.linspace(0, 1, n_times) + 0.4 * np.cos(data.month / 2))
    return data.assign(cases=rng.poisson(rate * data.people))


def seasonal_trend(data, **options):
    return isotonic_trend(
        data, "cases", "date", distreg.Poisson(), True, "C(month)", "people", **options
    )


def test_temperature_matches_the_published_fit(data_dir):
    data = pd.read_csv(data_dir / "temperature_cdiac.csv")
    published = pd.read_csv(data_dir / "temperature_isotonic_published.csv")
    trend = isotonic_trend(data, "annual", time="year")
    assert_allclose(trend.trend, published.isotonic_fit, rtol=0, atol=1e-8)
    assert len(trend.plateaus) == 25
    assert trend.deviance / trend.nobs == pytest.approx(0.0090220723, abs=1e-10)


def test_coal_disasters_fall_in_nine_plateaus(data_dir):
    data = pd.read_csv(data_dir / "coal.csv")
    trend = isotonic_trend(data, "disasters", "year", distreg.Poisson(), increasing=False)
    assert len(trend.plateaus) == 9
    assert_allclose(trend.trend.iloc[[0, -1]], [4.5, 0.26667], atol=1e-5)


@pytest.mark.parametrize("jumps", [1, "bic"])
def test_the_nile_falls_in_1899(jumps):
    trend = isotonic_trend(NILE, "volume", "year", increasing=False, jumps=jumps)
    (change,) = trend.changepoints.itertuples()
    before, after = NILE.volume[:28].mean(), NILE.volume[28:].mean()
    assert change.earliest <= change.time == 1899 <= change.latest < 1905
    assert_allclose(change[2:6], [before, after, after - before, after / before])
    assert trend.trend_test().pvalue < 1e-4
    assert "fell from 1,098 to 850" in text_of(trend)


FAMILIES = [
    distreg.Gaussian(),
    distreg.Gaussian(links.Log()),
    distreg.Gaussian(links.InversePower()),
    distreg.Poisson(),
    distreg.Poisson(links.Identity()),
    distreg.Poisson(links.Sqrt()),
    distreg.Binomial(),
    distreg.Binomial(links.Probit()),
    distreg.Binomial(links.Cauchy()),
    distreg.Binomial(links.LogLog()),
    distreg.Binomial(links.Log()),
    distreg.Binomial(links.LogC()),
    distreg.Gamma(),
    distreg.Gamma(links.Log()),
    distreg.InverseGaussian(),
    distreg.NegativeBinomial(alpha=0.5),
    distreg.Tweedie(var_power=1.5),
    distreg.Quasi(lambda mean: mean + mean**3, links.Log()),
]


@pytest.mark.parametrize("increasing", [True, False])
@pytest.mark.parametrize("family", FAMILIES, ids=range(len(FAMILIES)))
def test_every_family_is_weighted_pooling_of_the_means(family, increasing):
    rng = np.random.default_rng(1)
    t = rng.choice(rng.uniform(0, 1, 40), 150)
    drift = t if increasing else 1 - t
    y = rng.gamma(3, 0.3 + drift)
    if isinstance(family, distreg.Binomial):
        y = (rng.uniform(size=150) < drift) * 1.0
    elif isinstance(family, distreg.Poisson | distreg.NegativeBinomial | distreg.Tweedie):
        y = rng.poisson(4 * drift**2)
    data = pd.DataFrame(
        {"t": t, "y": y, "w": rng.uniform(0.5, 2, 150), "f": rng.integers(1, 4, 150)}
    )
    trend = isotonic_trend(data, "y", "t", family, increasing, var_weights="w", freq_weights="f")
    weights, sums = ((data.w * data.f * each).groupby(t).sum() for each in (1, data.y))
    expected = isotonic_regression(sums / weights, weights=weights, increasing=increasing).x
    band = trend.band()
    assert trend.converged
    assert trend.trend.index.equals(weights.index)
    assert_allclose(trend.trend, expected, rtol=1e-8)
    assert_allclose(trend.fittedvalues, trend.trend[t], atol=1e-6)
    assert np.all((band.lower <= trend.trend) & (trend.trend <= band.upper))
    assert np.all(band.lower < band.upper)
    assert 0 <= trend.trend_test().pvalue < 0.01
    one_jump = isotonic_trend(data, "y", "t", family, increasing, jumps=1)
    assert len(one_jump.changepoints) == 1
    assert np.isfinite(one_jump.band()).all().all()


def test_repeated_times_share_a_level():
    trend = isotonic_trend(
        {"t": [0, 1, 1, 2, 3], "y": [0, 0, 1, 0, 1]}, "y", "t", distreg.Binomial()
    )
    assert_allclose(trend.fittedvalues, [0, 1 / 3, 1 / 3, 1 / 3, 1], atol=1e-12)
    assert trend.trend.iloc[[0, -1]].tolist() == [0, 1]


def test_seasons_and_exposure_agree_with_cvxpy():
    data = seasonal_counts()
    trend = seasonal_trend(data)
    design = np.column_stack([np.eye(120), np.eye(12)[data.month - 1, 1:]])
    sets = [(list(range(120)), lambda b: [cp.diff(b) >= 0])]
    rates, weights = (data.cases / data.people).to_numpy(), data.people.to_numpy()
    params, objective = reference_fit("poisson", design, rates, sets, np.inf, weights=weights)
    assert trend.objective == pytest.approx(objective, abs=1e-7)
    average_month = design[:, 120:].mean(axis=0) @ params[120:]
    assert_allclose(trend.trend, np.exp(params[:120] + average_month), rtol=1e-4)
    assert "covariates at their averages" in text_of(trend)
    assert "per unit of exposure" in text_of(trend)


def test_the_trend_does_not_depend_on_the_coding_or_the_order_of_rows():
    data = seasonal_counts()
    shuffled = data.sample(frac=1, random_state=0).assign(month=lambda d: (d.month + 5) % 12)
    first, second = seasonal_trend(data), seasonal_trend(shuffled)
    assert_series_equal(first.trend, second.trend, rtol=1e-8)
    assert_frame_equal(first.band(), second.band(), rtol=1e-7)
    assert first.trend_test().statistic == pytest.approx(second.trend_test().statistic)


@pytest.mark.parametrize("n_times", [60, 700])
def test_with_known_noise_the_errors_are_those_of_the_general_model(n_times):
    data = seasonal_counts(n_times=n_times)
    trend = seasonal_trend(data, scale=1, autocorrelation=0)
    general = distreg.glm(
        "cases ~ steps(date) + C(month)",
        data,
        distreg.Poisson(),
        distreg.Isotonic("date"),
        exposure="people",
    ).fit()
    assert_allclose(trend.bse, general.bse, atol=1e-9)
    assert_allclose(trend.cov_params(), general.cov_params(), atol=1e-9)
    assert_allclose(trend.get_prediction().se_mean, general.get_prediction().se_mean)
    assert (trend.aic, trend.df_resid) == pytest.approx((general.aic, general.df_resid))
    hypothesis = "C(month)[T.2] = 0, C(month)[T.3] = 0"
    assert trend.wald_test(hypothesis).pvalue == pytest.approx(general.wald_test(hypothesis).pvalue)


@pytest.mark.parametrize("covariates", [None, "x", "x + C(g)"])
@pytest.mark.parametrize("n_times", [14, 200])
def test_counts_that_start_with_zeros_have_a_mean_of_zero(covariates, n_times):
    rng = np.random.default_rng(2)
    t = np.repeat(np.arange(n_times), 4)
    data = {"t": t, "x": rng.normal(size=len(t)), "g": np.arange(len(t)) % 3}
    data["y"] = np.where(t < 5, 0, 1 + rng.poisson(1 + 4 * t / n_times))
    trend = isotonic_trend(data, "y", "t", distreg.Poisson(), covariates=covariates)
    band = trend.band()
    assert trend.converged
    assert trend.trend[:5].tolist() == [0] * 5
    assert trend.trend[5] > 0
    assert trend.fittedvalues[:20].max() < 1e-10
    assert np.all(band.lower[:5] == 0)
    assert np.all((band.upper[:5] > 0.1) & (band.upper[:5] < 0.5))
    assert trend.changepoints.time[0] == 5
    assert "exactly 0 at the first 5 times" in text_of(trend)
    assert np.isfinite(trend.bse.filter(regex="^x|g")).all()


def test_the_deviance_of_leading_zeros_vanishes_under_a_steep_variance():
    y, family = pd.Series([0, 0, 0, 3.0, 1, 4, 6]), distreg.Tweedie(var_power=1.9)
    expected = family.deviance(y[3:].to_numpy(), np.array([2.0, 2, 4, 6]))
    trend = isotonic_trend(y, family=family, scale=1)
    assert trend.deviance == pytest.approx(expected)
    assert 0 < trend.band().upper[0] < 20


def test_an_all_zero_series_is_flat_with_the_exact_limit():
    trend = isotonic_trend(pd.Series(np.zeros(50)), family=distreg.Poisson())
    assert trend.converged
    assert not trend.trend.any()
    assert_allclose(trend.band().upper, -np.log(0.025) / 50)
    assert trend.trend_test().pvalue == 1
    assert trend.changepoints.empty


@pytest.mark.parametrize("family", [None, distreg.Poisson(), distreg.Gamma()])
@pytest.mark.parametrize("jumps", [None, 2, "bic"])
def test_a_constant_series_is_one_plateau(family, jumps):
    trend = isotonic_trend(pd.Series(np.full(3001, 0.7)), family=family, jumps=jumps)
    assert_allclose(trend.plateaus.level, [0.7])
    assert_allclose(trend.band(), 0.7, atol=0.04)
    assert trend.trend_test().pvalue == 1
    assert "no evidence of a rise" in text_of(trend)


def test_two_points_give_no_band_and_no_evidence():
    trend = isotonic_trend(pd.Series([1.0, 2.0]))
    assert trend.trend.tolist() == [1, 2]
    assert trend.band().isna().all().all()
    assert trend.trend_test().pvalue == pytest.approx(0.5)
    assert "no residuals" in text_of(trend)
    assert (
        np.isfinite(isotonic_trend(pd.Series([1, 2]), family=distreg.Poisson()).band()).all().all()
    )


def test_a_month_of_only_zeros_does_not_drag_the_trend_to_zero():
    data = seasonal_counts()
    expected = seasonal_trend(data[data.month != 1]).trend
    data.loc[data.month == 1, "cases"] = 0
    with pytest.warns(distreg.IdentificationWarning, match="Separation"):
        trend = seasonal_trend(data)
    assert_allclose(trend.trend[expected.index], expected, rtol=1e-6)
    assert np.isfinite(trend.band()).all().all()


def test_a_covariate_that_only_rises_cannot_be_told_from_the_trend():
    data = NILE.assign(dam=NILE.year > 1898)
    with pytest.warns(distreg.IdentificationWarning, match="cannot be told apart"):
        trend = isotonic_trend(data, "volume", "year", increasing=False, covariates="dam")
    assert trend.band().isna().all().all()
    assert trend.bse.filter(like="dam").isna().all()


def test_collinear_covariates_leave_the_trend_alone():
    data = NILE.assign(x=np.cos(NILE.year), z=2 * np.cos(NILE.year))
    expected = isotonic_trend(data, "volume", "year", increasing=False, covariates="x")
    with pytest.warns(distreg.IdentificationWarning, match="collinear"):
        trend = isotonic_trend(data, "volume", "year", increasing=False, covariates=["x", "z"])
    assert_frame_equal(trend.band(), expected.band())


DAYS = pd.date_range("2020-12-25", periods=30, freq="9D")
VALUES = np.random.default_rng(3).normal(size=30) + np.arange(30) / 8
TIMES = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "periods": DAYS.to_period("D"),
    "durations": DAYS - DAYS[0],
    "ISO text": DAYS.strftime("%Y-%m-%d"),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "month names": DAYS.strftime("%b %d, %Y"),
    "numbers": np.geomspace(1, 99, 30),
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_of_any_kind_in_a_column_or_the_index(kind, tmp_path):
    data = pd.DataFrame({"when it was": TIMES[kind], "the value": VALUES})
    data = data.sample(frac=1, random_state=1)
    before, indexed = data.copy(), data.set_index("when it was")
    unnamed = indexed.rename_axis(None)
    for trend, rows in (
        (isotonic_trend(data, "the value", "when it was"), data),
        (isotonic_trend(indexed, "the value", "when it was"), indexed),
        (isotonic_trend(unnamed, "the value"), unnamed),
        (isotonic_trend(indexed["the value"]), indexed),
    ):
        assert_allclose(trend.trend, isotonic_regression(VALUES).x)
        assert trend.trend.index.is_monotonic_increasing
        assert_allclose(trend.predict(rows), trend.fittedvalues)
    trend.report(tmp_path / "trend.html")
    assert_frame_equal(data, before)
    assert unnamed.index.name is None


def test_a_polars_frame_and_binomial_counts():
    data = pl.DataFrame({"t": [3, 1, 2], "ill": [6, 3, 1], "well": [4, 7, 29]})
    trend = isotonic_trend(data, "ill + well", "t", distreg.Binomial())
    assert_allclose(trend.trend, [0.1, 0.1, 0.6])


def test_rows_with_a_missing_value_are_dropped_and_counted():
    data = pd.DataFrame({"t": DAYS, "y": VALUES, "x": np.cos(np.arange(30))})
    data.loc[3, "t"], data.loc[7, "y"], data.loc[9, "x"] = pd.NaT, np.nan, np.nan
    trend = isotonic_trend(data, "y", "t", covariates="x")
    assert_series_equal(trend.trend, isotonic_trend(data.dropna(), "y", "t", covariates="x").trend)
    assert "3 row(s) with a missing value were dropped" in text_of(trend)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": "swappable"}, "day and month could be swapped"),
        ({"time": "label"}, "cannot be read as times"),
        ({"time": "same"}, "at least two times"),
        ({"time": "tt"}, "no column 'tt'"),
        ({"time": [1, 2, 3]}, "name of a column"),
        ({"response": None}, "name of a column"),
        ({"response": "yy"}, "yy"),
        ({"increasing": "no"}, "True or False"),
        ({"jumps": "aic"}, "'bic'"),
        ({"jumps": 1.5}, "whole number"),
        ({"covariates": 3}, "must be text"),
        ({"covariates": "same - steps(t)"}, "out of the model"),
        ({"autocorrelation": 1}, "between -1 and 1"),
        ({"scale": "X2"}, "must be a number"),
        ({"exposure": "t"}, "log link"),
        ({"family": distreg.Multinomial()}, "Binomial"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    data = {"y": [1, 2, 3], "t": [1, 2, 3], "same": [1, 1, 1], "label": ["b", "a", "c"]}
    data["swappable"] = ["01/02/2020", "02/02/2020", "03/02/2020"]
    with pytest.raises(DistregError, match=message):
        isotonic_trend(data, **{"response": "y", "time": "t"} | arguments)


@pytest.mark.parametrize("family", [distreg.Gaussian(), distreg.Poisson()])
def test_bic_finds_clear_steps_through_overdispersion(family):
    rng = np.random.default_rng(4)
    y = rng.poisson(np.repeat([20, 35, 60], [150, 100, 150]) * rng.gamma(20, 1 / 20, 400))
    changes = isotonic_trend(pd.Series(y), family=family, jumps="bic").changepoints
    assert_allclose(changes.time, [150, 250], atol=2)


def test_a_path_over_jumps_gives_trends():
    path = isotonic_trend(NILE, "volume", "year", increasing=False).path(jumps=range(4))
    assert [len(each.changepoints) for each in path] == [0, 1, 2, 3]
    assert path.best("bic").changepoints.time.tolist() == [1899]


@pytest.mark.parametrize("jumps", [None, 3])
def test_a_saved_or_pickled_trend_keeps_its_findings(jumps, tmp_path):
    data = seasonal_counts()
    data.loc[:3, "cases"] = 0
    trend = seasonal_trend(data, jumps=jumps)
    trend.save(tmp_path / "trend.distreg")
    for copy in (distreg.load(tmp_path / "trend.distreg"), pickle.loads(pickle.dumps(trend))):
        assert_series_equal(copy.trend, trend.trend)
        assert_frame_equal(copy.plateaus, trend.plateaus)
        assert_frame_equal(copy.changepoints, trend.changepoints)
        assert_frame_equal(copy.band(0.2), trend.band(0.2))
        assert_series_equal(copy.predict(data), trend.predict(data))
        assert copy.trend_test() == trend.trend_test()
        assert str(copy.summary()) == str(trend.summary())
        copy.report(tmp_path / "trend.html")


@pytest.mark.parametrize(("closed", "increasing"), [(0, True), (11, False)])
def test_a_month_that_is_always_zero_makes_no_changepoint(closed, increasing):
    month = np.arange(60) % 12
    data = {"t": np.arange(60), "m": month, "y": 5 * (month != closed)}
    with pytest.warns(distreg.IdentificationWarning, match="Separation"):
        trend = isotonic_trend(data, "y", "t", distreg.Poisson(), increasing, "C(m)")
    assert_allclose(trend.trend, 5, rtol=1e-7)
    assert_allclose(trend.fittedvalues, data["y"], atol=1e-6)


def test_negative_responses_take_a_log_link_to_zero():
    data = {"t": range(6), "y": [1, -2, 0.5, -1, 2, 3]}
    trend = isotonic_trend(data, "y", "t", distreg.Gaussian(links.Log()))
    assert_allclose(trend.trend, [0, 0, 0, 0, 2, 3])
    assert trend.changepoints.ratio[0] == np.inf


def test_trends_that_could_not_be_read_are_refused():
    data = pd.DataFrame({"t": range(6), "y": [1, 2, 1.5, 3, 2.5, 4], "o": 2.0})
    with pytest.raises(DistregError, match="no finite mean at an offset of zero"):
        isotonic_trend(data, "y", "t", distreg.Gamma(), offset="o")
    with pytest.raises(DistregError, match="'y' is the response"):
        isotonic_trend(data, "y", "t", covariates="y")
    with pytest.raises(DistregError, match="cannot be read as times"):
        isotonic_trend({"t": ["30.03", "31.03", "01.04"], "y": [1, 2, 3]}, "y", "t")


def test_the_summary_points_out_the_other_direction():
    assert "pass increasing=False" in text_of(isotonic_trend(NILE, "volume", "year", None, True))
    assert "pass increasing" not in text_of(isotonic_trend(NILE, "volume", "year", None, False))
