"""Joinpoints of series as they really come: smooth, from zeros, unfinished, or with gaps."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import distreg
from distreg import DistregError, DistregWarning, joinpoint_trend
from distreg.report.trend.subject import percents

QUARTERS = pd.period_range("1983Q1", periods=32, freq="Q")


def wavy(seed):
    years = np.arange(1960, 2012)
    wander = np.cumsum(np.random.default_rng(seed).normal(0, 0.004, 52))
    return pd.Series(
        np.exp(-0.02 * (years - 1960) + 0.15 * np.sin((years - 1930) ** 2 / 450) + wander), years
    )


def unfinished():
    counts = np.random.default_rng(0).poisson(np.geomspace(150, 320, 32))
    return pd.DataFrame({"q": QUARTERS, "n": np.r_[counts[:-1], 120]})


@pytest.mark.filterwarnings("ignore:The segments do not describe")
@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_series_keeps_its_joins(seed):
    trend = joinpoint_trend(series := wavy(seed))
    assert len(trend.joinpoints) >= 4
    for first in range(1960, 2005, 4):
        by_hand = 100 * ((series[first + 6] / series[first]) ** (1 / 6) - 1)
        change = trend.average_change(first, first + 6)
        assert change.lower < change.estimate < change.upper
        assert change.estimate == pytest.approx(by_hand, abs=1.2)


def test_years_that_the_segments_miss_are_named_and_told_the_right_way():
    t = np.arange(40)
    logs = np.interp(t, [0, 20, 35, 39], [0, -1, -0.9, -1.1])
    series = pd.Series(np.exp(logs + np.random.default_rng(0).normal(0, 0.004, 40)), 1970 + t)
    with pytest.MonkeyPatch.context() as patch:
        # The fit is held to one join, and the draws are not.
        patch.setattr(
            "distreg.trend.joinpoints.choice.Choice.with_dependence",
            lambda self, _: type(self)(self.lines, self.fits, 1),
        )
        with pytest.warns(DistregWarning, match="do not describe .* to 2009"):
            trend = joinpoint_trend(series)
    with pytest.warns(DistregWarning, match="do not describe 2005 to 2009"):
        change = trend.average_change(2005, 2009)
    assert change.lower < 100 * np.expm1(-0.05) < change.upper < 0
    assert change.lower < change.estimate < change.upper
    assert "do not describe" in str(trend.summary())


@pytest.mark.parametrize("seed", range(4))
def test_a_rise_from_zeros_is_clear_and_its_band_stays_near_them(seed):
    logs = np.interp(range(30), [0, 10, 18, 29], [-3.5, 2.7, 4.3, 4.5])
    counts = np.r_[seed % 2, np.random.default_rng(seed).poisson(np.exp(logs))[1:]]
    trend = joinpoint_trend(pd.Series(counts))
    change = trend.average_change()
    assert 5 < change.lower < change.estimate < change.upper
    assert trend.band().upper[:4].max() < 10


def test_an_unfinished_last_quarter_is_named_and_makes_no_join(tmp_path):
    data = unfinished()
    trend, rest = (joinpoint_trend(each, "n", "q") for each in (data, data[:-1]))
    pd.testing.assert_frame_equal(trend.segments, rest.segments)
    assert trend.headline.startswith(rest.headline)
    assert "leaves out the last quarter, 1990 Q4, which at 120" in trend.headline
    assert trend.outliers.time.tolist() == [QUARTERS[-1]]
    assert trend.average_change("1987", "1990").equals(rest.average_change("1987Q1", "1990Q3"))
    with pytest.raises(DistregError, match="keep_outliers=True"):
        trend.average_change(end="1990Q4")
    marks = {line.get_label(): line.get_ydata() for line in trend.plot().axes[0].lines}
    plt.close("all")
    assert list(marks["left out of the fit"]) == [120]
    trend.save(tmp_path / "trend")
    assert str(distreg.load(tmp_path / "trend").summary()) == str(trend.summary())
    groups = joinpoint_trend(data.assign(place="here"), "n", "q", by="place")
    assert "1990 Q4" in groups.table.note["here"]


@pytest.mark.filterwarnings("ignore:The segments do not describe")
def test_an_outlier_is_kept_on_request_and_with_a_given_number_of_joins():
    data = unfinished()
    kept = joinpoint_trend(data, "n", "q", keep_outliers=True)
    assert kept.outliers.empty
    assert len(kept.trend) == 32
    given = joinpoint_trend(data, "n", "q", joinpoints=0)
    glm = sm.GLM(data.n, sm.add_constant(np.arange(32)), sm.families.Poisson()).fit()
    np.testing.assert_allclose(given.trend, glm.mu, rtol=1e-6)
    assert "includes the last quarter, 1990 Q4" in given.headline


@pytest.mark.parametrize("kind", ["rates", "errors", "seasons"])
def test_a_wild_time_in_the_middle(kind):
    months, t = pd.period_range("2000", periods=72, freq="M"), np.arange(72)
    logs = 0.01 * t + 0.5 * np.cos(t * np.pi / 6) * (kind == "seasons") - 9
    rates = np.exp(logs + np.random.default_rng(0).normal(0, 0.03, 72) + (t == 40))
    options = {"errors": {"se": 0.03 * rates}, "seasons": {"season": "year"}}.get(kind, {})
    trend = joinpoint_trend({"m": months, "y": rates}, "y", "m", max_joinpoints=2, **options)
    assert trend.outliers.time.tolist() == [months[40]]
    assert trend.segments.apc.tolist() == pytest.approx([100 * np.expm1(0.12)], abs=0.5)


@pytest.mark.parametrize("exposure", [None, "people"])
@pytest.mark.parametrize("how", ["absent", "missing"])
def test_a_stratum_that_goes_is_warned_of(how, exposure, tmp_path):
    data = pd.DataFrame({"q": QUARTERS.repeat(3), "mean": [90, 30, 10] * 32, "people": 1e3})
    data["n"] = np.random.default_rng(0).poisson(data["mean"])
    gone = (data["mean"] == 90) & (data.q >= "1990Q1")
    data = data[~gone] if how == "absent" else data.assign(n=data.n.mask(gone))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trend = joinpoint_trend(data, "n", "q", exposure=exposure, max_joinpoints=1)
    said = "from 2 to 3 complete rows; their number first changes at 1990 Q1"
    assert said in str(caught[0].message)
    trend.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.index(said) < page.index("<h2>Segments")


def test_uneven_rows_of_one_rate_need_no_warning():
    rng = np.random.default_rng(0)
    data = {"t": rng.integers(0, 12, 300), "n": rng.poisson(4, 300), "years": np.ones(300)}
    assert "stratum" not in str(joinpoint_trend(data, "n", "t", exposure="years").summary())


def test_a_steep_fall_is_told_as_far_as_it_is_clear():
    logs, errors = np.interp(range(24), [0, 15, 23], [0, 0.8, 0.1]), np.repeat([0.1, 3], [21, 3])
    rates = np.exp(logs + errors * np.random.default_rng(1).normal(size=24))
    data = {"t": np.arange(1990, 2014), "y": rates, "se": errors * rates}
    trend = joinpoint_trend(data, "y", "t", se="se", keep_outliers=True)
    clear = trend.average_change(2005, 2010)
    assert clear.upper < 0 < trend.average_change(2005, 2013).upper
    assert f"fell by an average of {-clear.estimate:.1f}% a year" in trend.headline
    assert "to 2010, though it is not clear that it was still doing so up to 2013" in trend.headline


def test_rates_of_a_standardised_trend_and_whole_number_rates():
    data = pd.DataFrame({"t": np.arange(8).repeat(2), "age": ["a", "b"] * 8, "n": [10, 60] * 8})
    options = {"exposure": np.tile([1e3, 2e3], 8), "standard": {"a": 3, "b": 1}}
    trend = joinpoint_trend(data, "n", "t", standardize="age", **options)
    np.testing.assert_allclose(trend.rates.standardized, 0.75 * 0.01 + 0.25 * 0.03)
    with pytest.raises(DistregError, match="Only a standardised"):
        _ = joinpoint_trend(data, "n", "t").rates
    with pytest.raises(DistregError, match=r"family=distreg.Gaussian\(\)"):
        joinpoint_trend(data[::2], "n", "t", per=1000)
    rates = joinpoint_trend(data[::2], "n", "t", distreg.Gaussian(), per=1000)
    assert "per 1,000" in rates.headline


def test_no_limit_is_rounded_to_zero():
    assert percents(np.array([1.007, 1.00002, 1.015]), signed=False) == ["0.7%", "0.002%", "1.5%"]
    assert percents(np.array([0.993, 0.985, 1 - 4e-8]))[2] == "-0.000004%"
