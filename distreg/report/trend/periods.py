"""Write times as people do: "March 2016", "2020 Q1", "1996"."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from distreg.design.formulas.calendar import MONTHS, local
from distreg.design.tables.times import format_times

_IN_A_YEAR = {"year": 1, "quarter": 4, "month": 12}


@dataclass(frozen=True, eq=False)
class Periods:
    """The distinct times of a series, in order."""

    times: pd.Index

    @cached_property
    def _local(self) -> pd.Index:
        return local(self.times)

    @cached_property
    def unit(self) -> str:
        """What each time is: "year", "quarter", "month", "day", or else "time"."""
        times = self.times
        if times.dtype.kind in "iuf":
            whole = bool(np.all(times % 1 == 0)) and 1500 <= times[0] <= times[-1] <= 2200
            return "year" if whole else "time"
        if not isinstance(dates := self._local, pd.DatetimeIndex) or not dates.is_normalized:
            return "time"
        days = dates.to_numpy().astype("M8[D]")
        months = days.astype("M8[M]")
        into, last = (days - months).astype(int), ((days + 1).astype("M8[M]") > months).all()
        if not (last or np.all(into == into[0])):
            return "day"
        # The months at whose starts, or before whose starts, the times lie.
        edges = months.astype(int) + last
        if last or into[0] == 0:
            if not np.any(edges % 12):
                return "year"
            if not np.any(edges % 3) and np.diff(edges).min() == 3:
                return "quarter"
        return "month"

    @property
    def bare(self) -> bool:
        """Whether the times are numbers that a sentence must call times."""
        return self.unit == "time" and self.times.dtype.kind in "iuf"

    @cached_property
    def _digits(self) -> int:
        """Enough significant digits to keep apart times that are fractions."""
        values = self.times.to_numpy(float)
        return int(np.clip(np.log10(np.abs(values).max() / np.diff(values).min()) + 2, 4, 17))

    def name(self, position: int) -> str:
        """Write one time."""
        times = self.times
        if times.dtype.kind in "iuf":
            return format(times[position], f".{self._digits}g" if times.dtype.kind == "f" else "")
        fiscal = isinstance(times, pd.PeriodIndex) and times.freqstr[:2] in ("Q-", "Y-", "A-")
        if (fiscal and not times.freqstr.endswith("DEC")) or isinstance(times, pd.TimedeltaIndex):
            return format_times(times[[position]])[0].removesuffix(" 00:00:00")
        date = self._local[position]
        if self.unit in ("year", "quarter"):
            return f"{date.year} Q{date.quarter}" if self.unit == "quarter" else str(date.year)
        month = f"{MONTHS[date.month - 1]} {date.year}"
        if self.unit != "time":
            return month if self.unit == "month" else f"{date.day} {month}"
        return f"{date.day} {month} {date.time().isoformat().removesuffix(':00')}"

    def span(self, first: int, last: int) -> str:
        """Write a run of times."""
        return self.when(first, last).split(" ", 1)[1]

    def when(self, first: int, last: int) -> str:
        """Write a run of times, with its preposition."""
        start, end = self.name(first), self.name(last)
        bare = self.bare
        if start == end:
            word = "on" if self.unit == "day" else "at" if self.unit == "time" else "in"
            return f"{word} time {start}" if bare else f"{word} {start}"
        if isinstance(dates := self._local, pd.DatetimeIndex):
            count, before, after = (last - first) % len(dates) + 1, dates[first], dates[last]
            n_years = after.year - before.year + 1
            if n_years == 1 and self.unit != "time":
                if count == _IN_A_YEAR.get(self.unit, 365 + before.is_leap_year):
                    return f"in {before.year}"
                start = start.removesuffix(f" {before.year}")
            elif self.unit != "year" and count == _IN_A_YEAR.get(self.unit, 0) * n_years:
                return f"in {before.year}\N{EN DASH}{after.year}"
        gap = " " if " " in start + end or "-" in end else ""
        word = "at times" if bare else "over" if self.unit in ("day", "time") else "in"
        return f"{word} {start}{gap}\N{EN DASH}{gap}{end}"
