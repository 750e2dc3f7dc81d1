"""Joinpoint trends as a user meets them: intervals, words, files and bad input."""

import pickle
import re
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import distreg
from distreg import DistregError, joinpoint_trend
from distreg.trend.joinpoints import hinges

YEARS = np.arange(1990, 2020)
LOGS = np.interp(YEARS, [1990, 2005, 2019], [0, 0.45, -0.25])


@pytest.fixture(scope="module")
def data():
    cases = np.random.default_rng(0).poisson(400 * np.exp(LOGS))
    columns = {"cases": cases, "people": 1e6, "rate": cases / 10, "se": np.sqrt(cases) / 10}
    return pd.DataFrame({"year": YEARS} | columns)


@pytest.fixture(scope="module")
def trend(data):
    return joinpoint_trend(data, "cases", "year", exposure="people", label="<b>cases", per=100_000)


def test_a_straight_line_has_the_interval_of_least_squares(data):
    line = joinpoint_trend(data, "rate", "year", se="se", joinpoints=0, autocorrelation=0)
    wls = sm.WLS(np.log(data.rate), sm.add_constant(data.year), data.cases).fit()
    expected = 100 * np.expm1([wls.params.year, *wls.conf_int().loc["year"]])
    np.testing.assert_allclose(line.segments.iloc[0, 2:].astype(float), expected, rtol=1e-6)
    np.testing.assert_allclose(line.average_change(), expected, rtol=1e-6)
    np.testing.assert_allclose(np.log(line.band()), wls.get_prediction().conf_int(), rtol=1e-6)
    assert line.joinpoints.columns.tolist() == ["time", "earliest", "latest"]
    assert line.joinpoints.empty


def test_the_draws_give_the_mixture_over_all_lines(monkeypatch):
    monkeypatch.setattr(hinges, "_CHAINS", 3000)
    x = np.arange(16.0)
    y = 0.02 * np.maximum(x - 10, 0) + np.random.default_rng(1).normal(0, 0.04, 16)
    parts = []
    for joins in (s for k in range(3) for s in combinations(range(2, 14), k)):
        if all(np.diff(joins) >= 3):
            columns = np.column_stack([x**0, x, *(np.maximum(x - at, 0) for at in joins)])
            ols = sm.OLS(y, columns).fit()
            last = ols.t_test(columns[-1] - columns[-2])
            spread = last.sd.item() * stats.t.ppf(0.975, ols.df_resid) / stats.norm.ppf(0.975)
            odds = [hinges._ODDS / 12 * min(at / 4, (15 - at) / 4, 1) ** 3 for at in joins]
            parts.append([ols.ssr**-7 * np.prod(odds), *last.effect, spread])
    shares, means, spreads = np.transpose(parts)
    expected = [
        optimize.brentq(
            lambda at, p=p: np.average(stats.norm.cdf(at, means, spreads), weights=shares) - p,
            -1,
            1,
        )
        for p in (0.025, 0.975)
    ]
    trend = joinpoint_trend({"t": x, "y": np.exp(y)}, "y", "t", autocorrelation=0)
    found = np.log1p(trend.average_change(14, 15).iloc[1:] / 100)
    np.testing.assert_allclose(found, expected, atol=0.025 * np.ptp(expected))


def test_a_weak_join_is_covered_where_taking_the_fit_as_known_fails():
    x, covered = np.arange(20.0), []
    for seed in range(40):
        y = 0.012 * np.maximum(x - 12, 0) + np.random.default_rng(seed).normal(0, 0.03, 20)
        trend = joinpoint_trend({"t": x, "y": np.exp(y)}, "y", "t")
        bends = [np.maximum(x - at, 0) for at in trend.joinpoints.time]
        columns = np.column_stack([x**0, x, *bends])
        naive = sm.OLS(y, columns).fit().t_test(columns[-1] - columns[-2]).conf_int()[0]
        ours = np.log1p(trend.segments[["lower", "upper"]].to_numpy()[-1] / 100)
        covered.append([low <= 0.012 <= high for low, high in (ours, naive)])
    ours, naive = np.sum(covered, axis=0)
    assert ours >= 35 > 30 >= naive


def test_the_average_is_the_change_between_the_ends(trend):
    level = trend.trend
    for first, last in ((1990, 2019), (2000, 2010)):
        change = trend.average_change(first, last)
        assert change.estimate == pytest.approx(
            100 * ((level[last] / level[first]) ** (1 / (last - first)) - 1)
        )
        assert change.lower < change.estimate < change.upper
    assert trend.average_change(alpha=0.5).upper < trend.average_change().upper
    with pytest.raises(DistregError, match="must come before"):
        trend.average_change(2010, 2000)
    with pytest.raises(DistregError, match="holds no time"):
        trend.average_change(1980)


