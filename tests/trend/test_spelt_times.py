"""Times as people spell them give the fit of the dates that they stand for."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distreg
from distreg import DistregError, DistregWarning, Poisson, glm, isotonic_trend, joinpoint_trend
from distreg.design.tables.packed import as_dates, spelling_of
from distreg.design.tables.times import read_times
from distreg.report.trend.periods import Periods

MONTHS = pd.date_range("2012-01-01", periods=60, freq="MS")
QUARTERS = pd.date_range("2012-01-01", periods=32, freq="QS")
WEEKS = pd.date_range("2018-12-31", periods=157, freq="7D")
DAYS = pd.date_range("2019-12-01", periods=100)
HOURS = pd.date_range("2021-10-27", periods=170, freq="h", tz="Europe/Berlin")


def digits(dates, form, kind=int):
    return dates.strftime(form).astype(kind)


def serials(dates):
    return (dates - pd.Timestamp("1899-12-30")).days


def counts(dates, length=365.2425):
    turns = np.asarray((dates - dates[0]).days) / length
    means = np.linspace(200, 300, len(dates)) * np.exp(0.3 * np.cos(2 * np.pi * turns))
    return np.random.default_rng(0).poisson(means)


def fit(times, y, **options):
    return isotonic_trend({"t": times, "y": y}, "y", "t", **options)


SPELT = {
    "YYYYMM": (MONTHS, digits(MONTHS, "%Y%m"), 12),
    "YYYYMM as floats": (MONTHS, digits(MONTHS, "%Y%m", float), "auto"),
    "YYYYMM, few years": (MONTHS[:36], digits(MONTHS[:36], "%Y%m"), "year"),
    "YYYY.MM": (MONTHS, digits(MONTHS, "%Y.%m", float), "year"),
    "2012M01": (MONTHS, MONTHS.strftime("%YM%m"), "year"),
    "rounded": (MONTHS, np.round(MONTHS.year + (MONTHS.month - 0.5) / 12, 2), 12),
    "rounded starts": (MONTHS, np.round(MONTHS.year + (MONTHS.month - 1) / 12, 2), "year"),
    "rounded quarters": (QUARTERS, np.round(np.arange(2012, 2020, 0.25), 1), 4),
    "spreadsheet": (MONTHS, serials(MONTHS), "year"),
    "YYYYQ": (QUARTERS, 10 * QUARTERS.year + QUARTERS.quarter, 4),
    "YYYYWW": (WEEKS.to_period("W"), digits(WEEKS, "%G%V"), "year"),
    "ISO weeks": (WEEKS.to_period("W"), WEEKS.strftime("%G-W%V"), 52),
    "YYYYMMDD": (DAYS, digits(DAYS, "%Y%m%d"), "week"),
    "YYMMDD": (DAYS, digits(DAYS, "%y%m%d"), 7),
}


@pytest.mark.parametrize("kind", SPELT)
def test_a_trend_is_that_of_the_dates(kind, tmp_path):
    dates, spelt, season = SPELT[kind]
    starts = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    y = counts(starts, 7 if season == "week" else 365.2425)
    right, trend = (fit(t, y, family=Poisson(), season=season) for t in (dates, spelt))
    assert trend.headline == right.headline
    assert_allclose(trend.fittedvalues, right.fittedvalues, rtol=1e-6)
    if spelt.dtype.kind in "iuf":
        assert trend.trend.index.tolist() == spelt.tolist()
    first = str(starts[5].year)
    for own, same in [(first, first), ((spelt[1], spelt[6]), (dates[1], dates[6]))]:
        assert_allclose(trend.change(start=own), right.change(start=same), rtol=1e-5)
    trend.save(tmp_path / "trend")
    for each in (trend, distreg.load(tmp_path / "trend")):
        assert each.headline == right.headline
        assert_allclose(each.predict({"t": spelt[[2]]}), right.fittedvalues[2], rtol=1e-6)
        if "rounded" not in kind:
            assert_allclose(each.predict({"t": starts[[2]]}), right.fittedvalues[2], rtol=1e-6)


@pytest.mark.parametrize("kind", ["YYYYMM", "rounded", "spreadsheet", "ISO weeks"])
def test_joinpoints_are_those_of_the_dates(kind):
    dates, spelt, _ = SPELT[kind]
    y = counts(pd.date_range("2012", periods=len(dates)), np.inf)
    right, trend = (
        joinpoint_trend({"t": t, "y": y}, "y", "t", joinpoints=0) for t in (dates, spelt)
    )
    assert trend.headline == right.headline
    assert_allclose(trend.average_change(spelt[9]), right.average_change(dates[9]))


@pytest.mark.parametrize("form", ["%Y%m", "%YM%m", "%d/%m/%Y"])
def test_formulas_remember_the_spelling(form, tmp_path):
    dates = DAYS if "%d" in form else MONTHS
    spelt = digits(dates, form, int if form == "%Y%m" else str)
    y, formula = counts(dates), "y ~ s(clock(t), weight=5) + seasons(t, 'quarter')"
    right, results = (glm(formula, {"t": t, "y": y}).fit() for t in (dates, spelt))
    results.save(tmp_path / "fit")
    for each in (results, distreg.load(tmp_path / "fit")):
        assert_allclose(each.predict({"t": spelt[[2]]}), right.fittedvalues[2])
        pd.testing.assert_frame_equal(each.effects("t"), right.effects("t"))
        assert_allclose(
            *(r.effects("t", at=t[[2, 40]]).estimate for r, t in [(each, spelt), (right, dates)])
        )


def test_a_smooth_trend_and_a_bend_count_months():
    spelt, y = digits(MONTHS, "%Y%m"), counts(MONTHS, np.inf)
    right, trend = (fit(t, y, smooth=True) for t in (MONTHS, spelt))
    assert_allclose(trend.trend, right.trend)
    assert_allclose(trend.predict({"t": [201701]}), right.predict({"t": ["2017-01-01"]}))
    with pytest.raises(DistregError, match="201713"):
        trend.predict({"t": [201713]})
    line = {"t": np.tile(spelt, 2), "y": np.r_[np.arange(60) - 0.1, np.arange(60) + 0.1]}
    concave = glm("y ~ steps(t)", line, constraints=distreg.Concave("t")).fit()
    assert_allclose(concave.fittedvalues[:60], np.arange(60), atol=1e-5)


@pytest.mark.parametrize("term", ["s(clock(t))", "s(clock(t, spelling='YYYYMM'))"])
def test_a_shape_on_a_curve_of_digits(term):
    y = counts(MONTHS, 2000)
    right, results = (
        glm(f"y ~ {term}", {"t": t, "y": y}, constraints=distreg.Convex("t")).fit()
        for t in (MONTHS, digits(MONTHS, "%Y%m"))
    )
    assert_allclose(results.fittedvalues, right.fittedvalues)


def test_partitions_need_the_spelling():
    data = pd.DataFrame({"t": digits(MONTHS, "%Y%m"), "y": counts(MONTHS)})
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    with pytest.warns(DistregWarning, match="spelling='YYYYMM'"):
        glm("y ~ clock(t)", frame)
    slope = np.polyfit((MONTHS - MONTHS[0]).days, data.y, 1)[0]
    assert_allclose(glm("y ~ clock(t, 'YYYYMM')", frame).fit().params.iloc[1], slope)


def test_digits_as_a_quantity_are_warned_of():
    data = {"t": digits(MONTHS, "%Y%m"), "y": counts(MONTHS)}
    for term in ("t", "bs(t, df=4)"):
        with pytest.warns(DistregWarning, match=r"YYYYMM.*clock\(t\)"):
            glm(f"y ~ {term}", data)
    assert glm("y ~ I(t) + seasons(t, 12)", data).fit().df_model == 12


@pytest.mark.parametrize(
    ("values", "first", "name"),
    [
        (["2020-W53", "2021-W01"], "2020-12-28", "week 53 of 2020"),
        (["2020w1", "2020w2"], "2019-12-30", "week 1 of 2020"),
        (["2020-W53-4", "2021-W01-1"], "2020-12-31", "31 December 2020"),
        (["2020-01", "2020-30", "2020-53"], "2019-12-30", "week 1 of 2020"),
        ([201453, 201501], "2014-12-28", "week 53 of 2014"),
        (["2014-W53", "2015-W01"], "2014-12-28", "week 53 of 2014"),
        (["2012 H2", "2013 H1"], "2012-07-01", "2012 H2"),
        (["1999/2000", "2000/2001"], "1999-01-01", "1999/00"),
        ([200001, 200102, 200203], "2000-01-01", "2000/01"),
        (["2000-2004", "2005-2009", "2010-2014"], "2000-01-01", "2000-04"),
        ([2020022823, 2020022900], "2020-02-28 23:00", "28 February 2020 23:00"),
    ],
)
def test_what_times_stand_for(values, first, name):
    times = read_times(values, "t")[0]
    start = as_dates(times)[0]
    assert getattr(start, "start_time", start) == pd.Timestamp(first)
    assert Periods(times).name(0) == name


@pytest.mark.parametrize(
    "numbers",
    [
        np.arange(1990, 2020),
        np.arange(200_001, 200_300),
        np.arange(20_000, 20_100),
        np.arange(43_000, 43_100),
        np.arange(20_000, 20_100) / 10,
        np.arange(1_600_000_000, 1_600_003_600, 60),
        np.random.default_rng(0).uniform(1990, 2020, 50),
    ],
)
def test_other_numbers_stay_numbers(numbers):
    assert spelling_of(pd.Index(numbers)) is None


def test_a_run_of_months_as_digits_is_not_ambiguous():
    months = pd.date_range("2008", periods=24, freq="MS")
    assert list(read_times(months.strftime("%Y%m"), "t")[0]) == list(months)


def test_spreadsheet_days_by_name_or_by_season():
    y = counts(DAYS, 7)
    right = fit(DAYS, y, season="week")
    named = isotonic_trend({"Date": serials(DAYS), "y": y}, "y", "Date", season="auto")
    assert named.headline == right.headline
    assert_allclose(fit(serials(DAYS), y, season="week").fittedvalues, right.fittedvalues)


def test_doubtful_numbers_are_named():
    y = counts(MONTHS, np.inf)
    with pytest.warns(DistregWarning, match="201313 is none"):
        fit([*digits(MONTHS[1:], "%Y%m"), 201313], np.r_[y[1:], y[24]])
    with pytest.warns(DistregWarning, match="read as quarters"):
        fit(100 * QUARTERS.year + QUARTERS.quarter, y[:32])
    with pytest.raises(DistregError, match="2013M13"):
        fit([*MONTHS[1:].strftime("%YM%m"), "2013M13"], y)
    with pytest.raises(DistregError, match="given the year 2014"):
        fit(digits(MONTHS, "%Y%m"), y).predict({"t": [2014]})


@pytest.mark.parametrize("by", [None, "g"])
def test_split_years(by):
    years = [f"{year}-{(year + 1) % 100:02}" for year in range(2000, 2012)]
    y = np.repeat([1.0, 3.0], 6) + np.random.default_rng(0).normal(0, 0.1, 12)
    trend = isotonic_trend({"t": years, "y": y, "g": ["a"] * 12}, "y", "t", by=by)
    trend = trend["a"] if by else trend
    assert "2006/07" in trend.headline
    for year in (5, 6):
        assert_allclose(trend.predict({"t": [years[year]]}), trend.trend.iloc[year])
    assert_allclose(trend.change(start=("2001-02", "2003/04")).estimate["start"], y[1:4].mean())
    assert_allclose(
        glm("y ~ clock(t)", {"t": years, "y": np.arange(12)}).fit().params.iloc[1],
        1 / 365.25,
        rtol=1e-3,
    )


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("convert", [str, lambda time: datetime.fromisoformat(str(time))])
def test_offsets_keep_the_local_clock(convert, by):
    y = 5.0 * (HOURS.hour >= 8) + np.random.default_rng(0).normal(np.linspace(10, 12, 170), 0.3)
    right, spelt = fit(HOURS, y, season="day"), np.array([*map(convert, HOURS)], dtype=object)
    trend = isotonic_trend({"t": spelt, "y": y, "g": ["a"] * 170}, "y", "t", season="day", by=by)
    trend = trend["a"] if by else trend
    assert trend.headline == right.headline
    for new in (spelt[[8]], HOURS[[8]].tz_convert("UTC"), HOURS[[8]].tz_convert("UTC").astype(str)):
        assert_allclose(trend.predict({"t": new}), right.fittedvalues[8])


def test_offsets_of_no_one_zone_are_warned_of():
    text = [f"2021-01-{1 + at // 24:02} {at % 24:02}:00+0{at % 2 * 3}:00" for at in range(120)]
    with pytest.warns(DistregWarning, match="no one time zone"):
        glm("y ~ seasons(t, 'hour')", {"t": text, "y": np.arange(120.0)})


TEN = pd.date_range("2010-01-01", periods=120, freq="MS")
QUICKER = TEN[(TEN.year >= 2018) | (TEN.month % 3 == 1)]


@pytest.mark.parametrize(
    ("dates", "season"),
    [
        (TEN[TEN.month.isin([5, 12])], "year"),
        (TEN[TEN.month.isin([5, 12])], 2),
        (TEN[TEN.month.isin([4, 6])][1:], "year"),
        (TEN[TEN.month.isin([3, 5, 10])], 3),
        (QUICKER, "year"),
        (QUICKER, 4),
        (QUICKER, 12),
        (TEN[(TEN.year < 2012) | (TEN.month % 3 == 1)], "year"),
        (TEN[(TEN.year >= 2016) | (TEN.month == 7)], "year"),
    ],
)
@pytest.mark.parametrize("decimal", [False, True])
def test_uneven_sampling_has_a_level_for_each_month(dates, season, decimal):
    y = np.random.default_rng(0).normal(10 + 3 * np.cos(np.pi * dates.month / 6), 0.1)
    times = np.round(dates.year + (dates.month - 1) / 12, 2) if decimal else dates
    fitted = fit(times, y, season=season, jumps=0, increasing="auto").fittedvalues
    assert_allclose(fitted, pd.Series(y).groupby(dates.month).transform("mean"), rtol=1e-6)


def test_five_working_days_are_a_week():
    days = pd.bdate_range("2021-01-04", periods=80).delete(33)
    y = np.random.default_rng(0).normal(days.day_of_week**2, 0.1)
    fitted = fit(days, y, season=5, jumps=0, increasing="auto").fittedvalues
    assert_allclose(fitted, pd.Series(y).groupby(days.day_of_week).transform("mean"), atol=1e-6)
