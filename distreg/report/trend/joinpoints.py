"""A joinpoint trend in words and tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Indices
from distreg.design.formulas.calendar import YEAR, local, places_of
from distreg.design.tables.packed import as_dates
from distreg.report.summary import overview_table
from distreg.report.tables import Report, Table
from distreg.report.trend.headline import outlier_words
from distreg.report.trend.notes import cycle_words, doubts
from distreg.report.trend.periods import Periods
from distreg.report.trend.subject import Subject, percents
from distreg.report.trend.wording import count, limit_names, listed, number
from distreg.trend.joinpoints.fit import JoinFit
from distreg.trend.outliers import Outlier

_FITS = {
    "counts": "Poisson likelihood",
    "errors": "weighted least squares on the logs",
    "rates": "least squares on the logs",
}


def clock_of(times: pd.Index) -> tuple[Floats, str, float]:
    """Place times in years if they can be. Give the unit to quote changes for, and its length too.

    A series of under two years is quoted by its own step, as a year's change would be a forecast.
    """
    times = as_dates(times)
    places = places_of(times)
    if times.dtype.kind in "iuf":
        return (
            places,
            "a year" if 1500 <= places[0] <= places[-1] <= 2200 else "per unit of time",
            1,
        )
    years = places / YEAR
    if Periods(times).unit in ("year", "half-year", "quarter", "month"):
        years = local(times).to_numpy().astype("M8[M]").astype(float) / 12
    elif not np.all(np.diff(years) > 0):
        # The local clock goes back when summer time ends.
        years = np.asarray((times - times[0]) / pd.Timedelta(days=YEAR))
    step = np.median(np.diff(years))
    units = {"a year": 1.0, "a month": 1 / 12, "a week": 7 / YEAR, "a day": 1 / YEAR}
    unit = next(
        (name for name in units if np.ptp(years) >= 1.9 or units[name] < 1.2 * step), "a day"
    )
    return years, unit, units[unit]


def as_percents(slopes: Floats) -> Floats:
    """Give slopes of the logarithm as changes in percent."""
    with np.errstate(over="ignore"):
        return 100 * np.expm1(slopes)


def direction(change: Floats) -> int:
    """Give the sign of an estimate with its limits, or 0 if they hold 0."""
    return int(change[1] > 0) - int(change[2] < 0)


@dataclass(frozen=True)
class Method:
    """How a trend was fitted. The fields are part of the saved format.

    `most` is the most joins that were tried, and None if their number was given. `missed` names a
    cycle left out. Zeros may have been `padded`, counts `evened` by their overdispersion, and the
    joins chosen as for `dependent` times. `uneven` is as in `Series`.
    """

    response: str
    time: str
    kind: str
    n_rows: int
    n_dropped: int
    most: int | None
    most_asked: int | None
    cycles: tuple[str | float, ...]
    missed: str | float | None
    padded: bool
    evened: bool
    dependent: bool
    uneven: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Account:
    """A fit with its labels: all that results, reports and a saved file hold.

    The fit is to some `positions` among `all_times`, by which the `outliers` are numbered too.
    """

    fit: JoinFit
    all_times: pd.Index
    positions: Indices
    outliers: tuple[Outlier, ...]
    subject: Subject
    method: Method

    @cached_property
    def times(self) -> pd.Index:
        """The times that were fitted."""
        return self.all_times[self.positions] if self.left_out else self.all_times

    @property
    def left_out(self) -> bool:
        """Whether the `outliers` were left out of the fit."""
        return len(self.positions) < len(self.all_times)

    @property
    def outlier_note(self) -> str:
        """The sentence that names any `outliers`."""
        found = outlier_words(self.outliers, Periods(self.all_times), self.subject.per)
        return found and f"The fit {'leaves out' if self.left_out else 'includes'} {found}."

    @cached_property
    def periods(self) -> Periods:
        """The times, as people write them."""
        return Periods(self.times)

    @cached_property
    def unit(self) -> tuple[str, float]:
        """The time for which changes are quoted: its words, and its length."""
        return clock_of(self.times)[1:]

    def average(self, alpha: float, first: int = 0, last: int = -1) -> Floats:
        """Give the mean slope between two times, and its limits."""
        return self.fit.slopes(np.array([first]), np.array([last]), alpha)[:, 0]

    def figures(self, change: Floats, *, signed: bool = True) -> list[str]:
        """Write a slope and its limits in percent."""
        ratios = np.exp(np.minimum(change * self.unit[1], 30))
        texts = percents(ratios, signed=signed)
        return ["over +1,000,000%" if r > 10_001 else t for r, t in zip(ratios, texts, strict=True)]

    def _interval(self, change: Floats, alpha: float, *, signed: bool) -> str:
        limits = self.figures(change, signed=signed)[1:]
        limits = limits if signed or change[0] > 0 else limits[::-1]
        return f"{100 * (1 - alpha):g}% interval {' to '.join(limits)}"

    def _move(
        self, change: Floats, first: int, last: int, alpha: float | None, by: str = "by"
    ) -> str:
        """Say which way a slope goes, if its interval is clear.

        With no `alpha` the interval is not told, nor is the start, unless it is the first time.
        """
        (unit, length), x, name = self.unit, self.fit.lines.x, self.periods.name
        bare = "time " if self.periods.when(0, 0).startswith("at time") else ""
        span = f"from {bare}{name(first)} to" if alpha or not first else "up to"
        span, way, unit = f"{span} {name(last)}", direction(change), f" {unit}"
        if not change.any():
            return f"did not change {span}"
        if x[last] - x[first] < 0.99 * length and self.unit[0] == "a year":
            # A few steep weeks would be thousands of percent a year.
            change, unit, by = change * (x[last] - x[first]), " in all", "by"
        size = self.figures(change, signed=not way)[0] + unit
        told = [self._interval(change, alpha, signed=not way)] if alpha else []
        if not way:
            return f"showed no clear trend {span} ({', '.join([size, *told])})"
        interval = f" ({told[0]})" if told else ""
        return f"{'rose' if way > 0 else 'fell'} {by} {size}{interval} {span}"

    def _overall(self, alpha: float) -> str:
        told = self._move(self.average(alpha), 0, len(self.times) - 1, alpha, "by an average of")
        return told.replace("clear trend", "clear net change") if self.fit.line.joins.size else told

    def _segments(self, alpha: float) -> list[str]:
        """Tell each segment; none if they say no more than the average does.

        One whose pace is in doubt at some time can still have moved clearly from end to end.
        """
        edges, parts = self.fit.edges, []
        if len(edges) == 2:
            return []
        paces, means = self.fit.segments(alpha).T, self.fit.slopes(edges[:-1], edges[1:], alpha).T
        clear = any(map(direction, means))
        for pace, mean, first, last in zip(paces, means, edges, edges[1:], strict=False):
            level, end = (alpha if last == edges[-1] else None), last
            if level and not direction(mean):
                mean, end = self._before_the_end(mean, first, alpha)
                clear |= bool(direction(mean))
            if direction(pace) == direction(mean) and np.isclose(pace[0], mean[0], atol=0):
                parts.append(self._move(pace, first, last, level))
                continue
            parts.append(self._move(mean, first, end, level, "by an average of"))
            if level and direction(pace) != direction(mean):
                when = "at the end" if end == last else f"up to {self.periods.name(last)}"
                parts[-1] += f", though it is not clear that it was still doing so {when}"
        return parts if clear else []

    def _before_the_end(self, mean: Floats, first: int, alpha: float) -> tuple[Floats, int]:
        """Give the last segment's move without its last few times, if only those are in doubt."""
        last = len(self.times) - 1
        for end in range(last - 1, max(last - 1 - self.fit.lines.gap, (first + last) // 2), -1):
            # Each look is one more chance of a false finding, so it must be twice as clear.
            if direction(self.average(alpha / 2, first, end)) * mean[0] > 0:
                return self.average(alpha, first, end), end
        return mean, last

    def headline(self, alpha: float) -> str:
        """Tell the segments in order, or else the average change; and name any outlier."""
        return f"{self._finding(alpha)} {self.outlier_note}".strip()

    def _finding(self, alpha: float) -> str:
        subject = f"T{str(self.subject)[1:]}"
        if parts := self._segments(alpha):
            return f"{subject} {', '.join(parts[:-1])}, and then {parts[-1]}."
        joins = listed([self.periods.when(at, at) for at in self.fit.line.joins])
        bends = f"; the best fit bends {joins}, but no segment has a clear trend of its own"
        return f"{subject} {self._overall(alpha)}{bends if joins else ''}."

    def support(self, alpha: float) -> str:
        """Say what the headline does not: the average change, and whether a join was found."""
        if self._segments(alpha):
            return f"Overall it {self._overall(alpha)}."
        if len(self.fit.line.joins) or len(self.fit.astray) or not self.method.most:
            return ""
        return (
            "No change of pace was found. A slight or a recent one could be hidden, and the "
            "segment's interval, unlike that of the average, allows for one at the end."
        )

    def warnings(self) -> list[str]:
        """Say what a reader must know before trusting the trend."""
        found, name = [], self.periods.name
        if self.method.uneven:
            at, fewest, most = self.method.uneven
            found.append(
                f"The rows were added up by time, but a time has from {fewest:,} to {most:,} "
                f"complete rows; their number first changes at {Periods(self.all_times).name(at)}. "
                "A stratum that comes or goes can pass for a rise or a fall. Add the missing "
                "rows, keep only the strata seen at every time, or fit each with by=."
            )
        found += doubts(True, None, self.method.missed)
        if spans := [f"{name(first)} to {name(last)}" for first, last in self.fit.astray]:
            found.append(
                f"The segments do not describe {listed(spans)}, where the data and nearly all "
                "lines that fit them well run otherwise. For a change over those times quote "
                "average_change(), which allows for that, or fit more joins."
            )
        if self.method.padded:
            found.append(
                "The counts are 0 for so long that the best fit has no finite slope, so each 0 was "
                "taken as 0.1. A change from or to those times is a rough figure. Pool times or "
                "groups, or leave out the run of zeros."
            )
        if not self.fit.proved:
            found.append(
                "The search reached its limit, so these joins are the best found, and not proved "
                "the best. For a proof, ask for fewer joins or pool the times."
            )
        return found

    def notes(self) -> list[str]:
        """Say how the joins were found, and what the intervals allow for."""
        fit, method, others = self.fit, self.method, [*map(str, self.fit.unsettled)]
        chosen = f"The weighted BIC chose their number, from 0 to {method.most}."
        if method.dependent:
            chosen += (
                " The residuals are autocorrelated, so the number was held to the median of those "
                "that are likely once that is allowed for."
            )
        n_times = len(self.all_times)
        notes = {
            f"The segments were fitted by {_FITS[method.kind]}, with joins at least "
            f"{count(fit.lines.gap, 'time')} apart.": True,
            "Their number was given.": method.most is None,
            chosen: method.most,
            "The series is too short to look for a join.": method.most == 0 != method.most_asked,
            "It has no room for more.": 0 < (method.most or 0) < (method.most_asked or 0),
            "No other places for as many joins fit better.": fit.proved and len(fit.line.joins),
            f"The search reached its limit for {listed(others)} joins, so it is not proved "
            "that none of those would have been chosen.": others,
            "The counts vary in proportion to their size, so the large ones were given less weight "
            "than Poisson counts would have.": method.evened,
            "The intervals allow for overdispersion and autocorrelation, and for the places "
            f"{'and the number ' if method.most else ''}of the joins being unknown.": True,
            f"The fit allows for {' and '.join(map(cycle_words, method.cycles))}.": method.cycles,
            f"The {method.n_rows:,} rows were added up by time.": method.n_rows > n_times,
            "To fit every time, pass keep_outliers=True.": self.left_out,
            f"{method.n_dropped:,} row(s) with a missing value were dropped.": method.n_dropped,
        }
        return [note for note, holds in notes.items() if holds]

    def tables(self, alpha: float) -> list[Table]:
        """Tabulate the segments with their average, and then any joins."""
        name, edges, changes = self.periods.name, self.fit.edges, self.fit.segments(alpha).T
        rows = [
            [f"segment {at + 1}", name(edges[at]), name(edges[at + 1]), *self.figures(change)]
            for at, change in enumerate(changes)
        ]
        rows.append(["average", name(0), name(-1), *self.figures(self.average(alpha))])
        header = ["", "from", "to", f"change {self.unit[0]}", *limit_names(alpha)]
        levels, limits = self.subject.per * np.exp(self.fit.logs), self.fit.join_limits(alpha).T
        joins = [
            [
                f"join {at + 1}",
                name(join),
                " to ".join(map(name, limits[at])),
                number(levels[join], 4),
            ]
            for at, join in enumerate(edges[1:-1])
        ]
        heads = ["", "time", f"{100 * (1 - alpha):g}% interval", "level"]
        return [Table(rows, "lllrrr", header), *([Table(joins, "lllr", heads)] if joins else [])]

    def summary(self, alpha: float, title: str | None) -> Report:
        """Build the summary."""
        fit = self.fit
        facts = [
            ("Dep. Variable:", self.method.response),
            ("Time:", self.method.time),
            ("No. Times:", str(len(self.times))),
            ("No. Joinpoints:", str(len(fit.line.joins))),
            ("Proved optimal:", "yes" if fit.proved and not fit.unsettled else "no"),
            ("Deviance:", number(fit.line.deviance, 5)),
            ("Dispersion:", number(fit.dispersion)),
            ("Autocorrelation:", f"{fit.autocorrelation:.2f}"),
        ]
        overview = overview_table(facts, "Joinpoint Trend" if title is None else str(title))
        finding = f"{self.headline(alpha)} {self.support(alpha)}".strip()
        return Report([overview, *self.tables(alpha)], [finding, *self.warnings(), *self.notes()])
