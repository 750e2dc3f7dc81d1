"""Read a column of times, and place new times among known ones."""

import re
from contextlib import suppress
from datetime import datetime
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Indices
from distreg.design.tables import packed
from distreg.design.tables.table import as_column, as_numbers, is_numeric
from distreg.design.tables.zones import zone_of
from distreg.errors import DistregError

_ORDERS = ("d m Y", "m d Y", "d m y", "m d y", "y m d", "Y m d", "m Y", "Y m")
_NAMED = ("d b Y", "b d Y", "d b y", "Y b d", "b Y", "Y b", "b y")
_DATES = [
    *("%" + order.replace(" ", f"{mark}%") for order in _ORDERS + _NAMED for mark in "/-. "),
    *("%b %d, %Y", "%d %b, %Y", "%d. %b %Y", "%d%b%Y", "%a, %d %b %Y", "%A, %b %d, %Y"),
]
_DATES += [date.replace("%b", "%B") for date in _DATES if "%b" in date]
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_RELATIVE = ("now", "today")  # pandas reads these under any format
_PACKED = {6: ("%Y%m", "%m%Y", "%y%m%d", "%d%m%y", "%m%d%y"), 8: ("%Y%m%d", "%d%m%Y", "%m%d%Y")}
# With a zone after it, this is the spelling of times that count on that zone's clock.
ISO = "ISO8601"
# Offsets that fit no one zone.
MIXED = f"{ISO} Etc/UTC"
_OFFSET = r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[+-][\d:]+)$"
_YEAR, _PART, _WEEK = r"(?P<year>\d{4})", r"(?P<part>\d\d?)", r"(?:w|wk|week|kw|cw)\W?"
# A year and a numbered part of it: the patterns, and the spelling of the two as one number.
_NUMBERED = {
    "quarter": ((rf"{_YEAR}\W*q{_PART}", rf"q{_PART}\W*{_YEAR}"), "YYYYQQ"),
    "month": ((rf"{_YEAR}\W*m{_PART}", rf"m{_PART}\W+{_YEAR}"), "YYYYMM"),
    "half": ((rf"{_YEAR}\W*[hs]{_PART}", rf"[hs]{_PART}\W*{_YEAR}"), "YYYYMM"),
    "week": ((rf"{_YEAR}\W*{_WEEK}{_PART}", rf"{_WEEK}{_PART}(?:\W+| of ){_YEAR}"), "YYYYWW"),
    "bare week": ((rf"{_YEAR}[-/_]{_PART}",), "YYYYWW"),
}
_NUMBERED |= {f"CDC {key}": (_NUMBERED[key][0], "YYYYWW CDC") for key in ("week", "bare week")}
_SPLIT = re.compile(r"(?:FY ?)?(\d{4}) ?[-/\u2013] ?(?:\d\d)?(\d\d)")


def read_times(values: Any, name: str, spelling: str | None = None) -> tuple[pd.Index, str | None]:
    """Give one time for each value: numbers, datetimes, periods or durations. Gaps stay gaps.

    Text is read in `spelling`, as ISO dates, or in another spelling if exactly one reading fits
    all of it. The spelling found is given too.
    """
    column = as_column(values, name)
    if isinstance(column, pd.Categorical):
        column = as_column(pd.Series(np.asarray(column)), name)
    if column.ndim != 1 or isinstance(column.dtype, pd.IntervalDtype):
        raise DistregError(f"{name!r} must hold one number, date or period for each row.")
    if is_numeric(column):
        whole = isinstance(column, np.ndarray) and column.dtype.kind in "iu"
        return pd.Index(column.astype(np.int64) if whole else as_numbers(column, name)), None
    if getattr(column.dtype, "tz", None) and (zone := _zone_in(spelling)):
        return pd.Index(column).tz_convert(zone), spelling
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return pd.Index(column), None
    codes, distinct = pd.factorize(column)
    text = pd.Index(distinct, dtype=str).str.strip()
    if text.empty:
        return pd.Index(np.full(len(codes), np.nan)), None
    times = None if spelling is None else _read(text, spelling)
    if times is None:
        zone, (times, spelling) = _zone_in(spelling), _only_reading(text, name)
        if getattr(times, "tz", None) is not None:
            clocks = pd.to_datetime(text.str.replace(_OFFSET, r"\1", regex=True), format=ISO)
            if (zone := zone or zone_of(times, clocks) or _zone_in(MIXED)) != "UTC":
                times, spelling = times.tz_convert(zone), f"{ISO} {zone}"
    if codes.min() >= 0:
        return times.take(codes), spelling
    return pd.Index(pd.Series(times).reindex(codes)), spelling