@pytest.mark.parametrize(
    ("times", "per_year", "unit"),
    [
        (YEARS, 1, "a year"),
        (pd.period_range("1990", periods=30, freq="Y"), 1, "a year"),
        ([f"{year}-07-01" for year in YEARS], 1, "a year"),
        (pd.date_range("1990", periods=30, freq="QE"), 4, "a year"),
        (pd.period_range("1990", periods=30, freq="M"), 12, "a year"),
        (1990 + np.arange(30) / 12, 12, "a year"),
        (pd.date_range("1990", periods=30, freq="W", tz="Europe/Paris"), 365.25 / 7, "a week"),
        (np.arange(30), 1, "per unit of time"),
    ],
)
def test_changes_are_annual(times, per_year, unit, tmp_path):
    trend = joinpoint_trend(pd.Series(np.exp(LOGS), times))
    slopes = np.log1p(trend.segments.apc / 100)
    np.testing.assert_allclose(slopes, per_year * np.array([0.03, -0.05]), rtol=1e-4)
    assert f"% {unit} " in trend.headline
    trend.save(tmp_path / "trend")
    assert distreg.load(tmp_path / "trend").segments.equals(trend.segments)


def test_a_headline_agrees_with_its_intervals():
    words = {1: "rose", -1: "fell", 0: "showed no clear"}

    def word(limits):
        return words[int(limits.lower > 0) - int(limits.upper < 0)]

    seen = set()
    for seed in range(24):
        rng = np.random.default_rng(seed)
        logs = np.interp(range(20), [0, 7, 13, 19], rng.normal(0, 0.25 * (seed % 4), 4))
        counts = rng.poisson([8, 60, 900][seed % 3] * np.exp(logs + rng.normal(0, 0.1, 20)))
        trend = joinpoint_trend({"year": YEARS[:20], "y": counts}, "y", "year")
        said, rows = re.findall("|".join(words.values()), trend.headline), trend.segments
        means = [trend.average_change(row.start, row.end) for row in rows.itertuples()]
        assert said == [*map(word, means if len(said) > 1 else [trend.average_change()])]
        if len(said) > 1 and said[-1] != word(rows.iloc[-1]):
            assert "not clear that it was still" in trend.headline
        assert all((rows.lower <= rows.apc) & (rows.apc <= rows.upper))
        seen |= {*said}
    assert seen == {*words.values()}


def test_a_short_steep_segment_is_told_in_all():
    rates = 1.5 * 0.5 ** np.interp(range(60), [30, 33], [0, 1])
    data = {"t": pd.period_range("2000", periods=60, freq="M"), "y": rates}
    assert re.search(
        r"fell by 50[.0]*% in all up to October 2002", joinpoint_trend(data, "y", "t").headline
    )


