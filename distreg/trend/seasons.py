"""The cycles that a series may have: their terms, and how to see them in residuals."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, special

from distreg.arrays import Floats, Indices
from distreg.design.formulas.calendar import YEAR, seasons, waves_of
from distreg.design.tables.packed import days_in
from distreg.errors import DistregError
from distreg.trend.timeline import Timeline

_DAYS = {"year": YEAR, "week": 7.0, "day": 1.0}
_USUAL_PERIODS = (4, 7, 12, 24, 52, 365)
# A cycle of up to this many times, seen at least so often, gets a level for each.
_MOST_PARTS, _TURNS_FOR_LEVELS = 31, 3.9
_MOST_WAVES, _MOST_TESTED = 4, 3000
# Months differ in length, so what two cycles share is not always exactly the same.
_ALIKE = 0.98


@dataclass(frozen=True, eq=False)
class Cycle:
    """A cycle by the `name` that ``season=`` has for it, with its `length` on the timeline.

    `waves` limits it to so many harmonics, where another cycle has the next.
    """

    name: Any
    length: float
    line: Timeline
    waves: int | None = None

    @classmethod
    def of(cls, name: Any, line: Timeline) -> "Cycle":
        """Read one item of ``season=``."""
        if not isinstance(name, str):
            cycle = cls(name, line.length_of(name), line)
        elif line.in_days or (name != "day" and line.may_be_days):
            cycle = cls(name, _DAYS[name], line)
        elif name == "year" and line.year == 1 and line.short_gap < 0.6:
            cycle = cls(name, 1.0, line)
        else:
            raise DistregError(
                f"season={name!r} needs dates, and the times are numbers. Give the number of times "
                "in a cycle, such as season=12, or convert them with pd.to_datetime."
            )
        if cycle.length < 1.95 * min(line.finest, line.short_gap):
            raise DistregError(
                f"season={name!r} needs at least two times in each cycle, and the times are "
                "further apart. Leave it out."
            )
        if cycle.n_turns < 1.95:
            raise DistregError(
                f"season={name!r} needs two whole cycles, to be told from the trend, and the "
                f"series has {cycle.n_turns:.1f}. Leave it out."
            )
        return cycle

    @property
    def n_parts(self) -> float:
        """The number of times in one cycle, where they are closest."""
        return max(self.length / self.line.finest, 2.0)

    @property
    def n_turns(self) -> float:
        """The number of cycles that the series spans."""
        return float(np.ptp(self.line.places) + self.line.step) / self.length

    @property
    def _coding(self) -> tuple[str | float, dict[str, Any]]:
        """The arguments of `seasons`: levels where each is seen often enough, and else waves."""
        line, parts = self.line, round(self.n_parts)
        whole = abs(self.length / line.finest - parts) < 1e-3 * parts
        if self.waves is None and (self.n_turns >= _TURNS_FOR_LEVELS or parts < 5):
            if line.dated and self.name in ("week", "day"):
                return {"week": "weekday", "day": "hour"}[self.name], {}
            yearly = line.year is not None and abs(self.length / line.year - 1) < 1e-3
            if line.dated and self.name == "year" and whole and parts == 12:
                return "month", {}
            if line.dated and self.name == "year" and line.by_quarter:
                return "quarter", {}
            if whole and parts <= _MOST_PARTS and (not yearly or line.keeps_to(line.finest)):
                step = {"step": line.finest} if line.finest != 1 else {}
                return parts, {"origin": line.places[0]} | step
            if yearly and parts < 12 and line.by_month:
                by_number = 12, {"origin": line.places[0], "step": self.length / 12}
                return ("month", {}) if line.dated else by_number
        count = max(min(_MOST_WAVES, (parts - 1) // 2, len(line.times) // 12), 1)
        return self.length, {"waves": self.waves or count}

    @property
    def term(self) -> str:
        """Its term in the formula."""
        cycle, options = self._coding
        if isinstance(cycle, str):
            return self.line.call("seasons", repr(cycle))
        if days_in(self.line.numbering) != 1:
            options = options | {"step": options.get("step", 1)}
        settings = (f"{key}={value:.15g}" for key, value in options.items())
        return self.line.call("seasons", f"{cycle:.15g}", *settings)

    def columns(self, rows: Indices) -> Floats:
        """Give the columns of its term at some of the times."""
        (cycle, options), line = self._coding, self.line
        coded = seasons(
            (line.dates if isinstance(cycle, str) else line.places)[rows], cycle, **options
        )
        if isinstance(coded, dict):
            return np.column_stack([*coded.values()])
        return np.eye(coded.codes.max() + 1)[coded.codes]


def told_apart(cycles: Sequence[Cycle]) -> list[Cycle]:
    """Take out of each cycle what a longer one has too, as 10 and 12 both have a cycle of 2.

    It keeps its harmonics up to the first that is shared. One that has none left, as 4 beside 12,
    is dropped.
    """
    if len(cycles) < 2:
        return list(cycles)
    rows = _sampled(np.arange(len(cycles[0].line.times)))
    taken, kept = np.empty((len(rows), 0)), dict[Cycle, Cycle]()
    for cycle in sorted(cycles, key=lambda each: -each.length):
        most = cycle._coding[1].get("waves", (round(cycle.n_parts) - 1) // 2)
        for trial in (cycle, *(replace(cycle, waves=count) for count in range(most, 0, -1))):
            own = trial.columns(rows)
            if not kept or _likeness(taken, own) < _ALIKE:
                taken, kept[cycle] = np.hstack([taken, own]), trial
                break
    return [kept[cycle] for cycle in cycles if cycle in kept]


def _likeness(*both: Floats) -> float:
    """Give the greatest canonical correlation of two sets of columns."""
    first, second = (linalg.orth(each - each.mean(axis=0), rcond=1e-7) for each in both)
    return float(np.linalg.svd(first.T @ second, compute_uv=False).max(initial=0.0))


def _sampled(rows: Indices) -> Indices:
    if len(rows) <= _MOST_TESTED:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, _MOST_TESTED, replace=False))


def read_season(season: Any) -> list[Any]:
    """Check ``season=``, and give it as a list."""
    listed = list(season) if isinstance(season, list | tuple) else [season]
    listed = [] if season is None or season is False else listed
    for each in listed:
        is_number = isinstance(each, int | float | np.number) and not isinstance(each, bool)
        if not (
            2 <= each < np.inf if is_number else isinstance(each, str) and each in (*_DAYS, "auto")
        ):
            raise DistregError(
                "season must be 'auto', 'year', 'week', 'day', a number of times of 2 or more, or "
                f"a list of these, not {each!r}."
            )
    return list(dict.fromkeys(listed))


def candidates(line: Timeline, *, any_period: bool) -> list[Cycle]:
    """List the cycles that the series could show: the calendar's, or for numbers some periods."""
    periods = sorted({*_USUAL_PERIODS, *(range(2, _MOST_PARTS + 1) if any_period else ())})
    found = []
    for name in _DAYS if line.in_days else periods:
        with suppress(DistregError):
            found.append(Cycle.of(name, line))
    return found


