"""Adjusted levels, named periods, differences, and cycles that overlap."""

import datetime

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import distreg
from distreg import DistregError, Poisson, isotonic_trend

MONTHS = pd.period_range("1980-01", "1985-12", freq="M")
Y = np.arange(72) / 10 + np.random.default_rng(0).normal(size=72) + 20


def over(times, **options):
    return isotonic_trend({"t": times, "y": Y}, "y", "t", season=False, **options)


def test_whole_years_have_their_own_averages():
    winter = np.exp(0.6 * np.cos(MONTHS.month * np.pi / 6))
    y = pd.Series(np.random.default_rng(0).poisson(np.linspace(2200, 1800, 72) * winter), MONTHS)
    trend = isotonic_trend(y, family=Poisson(), increasing=False, season="year")
    assert_allclose(trend.change().estimate[:2], [y[:12].mean(), y[-12:].mean()])
    assert "seasonally adjusted" in trend.headline
    assert f"{y[:12].mean():,.0f} in 1980 to {y[-12:].mean():,.0f} in 1985" in trend.headline
    assert_allclose(trend.change(0.5).estimate["start"], y[:36].mean())


def test_levels_are_averaged_over_the_rows(tmp_path):
    year, old = np.indices((20, 2)).reshape(2, -1)
    people = np.where(old, 1e5 + 5e3 * year, 9e5)
    deaths = people * np.where(old, 1e-2, 1e-4) * 0.98**year
    data = pd.DataFrame({"year": year, "age": old, "people": people, "deaths": deaths})
    options = {"covariates": "C(age)", "exposure": "people", "per": 1e5}
    trend = isotonic_trend(data, "deaths", "year", Poisson(), False, **options)
    margin = np.average(np.where(old, 1e-2, 1e-4), weights=people)
    assert_allclose(trend.change(start=0, end=19).estimate[:2], margin * 0.98 ** np.r_[0, 19])
    assert_allclose(trend.trend[0], 1e-3)
    start = f"{1e5 * trend.change().estimate['start']:.1f}"
    assert f"(adjusted for age) fell from an average of {start}" in trend.headline
    trend.save(tmp_path / "trend")
    assert_allclose(distreg.load(tmp_path / "trend").change(), trend.change())
    # Each group is averaged over its own rows.
    both = pd.concat([data.assign(area="a"), data.assign(area="b", deaths=deaths * (1 + 3 * old))])
    groups = isotonic_trend(both, "deaths", "year", Poisson(), False, by="area", **options)
    assert_allclose(groups.table.start["a"], trend.change().estimate["start"])
    groups.report(tmp_path / "groups.html")
    assert trend.headline in (tmp_path / "groups.html").read_text("utf-8")


def test_a_difference_has_no_percent(tmp_path):
    trend = over(MONTHS, relative=False)
    assert f"by {trend.change().estimate['difference']:.2f} (95% interval" in trend.headline
    data = {"t": np.tile(np.arange(36), 2), "y": Y, "g": np.arange(72) // 36}
    groups = isotonic_trend(data, "y", "t", relative=False, by="g")
    assert "difference" in repr(groups)
    for each in (trend, groups):
        each.report(tmp_path / "page.html")
        text = (tmp_path / "page.html").read_text("utf-8").partition("</style>")[2]
        assert "%" not in text.replace("95%", "") and ">ratio<" not in text


@pytest.mark.parametrize(
    ("times", "start", "end"),
    [
        (MONTHS, "1980", ("1983-02", "1985")),
        (MONTHS, 1980, [pd.Period("1983-02"), pd.Period("1990")]),
        (MONTHS.to_timestamp(), ("1980Q1", "1980Q4"), ("Feb 1983", pd.Timestamp("1985-12-01"))),
        (MONTHS.to_timestamp(how="end"), 1980, ("1983-02", datetime.date(1985, 12, 31))),
        (MONTHS.to_timestamp().tz_localize("Asia/Tokyo"), "1980", ("1983-02-01", "31/12/1985")),
        (MONTHS.strftime("%b %Y"), np.datetime64("1980"), ("1983-02", 1985)),
        (1980 + np.arange(72) / 12, "1980", (1983.05, "1985")),
        (np.arange(1900, 1972), (1900, 1911), ("1937", 1971.0)),
        (pd.period_range("1900", periods=72, freq="Y-JUN"), (1900, 1911), ("1937", "1971")),
        (pd.to_timedelta(np.arange(72), "D"), ("0D", "11D"), (pd.Timedelta(days=37), "71D")),
    ],
)
def test_named_periods(times, start, end):
    table = over(times, scale=1.0, autocorrelation=0).change(start=start, end=end)
    assert_allclose(table.estimate[:2], [Y[:12].mean(), Y[37:].mean()])
    reach = 1.959964 * np.sqrt(1 / 12 + 1 / 35) * np.r_[0, -1, 1]
    assert_allclose(table.loc["difference"], Y[37:].mean() - Y[:12].mean() + reach, rtol=1e-6)


def test_one_period_keeps_the_other_window():
    trend = over(MONTHS)
    assert_allclose(trend.change(start="1982-03").estimate[:2], [Y[26], Y[-7:].mean()])
    assert_allclose(trend.change(0.25, end="1984").estimate[:2], [Y[:18].mean(), Y[48:60].mean()])


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ({"start": "1970"}, "holds no time"),
        ({"start": ("1982", "1981")}, "ends before it begins"),
        ({"start": ("1980", "1983"), "end": ("1983", "1985")}, "overlaps"),
        ({"end": "1980"}, "overlaps"),
        ({"start": ("1984", "1985"), "end": "1981"}, r"start \(1984.1985\) comes after"),
        ({"start": ("1980", "1981", "1982")}, "one time or a pair"),
        ({"start": "spring"}, "cannot be read"),
        ({"start": (0, 11)}, "cannot be read"),
        ({"start": ("1980", None)}, "cannot be read"),
        ({"start": "01/02/1981"}, "unclear"),
        ({"start": "1980", "end": "1985", "window": 0.2}, "no use for window"),
        ({"window": (1980, 1981)}, "pass start="),
    ],
)
def test_bad_periods(periods, message):
    with pytest.raises(DistregError, match=message):
        over(MONTHS).change(**periods)


def test_a_loaded_trend_has_no_other_periods(tmp_path):
    over(MONTHS).save(tmp_path / "trend")
    with pytest.raises(DistregError, match="holds no data"):
        distreg.load(tmp_path / "trend").change(start="1981")


def test_chosen_cycles_can_be_told_apart():
    spots = sm.datasets.sunspots.load_pandas().data.astype({"YEAR": int}).query("YEAR <= 1988")
    trend = isotonic_trend(spots, "SUNACTIVITY", "YEAR", increasing="auto", season="auto")
    assert np.isfinite(trend.bse.filter(like="seasons")).all()


@pytest.mark.parametrize(
    ("season", "n_columns"), [([4, 12], 11), ([12, "year"], 11), ([10, 12], 19)]
)
def test_cycles_that_overlap_span_what_their_levels_do(season, n_columns):
    times = np.arange(72) if 10 in season else MONTHS
    trend = isotonic_trend({"t": times, "y": Y}, "y", "t", season=season, jumps=0)
    levels = [np.eye(n)[np.arange(72) % n] for n in season if n != "year"]
    assert len(trend.params.filter(like="seasons")) == n_columns
    fitted = np.hstack(levels) @ np.linalg.lstsq(np.hstack(levels), Y, None)[0]
    assert_allclose(trend.fittedvalues, fitted)
