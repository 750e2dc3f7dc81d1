"""Recognise the numbers that stand for dates, as 201203 does for March 2012.

Such numbers stay the labels of their times. Only distances, seasons and names use the dates.
"""

import re

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Indices, Mask
from distreg.errors import DistregError

YEAR = 365.2425
SPLIT, SPREADSHEET = "YYYY/YY", "spreadsheet"
# What a number is multiplied by to be whole, what then parts the year from the rest, and the unit.
_PERIODS = {
    SPLIT: (1, 100, "Y"),
    "YYYY/YYYY": (1, 10_000, "Y"),
    "YYYYQ": (1, 10, "Q"),
    "YYYYQQ": (1, 100, "Q"),
    "YYYYMM": (1, 100, "M"),
    "YYYYWW": (1, 100, "W-SUN"),
    "YYYYWW CDC": (1, 100, "W-SAT"),
    "YYYY.Q": (10, 10, "Q"),
    "YYYY.MM": (100, 100, "M"),
    "YYYY.WW": (100, 100, "W-SUN"),
}
_STAMPS = {"YYMMDD": "%y%m%d", "YYYYDDD": "%Y%j", "YYYYMMDD": "%Y%m%d", "YYYYMMDDhh": "%Y%m%d%H"}
_STAMPS |= {"YYYYMMDDhhmm": "%Y%m%d%H%M", "YYYYMMDDhhmmss": "%Y%m%d%H%M%S"}
# These count the digits of a calendar, so that their differences are no lengths of time.
PACKED = (*_STAMPS, *_PERIODS)
DECIMAL = {"decimal quarters": (4, "Q"), "decimal months": (12, "M")}
SPELLINGS = (*PACKED, SPREADSHEET, *DECIMAL)
_DAYS = {"Y": YEAR, "Q": YEAR / 4, "M": YEAR / 12, "W": 7.0}
_FIRST_YEAR, _LAST_YEAR = 1700, 2200
# A spreadsheet's 1970 and 2036. Other programs' day numbers lie below, and Julian dates above.
_EPOCH, _LAST_DAY = 25_569, 50_000
_DATE_NAME = re.compile(r"date|datum|fecha|(?<![a-z])(day|week|month)(?![a-z])", re.IGNORECASE)


def spelling_of(numbers: pd.Index, *, surely_dates: bool = False) -> str | None:
    """Give the spelling in which all of some numbers are dates, if there is a plain one."""
    if numbers.dtype.kind not in "iuf" or not _FIRST_YEAR <= numbers.min() <= numbers.max() < 3e13:
        return None
    values = np.sort(numbers.dropna().unique().to_numpy(float))
    if len(values) < 2:
        return None
    for spelling in PACKED:
        if _is_likely(values, spelling) and not dates_or_gaps(values, spelling).hasnans:
            return spelling
    if values[-1] < _LAST_YEAR:
        return next((each for each in DECIMAL if _fills_parts(values, DECIMAL[each][0])), None)
    named = surely_dates or bool(_DATE_NAME.search(str(numbers.name)))
    if named and values[0] >= _EPOCH and values[-1] < _LAST_DAY:
        return SPREADSHEET
    if len(values) < 6 or values[-1] > 2 * _LAST_DAY or np.diff(values).min() < 28:
        return None
    # Days that keep to one day of the month are no accident, whatever their name.
    dates = dates_or_gaps(values, SPREADSHEET)
    monthly = dates.day.nunique() == 1 or dates.is_month_end.all()
    return SPREADSHEET if monthly and (values[0] >= _EPOCH or dates.day[0] == 1) else None


def dates_of(numbers: pd.Index, spelling: str, name: str) -> pd.Index:
    """Read numbers in a spelling, as periods or dates. Gaps stay gaps."""
    codes, distinct = pd.factorize(numbers, use_na_sentinel=False)
    dates = dates_or_gaps(distinct.to_numpy(float), spelling)
    if (wrong := dates.isna() & ~distinct.isna()).any():
        raise DistregError(
            f"{distinct[wrong][0]:.15g} in {name} is no date in the spelling {spelling!r}, in "
            "which they are read. Correct it, or give dates."
        )
    return dates.take(codes).rename(numbers.name)


def as_dates(times: pd.Index, among: tuple[str, ...] = SPELLINGS) -> pd.Index:
    """Give the dates that some times stand for, or else the times themselves."""
    spelling = spelling_of(times)
    return dates_of(times, spelling, "the times") if spelling and spelling in among else times


def days_in(spelling: str | None) -> float:
    """Give the length of the period that a spelling counts, or 1."""
    return _DAYS[_PERIODS[spelling][2][0]] if spelling in _PERIODS else 1.0


def doubt_about(numbers: pd.Index) -> str | None:
    """Say why numbers that look like dates may be misread."""
    spelling, name = spelling_of(numbers), numbers.name
    if spelling == "YYYYQQ":
        return (
            f"The numbers in {name!r} end in 01 to 04 only, and are read as quarters. If they are "
            f"January to April, convert them with pd.to_datetime(data[{name!r}], format='%Y%m')."
        )
    if spelling or numbers.dtype.kind not in "iuf" or not 1e5 < numbers.max() < 1e8:
        return None
    values = np.sort(numbers.dropna().unique().to_numpy(float))
    # A counter passes for dates in part too, but has no jump at the end of each year.
    if len(values) < 8 or np.diff(values).max() < 40 * np.median(np.diff(values)):
        return None
    for each in ("YYYYMM", "YYYYWW", "YYYYMMDD"):
        if 0 < (wrong := dates_or_gaps(values, each).isna()).mean() < 0.15:
            return (
                f"{name!r} looks like dates as {each}, but {values[wrong][0]:.15g} is none. So the "
                "times are taken as plain numbers, with a long gap after each year. Correct or "
                "drop such rows, or convert the column with pd.to_datetime."
            )
    return None


