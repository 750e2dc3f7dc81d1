"""The formula functions that read times: their place on a line, and in a cycle."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.design.formulas.limits import require_few_functions
from distreg.design.tables import packed
from distreg.design.tables.levels import Labels
from distreg.design.tables.times import ISO, read_times
from distreg.errors import DistregError, list_names

# Not from the standard library's calendar, whose names follow the locale.
MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July", "August", "September"),
    *("October", "November", "December"),
)
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
YEAR = packed.YEAR
_PARTS = {
    "month": ("month", 1, MONTHS),
    "quarter": ("quarter", 1, ("Q1", "Q2", "Q3", "Q4")),
    "weekday": ("day_of_week", 0, WEEKDAYS),
    "hour": ("hour", 0, tuple(f"{hour:02}:00" for hour in range(24))),
}


def holds_times(column: Any) -> bool:
    """Tell whether a column or an index holds dates, periods or durations."""
    return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)


def local(times: pd.Index) -> pd.Index:
    """Give periods as their starts, and dates as the local clock shows them."""
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times


def clock(times: Any, spelling: str | None = None) -> Floats:
    """Give dates as days since 1970, durations in days, and numbers as they are."""
    return places_of(read_dates(times, "the times", spelling))


def read_dates(
    values: Any, name: str, spelling: str | None, among: tuple[str, ...] = packed.PACKED
) -> pd.Index:
    """Read times, and give as dates the numbers whose `spelling` is one `among` some."""
    times, found = read_times(values, name, spelling)
    if spelling is None and found and found.startswith((ISO, packed.SPLIT)):
        # What only a whole column shows must not be guessed from some of its rows.
        with suppress(DistregError):
            times, found = read_times(values, name, ISO)
    spelling = found if found == packed.SPLIT else spelling
    if spelling and spelling in among and times.dtype.kind in "iuf":
        return packed.dates_of(times, spelling, name)
    return times


def places_of(times: pd.Index) -> Floats:
    """Give times that have been read as `clock` does."""
    values = local(times)
    if values.dtype.kind not in "mM":
        return values.to_numpy(float)
    ticks = values.to_numpy()
    return (ticks - np.datetime64(0, "D") if ticks.dtype.kind == "M" else ticks) / np.timedelta64(
        1, "D"
    )


def times_at(places: Floats, kind: str) -> pd.Index:
    """Invert `places_of`, to the millisecond. `kind` is "M" for dates and "m" for durations."""
    ticks = np.rint(np.where(np.isfinite(places), places, np.nan) * 86_400_000)
    return pd.Index(ticks.astype(f"{kind}8[ms]"))


def waves_of(turns: Floats, count: int) -> dict[str, Floats]:
    """Give the first harmonics of a cycle, of which so many `turns` have passed."""
    angles = {k: 2 * np.pi * k * (turns % 1) for k in range(1, count + 1)}
    return {f"{f.__name__} {k}": f(angle) for k, angle in angles.items() for f in (np.sin, np.cos)}


def seasons(
    times: Any,
    cycle: str | float,
    *,
    waves: int = 0,
    origin: float = 0.0,
    step: float | None = None,
    spelling: str | None = None,
) -> Any:
    """Give each time's part of a cycle as a factor, or some `waves` of that cycle.

    The cycle is a part of the calendar by name, or so many times `step` on the `clock`. By default
    that is 1, or the month or week that numbers such as 201203 count.
    """
    if isinstance(cycle, str):
        if cycle not in _PARTS:
            raise ValueError(f"the cycle must be a number or one of {list_names(list(_PARTS))}")
        field, first, names = _PARTS[cycle]
        dates = local(read_dates(times, "the times", spelling, packed.SPELLINGS))
        if not isinstance(dates, pd.DatetimeIndex):
            raise ValueError(
                f"a {cycle} needs dates. Convert the times with pd.to_datetime, or say how "
                "numbers spell them, as in spelling='YYYYMM'"
            )
        parts = np.asarray(getattr(dates, field)) - first
    else:
        require_few_functions(2 * waves or cycle, "Ask for a few waves, as in waves=4")
        places = (clock(times, spelling) - origin) / (step or packed.days_in(spelling))
        if waves:
            return waves_of(places / cycle, waves)
        parts, names = np.rint(places) % cycle, tuple(f"{k + 1}" for k in range(int(cycle)))
    codes = np.nan_to_num(parts, nan=-1).astype(np.intp)
    return Labels.of(pd.Categorical.from_codes(codes, names), "seasons")
