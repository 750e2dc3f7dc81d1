"""Find the times that lie in a period which the user names."""

import re
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Mask
from distreg.design.formulas.calendar import local
from distreg.design.tables import packed
from distreg.design.tables.times import format_times, read_period, read_times, undo_rounding
from distreg.errors import DistregError


def read_span(period: Any, times: pd.Index, name: str) -> range:
    """Give the positions of the `times` in a period: one time, or its first and last."""
    listed = isinstance(period, list | tuple | np.ndarray | pd.Index)
    if listed and np.shape(np.asarray(period, dtype=object)) != (2,):
        raise DistregError(f"{name} must be one time or a pair (first, last), not {period!r}.")
    first, last = period if listed else (period, period)
    known = " to ".join(format_times(times[[0, -1]]))
    try:
        (values, low, _), (others, _, high) = (_limits(each, times) for each in (first, last))
        reversed_ = values.dtype == others.dtype and low > high
    except DistregError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise DistregError(
            f"{name}={period!r} cannot be read as times like those of the series, which run from "
            f"{known}. Write it as those are."
        ) from None
    if reversed_:
        raise DistregError(f"{name}={period!r} ends before it begins. Put the earlier time first.")
    inside: Mask = (values >= low) & (others <= high)
    if not inside.any():
        raise DistregError(
            f"{name}={period!r} holds no time of the series, which runs from {known}. Name a "
            "period that has data."
        )
    return range(*(np.flatnonzero(inside)[[0, -1]] + [0, 1]))


def _limits(value: Any, times: pd.Index) -> tuple[pd.Index, Any, Any]:
    """Give the times in a form to compare, and the first and last moment that a value means."""
    if isinstance(value, bool | np.bool_) or np.ndim(value) or pd.isna(value):
        raise ValueError(value)
    if isinstance(times, pd.TimedeltaIndex):
        if not isinstance(value, str | timedelta | np.timedelta64):
            raise TypeError(value)
        return times, pd.Timedelta(value), pd.Timedelta(value)
    if (spelling := packed.spelling_of(times)) is not None:
        return _limits_of_numbered(value, times, spelling)
    return _limits_of(value, times)


def _limits_of_numbered(value: Any, times: pd.Index, spelling: str) -> tuple[pd.Index, Any, Any]:
    """Read a number as the times are written, and all else by the dates that they stand for."""
    dates, text = packed.as_dates(times), str(value).strip()
    if not re.fullmatch(r"\d+(\.\d*)?", text):
        if dates.dtype == "period[Y-DEC]" and re.fullmatch(r"\d{4}\D\d\d(\d\d)?", text):
            value = text[:4]
        return _limits_of(value, dates)
    number = float(text)
    if len(str(int(number))) == len(str(int(times[0]))):
        if spelling in packed.PACKED and number < 1e4 and number % 1 == 0:
            value = str(int(number))
        return _limits_of(value, times)
    # 201503 among days is all of that month.
    digits = str(int(number))
    return _limits_of("-".join(filter(None, (digits[:4], digits[4:6], digits[6:]))), dates)


def _limits_of(value: Any, times: pd.Index) -> tuple[pd.Index, Any, Any]:
    if times.dtype.kind in "iuf":
        named = isinstance(value, str | pd.Period)
        if named and re.fullmatch(r"\d{4}", year := str(value).strip()):
            return times, int(year), np.nextafter(int(year) + 1, 0)
        if isinstance(value, np.datetime64 | np.timedelta64):
            raise TypeError(value)
        moment = undo_rounding(times, pd.Index([float(value)]))[0]
        return times, moment, moment
    if isinstance(value, np.datetime64) or type(value) is date:
        value = str(value)
    elif pd.api.types.is_number(value) and value % 1 == 0 and 1000 <= value <= 9999:
        value = str(int(value))
    if isinstance(value, str):
        value = _dated(value.strip(), times)
    if isinstance(value, pd.Period):
        end = (value + 1).start_time - pd.Timedelta(1, "ns") if value.freq.n > 1 else value.end_time
        # A week belongs to the month or the year of its middle day.
        by_middle = packed.are_weeks(times) and (end - value.start_time).days > 7
        return packed.middles(times) if by_middle else local(times), value.start_time, end
    if not isinstance(value, datetime):
        raise TypeError(value)
    moment = pd.Timestamp(value)
    if moment.tz is not None and getattr(times, "tz", None) is not None:
        moment = moment.tz_convert(times.tz)
    return local(times), moment.tz_localize(None), moment.tz_localize(None)


def _dated(text: str, times: pd.Index) -> pd.Period | pd.Timestamp:
    """Read text as the whole year, quarter, month, day or minute that it names."""
    numbered = read_period(text, cdc=times.dtype == "period[W-SAT]")
    if numbered is not None and numbered.freqstr[0] != "Q":
        return numbered
    if re.match(r"\d\d?[-/.]\d\d?[-/.]\d", text):
        try:
            text = format_times(read_times([text], "period")[0])[0]
        except DistregError:
            raise DistregError(f"The date {text!r} is unclear. Write it as 1983-02-01.") from None
    if not re.search(r"\d{4}", text):
        raise ValueError(text)
    if ":" in text and (moment := pd.Timestamp(text)).tz is not None:
        return moment
    period = pd.Period(text)
    own = times.freqstr if isinstance(times, pd.PeriodIndex) else "D"
    if {own[0], period.freqstr[0]} <= {*"YAQ"}:
        # A fiscal year or quarter is meant by its own label.
        return pd.Period(text, period.freqstr[0] + own[1:])
    return period