def elapsed(times: pd.Index) -> Floats:
    """Place times on a number line: numbers as they are, periods counted, the rest in days."""
    if isinstance(times, pd.PeriodIndex):
        return (times.asi8 - times.asi8.min()).astype(float)
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        return np.asarray((times - times.min()) / pd.Timedelta(days=1))
    return times.to_numpy(float)


def last_known(known: pd.Index, times: pd.Index, name: str) -> Indices:
    """Give the position of the last known time at or before each time; 0 before the first."""
    if known.dtype.kind in "iuf" and (spelling := packed.spelling_of(known, surely_dates=True)):
        if times.dtype.kind not in "iuf":
            known = packed.dates_of(known, spelling, name)
        elif spelling in packed.PACKED and known[0] > 1e4 and 1000 < times.min() < 3000:
            raise DistregError(
                f"{name} was fitted to times such as {known[0]:.15g}, but is now given the year "
                f"{times.min():g}. Write the new times as those are."
            )
    if known.dtype != times.dtype:
        known, times = (
            index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
            for index in (known, times)
        )
        if _describe(known) != _describe(times):
            raise DistregError(
                f"{name} was fitted to {_describe(known)}, but is now given {_describe(times)}. "
                "Convert the new times to match."
            )
    times = undo_rounding(known, times)
    if known.equals(times):
        return np.arange(len(known))
    if getattr(known, "tz", None) is not None:
        known, times = known.tz_convert(None), times.tz_convert(None)
    return np.maximum(np.searchsorted(known.to_numpy(), times.to_numpy(), side="right") - 1, 0)


def undo_rounding(known: pd.Index, values: pd.Index) -> pd.Index:
    """Give as the known number itself each value that only a detour through float32 has changed.

    The float32 nearest to 0.7 is 0.699999988 as a float64, and stands for either.
    """
    if not (known.dtype == values.dtype == np.float64) or known.equals(values):
        return values
    levels, given = np.sort(known.to_numpy()), values.to_numpy(copy=True)
    above = np.searchsorted(levels, given).clip(max=len(levels) - 1)
    with np.errstate(over="ignore"):
        for neighbours in (levels[above], levels[np.maximum(above - 1, 0)]):
            short = neighbours.astype(np.float32)
            rows = np.flatnonzero((short == given.astype(np.float32)) & (given != levels[above]))
            forms = short[rows].astype(float), short[rows].astype(str).astype(float)
            pairs = np.sort([neighbours[rows], given[rows]], axis=0)
            rows = rows[np.all(pairs == np.sort(forms, axis=0), axis=0)]
            given[rows] = neighbours[rows]
    return pd.Index(given)


def look_like_dates(words: list[str]) -> bool:
    """Tell whether some distinct words, but for a few strays, are dates in one spelling."""
    dated = [word for word in words if not word.isdigit() and any(map(str.isdigit, word))]
    if len(dated) < max(2, 0.8 * len(words)) or len(dated[0]) < 6:
        return False
    text = pd.Index(dated)
    if _split_years(text) is not None:
        return False
    return any(_read(text, spelling) is not None for spelling in _candidates(dated[0]))


