"""The change, the headline, seasons and the direction: on the series that once misled."""

import pickle
import re
import runpy
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.optimize import isotonic_regression

import distreg
from distreg import DistregError, DistregWarning, isotonic_trend
from distreg.report.trend.periods import Periods

SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "trend_simulation.py"))
NILE = sm.datasets.nile.load_pandas().data
MONTHS = pd.period_range("2010-01", periods=120, freq="M")


def waves(seed=0):
    t = np.arange(120)
    return pd.Series(np.random.default_rng(seed).normal(5 * np.sin(np.pi * t / 6) + t / 20), MONTHS)


def test_london_does_not_hang_on_its_last_month(data_dir):
    days = pd.read_csv(data_dir / "london.csv", parse_dates=["date"], index_col="date")
    months = days.death.resample("MS").mean()
    whole, less = (
        isotonic_trend(y, increasing="auto", season="auto") for y in (months, months[:-1])
    )
    ratios = [each.change().estimate["ratio"] for each in (whole, less)]
    assert 0.86 < ratios[0] < 0.94
    assert abs(ratios[0] - ratios[1]) < 0.025
    assert " fell " in whole.headline
    assert "step" not in whole.headline
    with pytest.warns(DistregWarning, match="increasing=False"):
        assert " fell " in isotonic_trend(months, season="year").headline


def test_the_seat_belt_law_is_an_event(data_dir):
    data = pd.read_csv(data_dir / "seatbelts.csv")
    trend = isotonic_trend(data, "drivers", "month", distreg.Poisson(), "auto", season="auto")
    assert "February 1983" in trend.headline.partition("sudden")[2]


def test_only_a_sudden_step_is_an_event():
    assert isotonic_trend(NILE, "volume", "year", increasing=False).headline.endswith(
        "step in 1899."
    )
    t, rng = np.linspace(0, 1, 200), np.random.default_rng(0)
    for noise in (0.01, 0.3):
        for curve in (t, np.tanh(10 * t - 5), np.exp(4 * t) / 20):
            trend = isotonic_trend(pd.Series(rng.normal(curve, noise)), jumps="bic")
            assert " rose " in trend.headline
            assert "step" not in trend.headline


def test_a_rate_is_quoted_in_the_users_words():
    data = pd.DataFrame({"date": MONTHS, "people": 2e6})
    data["count"] = np.random.default_rng(0).poisson(np.linspace(600, 300, 120))
    options = {"family": distreg.Poisson(), "increasing": False, "exposure": "people"}
    trend = isotonic_trend(data, "count", "date", **options, label="cases", per=100_000)
    start, end = data["count"][:12].mean() / 20, data["count"][-12:].mean() / 20
    most, least = 100 * (1 - trend.change().loc["ratio", ["lower", "upper"]])
    assert trend.headline == (
        f"The rate of cases per 100,000 fell from an average of {start:.1f} in 2010 to {end:.1f} "
        f"in 2019, by {100 * (1 - end / start):.0f}% (95% interval {least:.0f}% to {most:.0f}%)."
    )
    plain = isotonic_trend(data, "count", "date", **options).headline
    assert f"count per 100,000 people fell from an average of {start:.1f}" in plain


@pytest.mark.parametrize("start", [100, -100])
def test_the_limits_of_a_narrow_interval_do_not_round_alike(start):
    y = np.random.default_rng(0).normal(start + 16.0 * (np.arange(120) >= 60), 0.01)
    headline = isotonic_trend(pd.Series(y, MONTHS)).headline
    lower, upper = re.search(r"interval ([\d.]+)%? to ([\d.]+)", headline).groups()
    assert 15.9 < float(lower) < float(upper) < 16.1


def test_repeated_times_say_what_a_value_is_the_mean_of():
    data = {"date": MONTHS.repeat(2), "y": np.random.default_rng(0).normal(np.arange(240) + 99.0)}
    assert "as the mean of 2 rows for each date" in isotonic_trend(data, "y", "date").headline


