"""The distinct times of a series: where they lie, and how often it was sampled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from distreg.arrays import Floats
from distreg.design.formulas.calendar import YEAR, holds_times, local, places_of
from distreg.design.tables import packed
from distreg.design.tables.times import ISO

# So many gaps in a row, which differ by no more than months do, make a rate of sampling.
_RUN, _ALIKE = 5, 0.15


@dataclass(frozen=True, eq=False)
class Timeline:
    """The distinct times of a series, with how the formula reads their column."""

    times: pd.Index
    column: str = "t"
    spelling: str | None = None

    @cached_property
    def numbering(self) -> str | None:
        """How the times spell dates, if they are numbers that do."""
        return packed.spelling_of(self.times)

    @cached_property
    def dates(self) -> pd.Index:
        """The times, as dates if they stand for some. Decimal years stay as they are."""
        return packed.as_dates(self.times, (*packed.PACKED, packed.SPREADSHEET))

    @cached_property
    def places(self) -> Floats:
        """The times as numbers; dates are counted in days."""
        return places_of(self.dates if self.numbering in packed.PACKED else self.times)

    @property
    def dated(self) -> bool:
        """Whether the times are dates."""
        return isinstance(self.dates, pd.DatetimeIndex | pd.PeriodIndex)

    @property
    def in_days(self) -> bool:
        """Whether the places are known to count days."""
        return holds_times(self.dates)

    @property
    def may_be_days(self) -> bool:
        """Whether the times are numbers that a spreadsheet has for recent dates."""
        return packed.spelling_of(self.times, surely_dates=True) == packed.SPREADSHEET

    @property
    def year(self) -> float | None:
        """The length of a year, if the times are dates or may be years."""
        return YEAR if self.dated else 1.0 if 1000 < self.places[0] < 3000 else None

    @cached_property
    def _gaps(self) -> Floats:
        return np.diff(self.places)

    def _typical(self, gaps: Floats) -> float:
        """Give the usual one of some gaps. Months, quarters and years have their mean length."""
        gap = float(np.median(gaps)) or 1.0
        lengths = (YEAR / 12, YEAR / 4, YEAR) if self.dated else ()
        if self.numbering in packed.DECIMAL:
            parts = packed.DECIMAL[self.numbering][0]
            return max(round(gap * parts), 1) / parts
        near = gaps[np.abs(gaps / gap - 1) < 0.55]
        # Rounded times have gaps of two lengths, and the median is one of them.
        if len(near) >= 0.8 * len(gaps) and np.ptp(near) > 1e-6 * gap and not self.in_days:
            return float(near.mean())
        return next((each for each in lengths if abs(gap - each) < 2.5), gap)

    @cached_property
    def step(self) -> float:
        """The usual gap between times."""
        return self._typical(self._gaps)

    @cached_property
    def short_gap(self) -> float:
        """A gap that a third of them do not exceed: the shorter one, of two samples a year."""
        return float(np.quantile(self._gaps, 1 / 3)) or self.step

    @cached_property
    def _rates(self) -> list[float]:
        """The usual gap, and then those of stretches that were sampled more or less often."""
        rates = [self.step]
        if len(self._gaps) < 2 * _RUN or np.ptp(self._gaps) <= _ALIKE * self.step:
            return rates
        runs = sliding_window_view(self._gaps, _RUN)
        steady = runs[np.ptp(runs, axis=1) < _ALIKE * runs.min(axis=1)].mean(axis=1)
        for other in (steady[steady < 0.7 * self.step], steady[steady > 1.4 * self.step]):
            if len(other) > len(runs) / 200:
                rates.append(self._typical(other))
        return rates

    @property
    def finest(self) -> float:
        """The gap where the series was sampled most often."""
        return min(self._rates)

    def length_of(self, n_times: float) -> float:
        """Give the length of a cycle of so many times."""
        lengths = [n_times * rate for rate in self._rates]
        known = [YEAR, 7.0, 1.0] if self.in_days else [self.year] if self.year else []
        for length in lengths:
            if any(abs(length / each - 1) < 1e-3 for each in known):
                return length
        # Uneven times that repeat, as five working days do, span more or less than so many steps.
        count = int(n_times)
        if count != n_times or len(self.places) < 3 * count or self._n_phases(lengths[0]) < count:
            return lengths[0]
        spans = self.places[count:] - self.places[:-count]
        span = float(np.median(spans))
        if (
            np.ptp(self._gaps) < _ALIKE * self.step
            or np.mean(np.abs(spans / span - 1) < 0.05) < 0.7
        ):
            return lengths[0]
        if self.year and abs(span / self.year - 1) < 0.05 and count <= 12:
            return self.year
        return span if self._n_phases(span) == count else lengths[0]

    def _n_phases(self, length: float) -> int:
        """Count the points of a cycle at which there are times."""
        parts = max(round(length / self.short_gap), 1) * 4
        return len(np.unique(np.rint((self.places - self.places[0]) / length * parts) % parts))

    def keeps_to(self, step: float) -> bool:
        """Tell whether all times lie whole steps after the first, as nearly as months allow."""
        steps = (self.places - self.places[0]) / step
        margin = 0.21 if self.numbering in packed.DECIMAL else 0.01 * (self.year or 0) / step
        return bool(np.abs(steps - np.rint(steps)).max() <= margin)

    @cached_property
    def _in_months(self) -> Floats:
        """The number of times in each month, of dates or decimal years."""
        if self.dated:
            return np.bincount(local(self.dates).month - 1, minlength=12)
        return np.bincount(np.rint(12 * (self.places - self.places[0])).astype(int) % 12)

    @property
    def by_quarter(self) -> bool:
        """Whether each quarter was sampled in just one of its months."""
        return bool(np.all(np.count_nonzero(self._in_months.reshape(4, 3), axis=1) == 1))

    @property
    def by_month(self) -> bool:
        """Whether the same few months were sampled again and again."""
        seen = self._in_months[self._in_months > 0]
        return bool(len(seen) > 1 and seen.min() >= max(2, seen.max() / 2))

    def call(self, function: str, *arguments: str) -> str:
        """Write a function of the times for a formula."""
        spelling = self.numbering if self.numbering in packed.PACKED else self.spelling
        if self.numbering == packed.SPREADSHEET and "".join(arguments).startswith("'"):
            spelling = self.numbering
        written = [] if spelling in (None, ISO) else [f"spelling={spelling!r}"]
        return f"{function}({', '.join([self.column, *arguments, *written])})"
