"""Find the times that lie in a period which the user names."""

import re
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Mask
from distreg.design.formulas.calendar import local
from distreg.design.tables.times import format_times, read_times, undo_rounding
from distreg.errors import DistregError


def read_span(period: Any, times: pd.Index, name: str) -> range:
    """Give the positions of the `times` in a period: one time, or its first and last."""
    listed = isinstance(period, list | tuple | np.ndarray | pd.Index)
    if listed and np.shape(np.asarray(period, dtype=object)) != (2,):
        raise DistregError(f"{name} must be one time or a pair (first, last), not {period!r}.")
    first, last = period if listed else (period, period)
    known = " to ".join(format_times(times[[0, -1]]))
    try:
        (values, low, _), (_, _, high) = (_limits(each, times) for each in (first, last))
    except DistregError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise DistregError(
            f"{name}={period!r} cannot be read as times like those of the series, which run from "
            f"{known}. Write it as those are."
        ) from None
    if low > high:
        raise DistregError(f"{name}={period!r} ends before it begins. Put the earlier time first.")
    inside: Mask = (values >= low) & (values <= high)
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
        return local(times), value.start_time, value.end_time
    if not isinstance(value, datetime):
        raise TypeError(value)
    moment = pd.Timestamp(value)
    if moment.tz is not None and getattr(times, "tz", None) is not None:
        moment = moment.tz_convert(times.tz)
    return local(times), moment.tz_localize(None), moment.tz_localize(None)


def _dated(text: str, times: pd.Index) -> pd.Period | pd.Timestamp:
    """Read text as the whole year, quarter, month, day or minute that it names."""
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