@pytest.mark.parametrize(
    ("times", "one", "run"),
    [
        (MONTHS, "March 2010", "in January \N{EN DASH} March 2010"),
        (
            pd.date_range("2010", periods=9, freq="ME"),
            "March 2010",
            "in January \N{EN DASH} March 2010",
        ),
        (
            pd.date_range("2019-07", periods=9, freq="QS"),
            "2020 Q1",
            "in 2019 Q3 \N{EN DASH} 2020 Q1",
        ),
        (pd.date_range("2010", periods=9, freq="YE"), "2012", "in 2010\N{EN DASH}2012"),
        (
            pd.date_range("2010", periods=9),
            "3 January 2010",
            "over 1 January \N{EN DASH} 3 January 2010",
        ),
        (
            pd.date_range("2010", periods=9, freq="h", tz="Asia/Tokyo"),
            "1 January 2010 02:00",
            "over 1 ",
        ),
        (pd.Index([1990.0, 1991, 1992, 1993]), "1992", "in 1990\N{EN DASH}1992"),
        (pd.Index([0.5, 1, 1.25, 9]), "1.25", "at times 0.5\N{EN DASH}1.25"),
    ],
)
def test_periods_are_written_as_people_do(times, one, run):
    assert Periods(times).name(2) == one
    assert Periods(times).when(0, 2).startswith(run)


def test_the_change_with_known_noise_is_the_textbook_interval():
    y = pd.Series(np.random.default_rng(1).normal(np.linspace(10, 14, 100), 2))
    table = isotonic_trend(y, scale=4, autocorrelation=0).change(window=0.2, alpha=0.1)
    start, end, reach = y[:20].mean(), y[-20:].mean(), stats.norm.ppf(0.95) * 2 / np.sqrt(20)
    assert_allclose(table.loc["start"], start + np.array([0, -reach, reach]))
    assert_allclose(
        table.loc["difference"], end - start + np.sqrt(2) * np.array([0, -reach, reach])
    )
    ratios = table.loc["ratio", ["lower", "upper"]]
    # Fieller's limits.
    assert_allclose(np.abs(end - ratios * start), reach * np.sqrt(1 + ratios**2))
    assert isotonic_trend(y - 12).change().loc["ratio"].isna().all()


def test_the_change_of_counts_is_near_the_exact_interval():
    y = pd.Series(np.r_[[0, 1, 0, 2], np.full(32, 2), [3, 5, 2, 6]])
    ratio = isotonic_trend(y, family=distreg.Poisson(), scale=1).change().loc["ratio"]
    # Given their total, the counts are binomial: the limits lie between Jeffreys's and the exact.
    limits = [(0.025, 16, 4), (0.025, 16.5, 3.5), (0.975, 16.5, 3.5), (0.975, 17, 3)]
    shares = np.array([stats.beta.ppf(*each) for each in limits])
    odds = shares / (1 - shares)
    assert odds[0] < ratio.lower < odds[1] < ratio.estimate < odds[2] < ratio.upper < odds[3]
    from_zero = isotonic_trend(y * (y.index > 3), family=distreg.Poisson()).change().loc["ratio"]
    assert 1 < from_zero.lower < from_zero.estimate == from_zero.upper == np.inf


def test_the_change_is_adjusted_for_covariates():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"t": range(200), "x": np.r_[rng.normal(size=180), np.full(20, 3.0)]})
    data["x"] += rng.normal(size=200)
    data["y"] = rng.normal(10 + 2 * data.x + data.t / 180, 0.1)
    change = isotonic_trend(data, "y", "t", covariates="x").change().loc["difference"]
    assert 0.8 < change.lower < 1 < change.upper < 1.2


def test_a_series_that_rises_at_every_time_still_has_an_interval():
    means = 100 + 5 * np.arange(60)
    change = isotonic_trend(pd.Series(np.random.default_rng(0).normal(means))).change()
    assert 268 < change.lower["difference"] < 270 < change.upper["difference"] < 272


def test_auto_takes_the_closer_direction_and_pays_for_it():
    chosen, given = (
        isotonic_trend(NILE[20:45], "volume", "year", None, way) for way in ("auto", False)
    )
    assert chosen.increasing is False
    assert_allclose(chosen.trend, given.trend)
    assert_allclose(chosen.trend_test().pvalue, 2 * given.trend_test().pvalue)
    gamma = isotonic_trend(NILE, "volume", "year", distreg.Gamma(), "auto", jumps=1)
    assert (gamma.increasing, gamma.changepoints.time[0]) == (False, 1899)


def test_a_clear_move_the_other_way_is_warned_of(tmp_path):
    with pytest.warns(DistregWarning, match="increasing=False, or increasing='auto'"):
        trend = isotonic_trend(NILE, "volume", "year")
    assert trend.increasing
    assert " fell from " in trend.headline
    trend.report(tmp_path / "trend.html")
    assert "increasing=False" in (tmp_path / "trend.html").read_text("utf-8").partition("<img")[0]