def _parts(values: Floats, spelling: str) -> tuple[Indices, Indices, Mask]:
    """Give the years and what follows them, and mark the numbers that have this form."""
    scale, base, _ = _PERIODS[spelling]
    scaled = np.nan_to_num(values, posinf=0, neginf=0).clip(0, 1e9) * scale
    years, rest = np.divmod(np.rint(scaled).astype(np.int64), base)
    # The margin is for float32.
    valid = (np.abs(scaled - np.rint(scaled)) < 0.02) & (years >= _FIRST_YEAR)
    valid &= years <= _LAST_YEAR
    return np.where(valid, years, 1970), rest, valid


def _is_likely(values: Floats, spelling: str) -> bool:
    """Tell whether sorted numbers are better read in this spelling than in a later one, or none."""
    if spelling == "YYMMDD":
        if not 1e5 < values[0] < values[-1] < 1e6 or len(values) < 13:
            return False
        # As years these would leap from 1912 to 2001, or have no week beyond the 31st.
        return bool(np.ptp(values // 10_000) or (np.ptp(values // 100) and max(values % 100) >= 28))
    if spelling in _STAMPS:
        return bool(_FIRST_YEAR <= values[0] / 10 ** (len(spelling) - 4) <= _LAST_YEAR)
    scale, base, unit = _PERIODS[spelling]
    if not _parts(values[[0, -1]], spelling)[2].all():
        return False
    years, rest, _ = _parts(values, spelling)
    several = years[0] < years[-1]
    if unit == "Y":
        spans = np.unique((rest - years) % base)
        return len(spans) == 1 and 1 <= spans[0] <= (10 if len(values) > 2 else 1)
    if scale > 1 or unit == "Q":
        # Only a count that runs up to the year's end and starts again tells these from others.
        last = {"Q": 4, "M": 12}.get(unit, 52)
        turns = (np.diff(years) == 1) & (rest[:-1] >= last) & (rest[1:] == 1)
        return bool(turns.any() and np.median(np.diff(rest)) == 1)
    # A 13 after the months of each year is their total.
    return unit == "M" or rest.max() > 13 or (not several and rest.min() > 1)


def _fills_parts(values: Floats, parts: int) -> bool:
    """Tell whether decimal years, however rounded, lie at one point of each quarter or month."""
    places = values * parts + 0.21
    return bool(len(values) >= 8 and np.ptp(places % 1) < 0.41 and np.diff(places // 1).min() == 1)


def dates_or_gaps(values: Floats, spelling: str) -> pd.Index:
    """Read numbers in a spelling, with gaps for those that do not fit it."""
    if spelling in _STAMPS:
        fits = (values >= 10 ** (len(spelling) - 1)) & (values < 10 ** len(spelling))
        text = np.where(fits & (values == np.floor(values)), values, 0).astype(np.int64).astype(str)
        return pd.to_datetime(text, format=_STAMPS[spelling], errors="coerce")
    if spelling == SPREADSHEET:
        days = np.where((values > 60) & (values < 2.5 * _LAST_DAY), values - _EPOCH, np.nan)
        return pd.DatetimeIndex(np.rint(days * 86_400).astype("M8[s]"))
    if spelling in DECIMAL:
        parts, unit = DECIMAL[spelling]
        valid = (values >= _FIRST_YEAR) & (values <= _LAST_YEAR)
        counts = np.floor((np.where(valid, values, 0) - 1970) * parts + 0.21).astype(np.int64)
        return pd.PeriodIndex.from_ordinals(counts, freq=unit).where(valid)
    (years, rest, valid), unit = _parts(values, spelling), _PERIODS[spelling][2]
    if unit == "Y":
        return pd.PeriodIndex.from_ordinals(years - 1970, freq=unit).where(valid)
    if unit[0] == "W":
        # Week 1 holds 4 January, and a week belongs to the year of its middle day.
        fourth = (years - 1970).astype("M8[Y]").astype("M8[D]") + np.timedelta64(3, "D")
        weeks = pd.DatetimeIndex(fourth).to_period(unit) + (rest - 1)
        return weeks.where(valid & (middles(weeks).year == years))
    parts = 4 if unit == "Q" else 12
    periods = pd.PeriodIndex.from_ordinals((years - 1970) * parts + rest - 1, freq=unit)
    return periods.where(valid & (rest >= 1) & (rest <= parts))


def are_weeks(times: pd.Index) -> bool:
    """Tell whether times are the numbered weeks of ISO 8601, or of the CDC."""
    return isinstance(times, pd.PeriodIndex) and times.freqstr in ("W-SUN", "W-SAT")


def middles(weeks: pd.PeriodIndex) -> pd.DatetimeIndex:
    """Give the middle day of each week."""
    return weeks.to_timestamp() + np.timedelta64(3, "D")