def test_rows_of_one_time_are_added_up_or_standardised(data):
    young = data.assign(age="young", cases=data.cases // 4, people=np.linspace(9e5, 6e5, 30))
    rows = pd.concat([young, data.assign(age="old", people=np.linspace(1e5, 4e5, 30))])
    totals = rows.groupby("year", as_index=False)[["cases", "people"]].sum()
    crude, summed = (joinpoint_trend(d, "cases", "year", exposure="people") for d in (rows, totals))
    pd.testing.assert_frame_equal(crude.segments, summed.segments)
    risk = rows.age.map({"young": 1e-4, "old": 5e-3}) * np.exp(np.tile(LOGS, 2))
    rows["cases"] = (risk * rows.people * 1e4).round()
    options = {"exposure": "people", "standardize": "age", "joinpoints": 1}
    trend = joinpoint_trend(rows, "cases", "year", standard={"young": 3, "old": 1}, **options)
    np.testing.assert_allclose(trend.trend, (0.75 + 0.25 * 50) * np.exp(LOGS), rtol=1e-5)
    assert "age-standardised" in trend.headline
    with pytest.raises(DistregError, match="no weight for 'old'"):
        joinpoint_trend(rows, "cases", "year", standard={"young": 3}, **options)
    with pytest.raises(DistregError, match="no complete row at 1990"):
        joinpoint_trend(rows[1:], "cases", "year", **options)


def test_files_and_pickles_keep_everything(trend, tmp_path):
    trend.save(tmp_path / "trend")
    for other in (distreg.load(tmp_path / "trend"), pickle.loads(pickle.dumps(trend))):
        assert str(other.summary()) == str(trend.summary())
        assert other.band().equals(trend.band())
        assert other.average_change(2001, 2012).equals(trend.average_change(2001, 2012))


def test_the_plot_and_the_page(trend, data, tmp_path):
    dots, line = trend.plot().axes[0].lines[:2]
    plt.close("all")
    np.testing.assert_allclose(dots.get_ydata(), data.rate)
    np.testing.assert_allclose(line.get_ydata(), 1e5 * trend.trend)
    trend.report(tmp_path / "page.html", alpha=0.1)
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;cases per 100,000 rose by" in page
    assert "90% interval" in page
    assert "<b>" not in page


def test_groups(data, tmp_path):
    parts = {"<i>": data, "flipped": data.assign(year=YEARS[::-1]), "short": data[:2]}
    rows = pd.concat([part.assign(place=name) for name, part in parts.items()], ignore_index=True)
    with pytest.warns(distreg.DistregWarning, match="1 group.* could not be fitted"):
        groups = joinpoint_trend(rows, "rate", "year", se=rows.se.to_numpy(), by="place")
    alone = joinpoint_trend(data, "rate", "year", se="se")
    assert groups["<i>"].segments.equals(alone.segments)
    assert groups.table.last_upper["<i>"] == alone.segments.upper.iloc[-1]
    assert "at least 3 times" in groups.table.note["short"]
    groups.save(tmp_path / "groups")
    for other in (distreg.load(tmp_path / "groups"), pickle.loads(pickle.dumps(groups))):
        assert other.table.equals(groups.table)
    assert len(groups.plot().axes) == 2
    plt.close("all")
    groups.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "the rate was falling in 2 of 2 groups" in page
    assert "<i>" not in page


@pytest.mark.parametrize("name", ["effects", "predict", "path", "cross_validate", "bootstrap"])
def test_what_does_not_apply_says_why(trend, name):
    with pytest.raises(DistregError, match=f"has no {name}"):
        getattr(trend, name)()


def test_zero_counts_are_fitted_and_a_run_of_them_is_warned_of():
    counts = np.random.default_rng(0).poisson(1.0, 30)
    trend = joinpoint_trend({"t": YEARS, "y": counts}, "y", "t")
    glm = sm.GLM(counts, sm.add_constant(YEARS), sm.families.Poisson()).fit()
    np.testing.assert_allclose(trend.trend, glm.mu, rtol=1e-5)
    with pytest.warns(distreg.DistregWarning, match="no finite slope"):
        trend = joinpoint_trend({"t": YEARS, "y": (YEARS > 2001) * (20 + counts)}, "y", "t")
    assert trend.average_change().lower > 0
    assert np.isfinite(trend.segments[["apc", "lower", "upper"]]).all(axis=None)


def test_a_tail_of_small_counts_is_not_lost_beneath_large_ones():
    logs = np.interp(range(45), [0, 28, 36, 44], [7, 8, 2.5, 2.5])
    for seed in range(3):
        rng = np.random.default_rng(seed)
        counts = rng.poisson(np.exp(logs + rng.normal(0, 0.35, 45)))
        trend = joinpoint_trend({"t": range(45), "y": counts}, "y", "t", max_joinpoints=3)
        assert abs(np.log(trend.trend) - logs).max() < 1
        assert trend.average_change().upper < 0


def test_short_series_and_missing_rows(data):
    assert "too short" in str(joinpoint_trend(data[:3], "cases", "year").summary())
    assert len(joinpoint_trend(data[:8], "cases", "year", joinpoints=2).joinpoints) == 2
    assert "no room" in str(joinpoint_trend(data[:8], "cases", "year", max_joinpoints=5).summary())
    gaps = data.assign(rate=data.rate.mask(YEARS == 1995), se=data.se.mask(YEARS == 1995))
    trend = joinpoint_trend(gaps, "rate", "year", se="se")
    assert trend.segments.equals(joinpoint_trend(gaps.dropna(), "rate", "year", se="se").segments)
    assert "1 row(s) with a missing value" in str(trend.summary())


@pytest.mark.parametrize(
    ("changed", "options", "message"),
    [
        ({}, {"joinpoints": 10}, "needs at least 32 times.*at most 9"),
        ({}, {"joinpoints": 3, "max_joinpoints": 2}, "above max_joinpoints"),
        ({}, {"joinpoints": 1.5}, "joinpoints must"),
        ({}, {"min_gap": 0}, "min_gap must"),
        ({"rate": 0.0}, {}, "zero or negative at 1993"),
        ({"rate": 0.0}, {"se": "se"}, "zero or negative at 1993"),
        ({"se": np.nan}, {"se": "se"}, "se is missing at 1993"),
        ({"se": 0.0}, {"se": "se"}, "se is zero.* at 1993"),
        ({"year": 1990}, {}, "several rates at 1990"),
        ({}, {"se": "error"}, "no column 'error'"),
        ({}, {"se": "se", "exposure": "people"}, "either rates"),
        ({}, {"se": "se", "family": distreg.Poisson()}, "either rates"),
        ({}, {"family": distreg.Gaussian(), "exposure": "people"}, "is for counts"),
        ({}, {"family": distreg.NegativeBinomial(alpha=1.0)}, "use Poisson"),
        ({}, {"family": distreg.Binomial()}, "trials as exposure"),
        ({}, {"standardize": "people"}, "needs counts"),
        ({}, {"season": "year"}, "needs dates"),
    ],
)
def test_bad_input(data, changed, options, message):
    data = data.copy()
    for name, value in changed.items():
        data.loc[3, name] = value
    with pytest.raises(DistregError, match=message):
        joinpoint_trend(data, "rate", "year", **options)


def test_a_series_of_no_events_or_too_many_times_is_refused():
    with pytest.raises(DistregError, match="Every count is 0"):
        joinpoint_trend(pd.Series(np.zeros(20)))
    with pytest.raises(DistregError, match="by week or by month"):
        joinpoint_trend(pd.Series(np.ones(5001)))