@pytest.mark.parametrize("season", ["auto", "year", 12, ["year"]])
def test_a_rise_under_seasons_is_found(season):
    trend, y = isotonic_trend(waves(), season=season), waves()
    by_hand = isotonic_trend(y.to_frame("y").assign(m=MONTHS.month), "y", covariates="C(m)")
    assert_allclose(trend.trend, by_hand.trend)
    assert trend.trend_test().pvalue < 1e-6
    assert_allclose(
        trend.predict({"time": MONTHS[-12:] + 12}).diff()[1:],
        trend.predict({"time": MONTHS[-12:] + 24}).diff()[1:],
    )
    assert_allclose(trend.predict({"time": MONTHS}), trend.fittedvalues)


@pytest.mark.parametrize(("index", "name"), [(MONTHS, "'year'"), (pd.RangeIndex(120), "12")])
def test_a_cycle_that_is_left_out_is_warned_of(index, name):
    with pytest.warns(DistregWarning, match=f"season={name}"):
        assert "may hide one" in isotonic_trend(waves().set_axis(index)).headline


@pytest.mark.parametrize("written", [False, True])
def test_auto_finds_the_week_and_the_year_of_daily_counts(written, tmp_path):
    days = pd.date_range("2018-01-01", periods=1200)
    eta = (
        3
        + np.cos(days.day_of_year / 58.1) / 3
        - (days.day_of_week == 6) / 2
        + np.arange(1200) / 3e3
    )
    data = pd.DataFrame({"day": days.strftime("%d/%m/%Y") if written else days})
    data["y"] = np.random.default_rng(0).poisson(np.exp(eta))
    trend = isotonic_trend(data, "y", "day", distreg.Poisson(), season="auto")
    assert_allclose(trend.params.filter(like="Sunday"), -0.5, atol=0.06)
    # The first year against the last.
    assert (
        trend.change().lower["ratio"] < np.exp((1200 - 365) / 3e3) < trend.change().upper["ratio"]
    )
    assert_allclose(trend.predict(data[:3]), trend.fittedvalues[:3])
    trend.report(tmp_path / "trend.html")
    assert ">Sunday<" in (tmp_path / "trend.html").read_text("utf-8")


def test_zeros_and_then_a_three():
    trend = isotonic_trend(pd.Series([0.0] * 29 + [3]))
    assert trend.trend_test().pvalue == pytest.approx(1 / 30, abs=0.006)
    assert (trend.band().upper - trend.band().lower > 0.4).all()


def test_a_skewed_series_gets_its_permutation_pvalue():
    y = np.array([0.1, 0.3, 0.0, 0.2, 0.4, 0.5, 30])

    def gain(values):
        return np.var(isotonic_regression(values).x)

    exact = np.mean([gain(np.array(order)) >= gain(y) - 1e-12 for order in permutations(y)])
    assert isotonic_trend(pd.Series(y)).trend_test().pvalue == pytest.approx(exact, abs=0.008)


@pytest.mark.parametrize("kind", ["autocorrelated", "80% zeros", "very skewed"])
def test_awkward_flat_series_are_seldom_rejected(kind):
    assert SIMULATION["flat_size"](kind, 24, True, 200) <= 0.085


@pytest.mark.parametrize(("kind", "shape"), [("Gaussian", "flat"), ("Poisson", "two steps")])
def test_the_change_the_whole_band_and_a_drifting_slope_cover(kind, shape):
    assert SIMULATION["intervals"](kind, shape, 60, 20)[[0, 2, 4]].min() >= 0.85


@pytest.mark.parametrize("increasing", [True, False])
def test_a_drifting_slope_has_bounds_that_agree_with_its_pvalues(increasing):
    rng, t = np.random.default_rng(3), np.arange(150)
    data = pd.DataFrame({"t": t, "x": rng.normal(t / 25, 0.5), "z": rng.normal(size=150)})
    data["y"] = rng.normal(data.x + data.z + (t > 70) * (2 * increasing - 1))
    with pytest.warns(distreg.IdentificationWarning, match="Drift: 'x' and"):
        trend = isotonic_trend(data, "y", "t", increasing=increasing, covariates="x + z")
    (lower, upper), (low, high) = trend.conf_int().loc[["x", "z"]].to_numpy()
    assert 0 < lower < 1 < upper < 2
    assert_allclose(high - low, 2 * stats.norm.ppf(0.975) * trend.bse["z"])
    assert trend.conf_int(trend.pvalues["x"]).loc["x", 0] == pytest.approx(0, abs=1e-6)
    wald = trend.t_test("x = 0").conf_int()[0]
    assert wald[0] <= lower + 1e-4 and upper - 1e-4 <= wald[1]


