"""Reading times, and the steps term."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from distreg.design.build import from_formula
from distreg.design.tables.times import format_times, read_times
from distreg.errors import DistregError

DAYS = pd.to_datetime(["2021-10-02", "2019-12-25", "2021-02-13", "2020-01-01"])


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y-%m-%dT%H:%M:%S", "%Y/%m/%d", "%Y%m%d", "%d%m%Y", "%d/%m/%Y", "%m/%d/%Y"),
        *("%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%d%b%Y", " %d/%m/%Y %H:%M"),
        "%m/%d/%Y %I:%M %p",
    ],
)
def test_text_dates_with_one_reading(spelling):
    times = read_times([*DAYS.strftime(spelling), None], "t")[0]
    assert list(times[:-1]) == list(DAYS)
    assert pd.isna(times[-1])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["10", "9", "100"], [10, 9, 100]),
        (["1999", "2001.5"], [1999, 2001.5]),
        (["Feb 2020", "Dec 2019"], pd.to_datetime(["2020-02-01", "2019-12-01"])),
        (["02.2020", "12.2019"], pd.to_datetime(["2020-02-01", "2019-12-01"])),
        (["2020-02", "2019-12"], pd.to_datetime(["2020-02-01", "2019-12-01"])),
        (["Q1 2020", "Q4 2019"], pd.PeriodIndex(["2020Q1", "2019Q4"], freq="Q")),
        (["01/01/2020", "02/02/2020"], pd.to_datetime(["2020-01-01", "2020-02-02"])),
        (["2020-01-01T01:00+01:00"], [pd.Timestamp("2020-01-01", tz="UTC")]),
        ([datetime.date(2020, 5, 1)], [pd.Timestamp("2020-05-01")]),
        (pd.Categorical(["13/01/2020"]), [pd.Timestamp("2020-01-13")]),
    ],
)
def test_other_kinds_of_time(values, expected):
    assert list(read_times(values, "t")[0]) == list(expected)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2020", "03/04/2020"], "day and month could be swapped.*'01/02/2020'"),
        (["13/01/2020", "01/13/2020"], "no one spelling"),
        (["2020-01-01", "soon"], "'when'.*'soon'"),
        (["2020-01-01", "today"], "'today'"),
        (["Jan", "Feb"], "'Jan'"),
        (["1/13/65", "1/13/75"], "century"),
        (["2020-01-01 00:00", "2020-01-01 00:00Z"], "no one spelling"),
    ],
)
def test_unreadable_times(values, message):
    with pytest.raises(DistregError, match=message):
        read_times(values, "when")


def test_zoned_times_are_written_as_pandas_writes_them():
    for freq in ("h", "D"):
        times = pd.date_range("2021-11-06", periods=40, freq=freq, tz="America/St_Johns")
        assert format_times(times) == [str(time) for time in times]


HOURS = pd.date_range("2021-10-30 23:00", periods=7, freq="h", tz="Europe/Paris")


@pytest.mark.parametrize(
    "line",
    [
        pd.Index([-3, 0, 1, 2, 10, 11, 100]),
        pd.Index(np.arange(7) / 3),
        HOURS,
        HOURS.tz_convert(None),
        pd.period_range("2020-11", periods=7, freq="M"),
        pd.timedelta_range(0, periods=7, freq="s"),
        pd.to_datetime([-1, 0, 1, 31, 32, 43, 60], unit="D", origin="2020").strftime("%d/%m/%Y"),
    ],
)
def test_steps_carry_the_last_level_forward(line):
    built = from_formula("y ~ 0 + steps(t)", {"y": np.ones(4), "t": line[[5, 1, 3, 1]]})
    assert built.layout.terms[0].kind == "steps"
    assert_array_equal(built.rows.design.toarray(), np.eye(3)[[2, 0, 1, 0]])
    assert_array_equal(
        built.encoder.encode({"t": line}).design.toarray(), np.eye(3)[[0, 0, 0, 1, 1, 2, 2]]
    )
    # One date alone may be ambiguous; it is read as the fitted ones were.
    assert_array_equal(built.encoder.encode({"t": line[[3]]}).design.toarray(), [[0, 1, 0]])


def test_steps_beside_an_intercept_from_the_index():
    data = pd.DataFrame({"y": np.ones(4)}, index=DAYS.rename("day"))
    built = from_formula("y ~ steps(day)", data)
    assert list(built.layout.names[:2]) == ["Intercept", "steps(day)[T.2020-01-01]"]
    effects = built.layout.terms[1].effects
    assert_array_equal(effects.matrix.toarray(), np.eye(4)[:, 1:])
    assert_array_equal(effects.positions, [0, 7, 416, 647])
    new = built.encoder.encode({"day": ["2020-06-01", None]})
    assert_array_equal(new.design.toarray()[0], [1, 1, 0, 0])
    assert_array_equal(new.complete, [True, False])


@pytest.mark.parametrize("new", [[2020], DAYS.tz_localize("UTC")])
def test_steps_refuse_times_of_another_kind(new):
    encoder = from_formula("y ~ steps(t)", {"y": np.ones(4), "t": DAYS}).encoder
    with pytest.raises(DistregError, match="fitted to dates without a time zone"):
        encoder.encode({"t": new})
