"""Write times as people do: "March 2016", "2020 Q1", "week 5 of 2020", "1996"."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from distreg.design.formulas.calendar import MONTHS, local
from distreg.design.tables import packed
from distreg.design.tables.times import format_times

_IN_A_YEAR = {"year": 1, "half-year": 2, "quarter": 4, "month": 12}


@dataclass(frozen=True, eq=False)
class Periods:
    """The distinct times of a series, in order."""

    times: pd.Index

    @cached_property
    def _dates(self) -> pd.Index:
        return packed.as_dates(self.times)

    @cached_property
    def _local(self) -> pd.Index:
        return packed.middles(self._dates) if self._in_weeks else local(self._dates)

    @property
    def _in_weeks(self) -> bool:
        return packed.are_weeks(self._dates)

    @property
    def _split(self) -> bool:
        """Whether the times are runs of years, such as 200001 for 2000/01."""
        return self.times.dtype.kind in "iuf" and self._dates.dtype == "period[Y-DEC]"

    @cached_property
    def unit(self) -> str:
        """What each time is: "year", "half-year", "quarter", "month", "week", "day" or "time"."""
        times = self._dates
        if self._in_weeks or times.dtype == "period[6M]":
            return "week" if self._in_weeks else "half-year"
        if times.dtype.kind in "iuf":
            whole = bool(np.all(times % 1 == 0)) and 1500 <= times[0] <= times[-1] <= 2200
            return "year" if whole else "time"
        if not isinstance(dates := self._local, pd.DatetimeIndex) or not dates.is_normalized:
            return "time"
        into, last = dates.day.to_numpy() - 1, dates.is_month_end.all()
        if not (last or np.all(into == into[0])):
            return "day"
        # The months at whose starts, or before whose starts, the times lie.
        edges = (12 * dates.year + dates.month - 1).to_numpy() + last
        if last or into[0] == 0:
            if not np.any(edges % 12):
                return "year"
            if not np.any(edges % 3) and np.diff(edges).min() == 3:
                return "quarter"
        return "month"

    @property
    def bare(self) -> bool:
        """Whether the times are numbers that a sentence must call times."""
        return self.unit == "time" and self._dates.dtype.kind in "iuf"

    @cached_property
    def _digits(self) -> int:
        """Enough significant digits to keep apart times that are fractions."""
        values = self.times.to_numpy(float)
        return int(np.clip(np.log10(np.abs(values).max() / np.diff(values).min()) + 2, 4, 17))

    def name(self, position: int) -> str:
        """Write one time."""
        times = self._dates
        if self._split:
            first, last = (digits := str(int(self.times[position])))[:4], digits[-2:]
            return f"{first}{'/' if (int(last) - int(first)) % 100 == 1 else '-'}{last}"
        if times.dtype.kind in "iuf":
            return format(times[position], f".{self._digits}g" if times.dtype.kind == "f" else "")
        fiscal = isinstance(times, pd.PeriodIndex) and times.freqstr[:2] in ("Q-", "Y-", "A-")
        if (fiscal and not times.freqstr.endswith("DEC")) or isinstance(times, pd.TimedeltaIndex):
            return format_times(times[[position]])[0].removesuffix(" 00:00:00")
        date = self._local[position]
        if self.unit == "week":
            return f"week {(date.day_of_year + 6) // 7} of {date.year}"
        if self.unit == "half-year":
            return f"{date.year} H{(date.month + 5) // 6}"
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
            if self._in_weeks:
                ends = before.day_of_year <= 7 and (after + pd.Timedelta(days=7)).year > after.year
                if ends and count == (after - before).days // 7 + 1:
                    return f"in {before.year}" + f"\N{EN DASH}{after.year}" * (n_years > 1)
                if n_years == 1:
                    return f"in weeks {start.split()[1]}\N{EN DASH}{end.removeprefix('week ')}"
            elif n_years == 1 and self.unit != "time":
                if count == _IN_A_YEAR.get(self.unit, 365 + before.is_leap_year):
                    return f"in {before.year}"
                start = start.removesuffix(f" {before.year}")
            elif self.unit != "year" and count == _IN_A_YEAR.get(self.unit, 0) * n_years:
                return f"in {before.year}\N{EN DASH}{after.year}"
        gap = " " if " " in start + end or "-" in end or self._split else ""
        word = "at times" if bare else "over" if self.unit in ("day", "time") else "in"
        return f"{word} {start}{gap}\N{EN DASH}{gap}{end}"