@pytest.mark.parametrize("n_times", [50, 1024, 1025])
def test_the_whole_band_is_monotone_and_holds_the_fit(n_times):
    means = np.linspace(9, 2, n_times)
    y = pd.Series(np.random.default_rng(4).poisson(means))
    trend = isotonic_trend(y, family=distreg.Poisson(), increasing=False)
    band, narrow = trend.band(simultaneous=True), trend.band(0.5, simultaneous=True)
    assert (band.diff().fillna(0) <= 0).all().all()
    assert np.all((band.lower <= narrow.lower) & (narrow.upper <= band.upper))
    for curve in (means, trend.trend):
        assert np.all((band.lower <= curve) & (curve <= band.upper))


def test_a_smooth_trend_is_the_monotone_smooth():
    y = pd.Series(np.random.default_rng(5).normal(np.tanh(np.linspace(-3, 3, 150)), 0.3))
    trend = isotonic_trend(y, smooth=True, scale=0.09, autocorrelation=0)
    model = distreg.glm("y ~ s(t)", {"y": y, "t": y.index}, constraints=distreg.Isotonic("t"))
    expected = model.fit(scale=0.09)
    assert_allclose(trend.trend, expected.fittedvalues, atol=1e-6)
    upper = expected.fittedvalues + 2.11 * expected.get_prediction().se_mean
    assert_allclose(trend.band().upper, upper[::-1].cummin()[::-1], atol=1e-3)
    assert trend.changepoints.empty
    assert trend.headline == isotonic_trend(y, scale=0.09, autocorrelation=0).headline


@pytest.mark.parametrize("smooth", [False, True])
def test_all_of_it_is_saved(smooth, tmp_path):
    data = pd.DataFrame({"date": MONTHS, "y": waves().to_numpy() + 20})
    data["x"] = np.random.default_rng(1).normal(np.arange(120) / 20)
    options = {"increasing": "auto", "season": "auto", "label": "sales", "smooth": smooth}
    with pytest.warns(distreg.IdentificationWarning, match="Drift"):
        trend = isotonic_trend(data, "y", "date", covariates="x", **options)
    trend.save(tmp_path / "trend.distreg")
    loaded = distreg.load(tmp_path / "trend.distreg")
    for copy in (loaded, pickle.loads(pickle.dumps(trend))):
        assert str(copy.summary()) == str(trend.summary())
        assert_frame_equal(copy.change(alpha=0.2), trend.change(alpha=0.2))
        assert_frame_equal(copy.band(simultaneous=True), trend.band(simultaneous=True))
        assert_frame_equal(copy.conf_int(), trend.conf_int())
        assert_allclose(copy.predict(data), trend.fittedvalues)
        copy.report(tmp_path / "trend.html")
    with pytest.raises(DistregError, match="only for window="):
        loaded.change(window=0.3)


def test_a_trend_from_the_first_files_has_a_headline(tmp_path):
    loaded = distreg.load(Path(__file__).parents[1] / "fixtures" / "format1-trend.distreg")
    assert "evidence of a" in loaded.headline
    loaded.report(tmp_path / "trend.html")
    loaded.save(tmp_path / "again.distreg")
    assert distreg.load(tmp_path / "again.distreg").headline == loaded.headline
    with pytest.raises(DistregError, match="Fit it again"):
        loaded.change()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"season": "month"}, "'year', 'week', 'day'"),
        ({"season": 1}, "2 or more"),
        ({"season": "week"}, "needs dates"),
        ({"season": 70}, "two whole cycles"),
        ({"smooth": True, "jumps": 2}, "no jumps"),
        ({"per": 1000}, "needs exposure"),
        ({"per": -1}, "positive"),
        ({"label": 3}, "text"),
        ({"by": "year"}, "leaves no series"),
        ({"by": "place"}, "no column 'place'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(DistregError, match=message):
        isotonic_trend(NILE, "volume", "year", increasing=False, **arguments)