def format_times(times: pd.Index) -> list[str]:
    """Write times as ISO text, as briefly as keeps them apart."""
    if not isinstance(times, pd.DatetimeIndex):
        return times.astype(str).tolist()
    local = times.tz_localize(None)
    if times.tz is None:
        return local.astype(str).tolist()
    # pandas formats times with a zone one by one, which is ten times slower.
    codes, shifts = pd.factorize(local - times.tz_convert(None))
    minutes = [int(shift.total_seconds() // 60) for shift in shifts]
    zones = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
    clock = " 00:00:00" if local.is_normalized else ""
    pairs = zip(local.astype(str).tolist(), codes.tolist(), strict=True)
    return [f"{text}{clock}{zones[code]}" for text, code in pairs]


def _describe(times: pd.Index) -> str:
    if isinstance(times, pd.DatetimeIndex):
        return "dates without a time zone" if times.tz is None else "dates with a time zone"
    return "durations" if isinstance(times, pd.TimedeltaIndex) else "numbers"


def _read(text: pd.Index, spelling: str) -> pd.Index | None:
    """Read all of the text in one spelling, or give None."""
    with suppress(ValueError, OverflowError):
        if spelling == "number":
            if text.str.match(r"0\d+\.").any():  # "01.04" is a date without its year
                return None
            times = pd.Index(pd.to_numeric(text))
        elif spelling in _NUMBERED:
            times = _numbered(text, spelling)
        elif spelling == packed.SPLIT and not text[0].isdigit():
            found = [_SPLIT.fullmatch(each) for each in text]
            times = pd.Index([int(each[1] + each[2]) if each else np.nan for each in found])
        elif spelling in packed.SPELLINGS:
            return _read(text, "number")
        elif spelling.startswith(ISO):
            zoned = text.str.replace(_OFFSET, "", regex=True) != text
            if zoned.any() != zoned.all():
                return None
            if zoned.any():
                times = pd.to_datetime(
                    text.str.replace(" ?UTC$", "Z", regex=True), format=ISO, utc=True
                )
                times = times.tz_convert(_zone_in(spelling) or "UTC")
            else:
                times = pd.to_datetime(text, format=ISO)
        else:
            times = pd.to_datetime(text, format=spelling)
        return None if times.hasnans or text.isin(_RELATIVE).any() else times
    return None


def read_period(text: str, *, cdc: bool) -> pd.Period | None:
    """Read one numbered week, month, quarter or half of a year, or give None."""
    spellings = ("CDC week" if cdc else "week", "month", "quarter", "half")
    readings = (_read(pd.Index([text]), each) for each in spellings)
    return next((each[0] for each in readings if each is not None), None)


def _zone_in(spelling: str | None) -> str:
    return spelling[len(ISO) + 1 :] if spelling and spelling.startswith(ISO) else ""


def _year_and_part(text: str, spelling: str) -> float:
    for pattern in _NUMBERED[spelling][0]:
        if found := re.fullmatch(pattern, text, re.IGNORECASE):
            part = int(found["part"])
            return 100 * int(found["year"]) + (
                min(6 * part - 5, 99) if spelling == "half" else part
            )
    return np.nan


def _numbered(text: pd.Index, spelling: str) -> pd.Index:
    """Read the likes of "2012M01" and "2020-W53" as periods, with gaps for other text."""
    numbers = np.array([_year_and_part(each, spelling) for each in text])
    periods = packed.dates_or_gaps(numbers, _NUMBERED[spelling][1])
    return pd.PeriodIndex.from_ordinals(periods.asi8, freq="6M") if spelling == "half" else periods


def _split_years(text: pd.Index) -> pd.Index | None:
    """Read "2000-01", "2001-02" and so on as 200001 and 200102, unless they may be months."""
    if not _SPLIT.fullmatch(text[0]) or (years := _read(text, packed.SPLIT)) is None:
        return None
    alone = years.nunique() == 1 and (years[0] // 100 + 1 - years[0]) % 100 == 0
    split = _read(text, ISO) is None if alone else packed.spelling_of(years) == packed.SPLIT
    return years if split else None


def _candidates(first: str) -> list[str]:
    """List the spellings that fit one value."""
    if first.isdigit():
        return list(_PACKED.get(len(first), ()))
    if first[:4].isdigit() and first[4:5] == "-" and first[5:6].isdigit():
        return [ISO]
    found = [each for each in _NUMBERED if "bare" not in each and _year_and_part(first, each) > 0]
    found += ["%G-W%V-%u"] if re.fullmatch(r"\d{4}-W\d\d-\d", first) else []
    for date, clock in product(_DATES, _CLOCKS if ":" in first else ("",)):
        with suppress(ValueError):
            datetime.strptime(first, date + clock)
            found.append(date + clock)
    return found


def _only_reading(text: pd.Index, name: str) -> tuple[pd.Index, str]:
    if (years := _split_years(text)) is not None:
        return years, packed.SPLIT
    candidates = _candidates(text[0])
    readings = [(times, form) for form in candidates if (times := _read(text, form)) is not None]
    if text[0].isdigit() and len(text) > 12 and (numbers := _read(text, "number")) is not None:
        # So long a run of months or days is no accident of another order.
        plain = {"YYYYMM": "%Y%m", "YYYYMMDD": "%Y%m%d"}.get(packed.spelling_of(numbers) or "")
        readings = [each for each in readings if each[1] == plain] or readings
    convert = f"Convert it with pd.to_datetime(data[{name!r}], format="
    remedy = f"Correct that value, or write all dates alike. {convert}...)."
    if not readings:
        if (numbers := _read(text, "number")) is not None:
            return numbers, "number"
        # "2020-14" is a week only if it cannot be a month, a stray one or a year's total.
        for weeks in ("bare week", "CDC bare week"):
            if (times := _read(text, weeks)) is not None and np.mean(times.month > 4) > 0.2:
                return times, weeks
        misfit = _first_misfit(text, candidates or _candidates(text[len(text) // 2]))
        if not any(map(str.isdigit, misfit)):
            remedy = f"If that is a total or a note, drop the rows where {name!r} is {misfit!r}."
        raise DistregError(
            f"{name!r} cannot be read as times: no one spelling of a date fits all of it, "
            f"including {misfit!r}. {remedy}"
        )
    times, spelling = readings[0]
    for other, rival in readings[1:] if spelling != "week" else ():
        if not other.equals(times):
            at = int(np.argmax(other != times))
            same_years = (other.year == times.year).all()
            raise DistregError(
                f"The dates in {name!r} are ambiguous, since "
                f"{'day and month' if same_years else 'day, month and year'} could be swapped: "
                f"{text[at]!r} is {times[at]:%d %B %Y} as {spelling!r}, but "
                f"{other[at]:%d %B %Y} as {rival!r}. {convert}{spelling!r}), or with "
                f"format={rival!r}."
            )
    if "%y" in spelling and times.max().year - times.min().year > 60:
        raise DistregError(
            f"The years in {name!r} have two digits, and their century is unclear: they would "
            f"run from {times.min().year} to {times.max().year}. Write them with four."
        )
    return times, spelling


def _first_misfit(text: pd.Index, candidates: list[str]) -> str:
    """Find the value at which the most promising spelling fails."""
    failures = [
        _numbered(text, spelling).isna()
        if spelling in _NUMBERED
        else pd.to_datetime(text, format=spelling, errors="coerce", utc=True).isna()
        for spelling in candidates
    ]
    if (unsplit := np.array([not _SPLIT.fullmatch(each) for each in text])).any():
        failures.append(unsplit)
    failures.append(np.isnan(pd.to_numeric(text, errors="coerce")))
    return text[int(np.argmax(min(failures, key=np.sum) | text.isin(_RELATIVE)))]