def clearest(cycles: Sequence[Cycle], residuals: Floats, alpha: float) -> Cycle | None:
    """Give the cycle that explains most of the times' residuals, if an F test finds any.

    The test allows for a slow drift and for the residual before, so that neither passes for one.
    """
    size, line = len(residuals), cycles[0].line if cycles else None
    if line is None or size < 16 or not residuals.any():
        return None
    rows = _sampled(np.arange(1, size))
    places, y = line.places[rows] - line.places[0], residuals[rows]
    others = np.column_stack([np.vander(2 * places / places[-1] - 1, 4), residuals[rows - 1]])
    plain, best, most = _left(others, y), None, 0.0
    for cycle in cycles:
        for count in sorted({1, min(3, round(cycle.n_parts) // 2)}):
            waves = np.column_stack(list(waves_of(places / cycle.length, count).values()))
            left = _left(np.hstack([others, waves]), y)
            df, spare = left[1] - plain[1], len(y) - left[1]
            if df == 0 or not left[0] < plain[0]:
                continue
            ratio = plain[0] / max(left[0], 1e-20 * plain[0])
            pvalue = special.fdtrc(df, spare, (ratio - 1) * spare / df) * 2 * len(cycles)
            if pvalue < alpha and (score := len(y) * np.log(ratio) - df * np.log(len(y))) > most:
                best, most = cycle, score
    return best


def _left(columns: Floats, y: Floats) -> tuple[float, int]:
    """Give the residual sum of squares of `y` on some columns, and their rank."""
    slopes, _, rank, _ = np.linalg.lstsq(columns, y, rcond=1e-7)
    return float(np.sum((y - columns @ slopes) ** 2)), int(rank)
