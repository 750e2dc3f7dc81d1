"""The first sentence of a report: how much the series changed, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats
from distreg.report.trend.notes import cycle_words
from distreg.report.trend.periods import Periods
from distreg.report.trend.subject import Subject, amount, is_relative
from distreg.report.trend.wording import digits_for, number, p_value
from distreg.trend.findings import Findings
from distreg.trend.outliers import Outlier

_MOVE, _MOVED = {1: "rise", -1: "fall"}, {1: "rose", -1: "fell"}
_ENDED = {1: "higher", -1: "lower"}


def outlier_words(
    outliers: Sequence[Outlier], periods: Periods, per: float, *, relative: bool = True
) -> str:
    """Name the times that lie far off a series, each with its value and the usual one."""
    found = []
    for each in outliers:
        values, low = per * np.array([each.value, each.usual]), each.value < each.usual
        value, usual = (number(own, digits_for(values)) for own in values)
        end = {0: "first", len(periods.times) - 1: "last"}.get(each.position)
        text = f"the {end} {periods.unit}, " if end else "time " * periods.bare
        text += f"{periods.name(each.position)}, which at {value} is far "
        text += f"{'below' if low else 'above'} the {usual} beside it"
        found.append(f"{text} and may be incomplete" if end and low and relative else text)
    return "; and ".join(found)


def _side(table: Floats) -> int:
    """Give 1 or -1 if the interval of a change lies all above zero or all below, and else 0."""
    return int(np.all(table[2] > 0)) - int(np.all(table[2] < 0))


@dataclass(frozen=True, eq=False)
class Story:
    """What a report says first. `table` is that of `Ends`, and `pvalue` may have been adjusted.

    If the series turns, `legs` has such a table for each side of the turn.
    """

    findings: Findings
    subject: Subject
    periods: Periods
    table: Floats | None
    pvalue: float
    alpha: float
    legs: Sequence[Floats] = ()

    def _levels(self, values: Floats) -> list[str]:
        values = self.subject.per * values
        return [number(each, digits_for(values)) for each in values]

    @property
    def _averages(self) -> str:
        """Say what a value is the mean of, where times repeat."""
        rows = self.findings.rows_a_time
        if rows < 1.005:
            return ""
        count = f"{rows:,.0f}" if abs(rows - round(rows)) < 1e-9 else f"about {rows:,.1f}"
        return f", as the mean of {count} rows for each {self.periods.times.name},"

    def _when(self, run: range) -> str:
        return self.periods.when(run[0], run[-1])

    def _from_and_to(self, means: Floats, runs: Sequence[range]) -> list[str]:
        """Write the means of some runs of times, the first after "from" and the rest after "to"."""
        words = [f"from {'an average of ' if len(runs[0]) > 1 else ''}", "to ", "to "]
        levels = zip(words, self._levels(means), runs, strict=False)
        return [f"{word}{level} {self._when(run)}" for word, level, run in levels]

    def _amount(self, table: Floats, *, signed: bool) -> str:
        return amount(table, self.findings, self.subject.per, self.alpha, signed=signed)

    @property
    def _events(self) -> str:
        if not (events := self.findings.events) or self.findings.other_way is not None:
            return ""
        *first, last = self.periods.when(events[0], events[0]), *map(self.periods.name, events[1:])
        steps = f"sudden steps {', '.join(first)} and" if first else "a sudden step"
        return f", with {steps} {last}"

    @property
    def direction(self) -> int:
        """1 or -1 where there is evidence of a rise or a fall, and else 0."""
        own = 1 if self.findings.increasing else -1
        return -own if self.findings.other_way is not None else own * bool(self.pvalue < self.alpha)

    @property
    def headline(self) -> str:
        """The finding in one sentence, and in another what it leaves out."""
        return (self._turn if self.legs else self._change) + self._outliers

    @property
    def _turn(self) -> str:
        turn, legs = self.findings.turn, self.legs
        assert turn is not None
        means = np.r_[legs[0][:2, 0], legs[1][1, 0]]
        start, middle, end = self._from_and_to(means, [range(*each) for each in turn.windows])
        word, _, time = self.periods.when(turn.position, turn.position).partition(" ")
        turned = f"{self.subject}{self._averages} turned {word} about {time}"
        ways = (-1, 1) if turn.valley else (1, -1)
        if all(_side(leg) == way for leg, way in zip(legs, ways, strict=True)):
            first, second = (self._amount(leg, signed=False) for leg in legs)
            return (
                f"T{turned[1:]}: it {_MOVED[ways[0]]} {start} {middle}, by {first}, and then "
                f"{_MOVED[ways[1]]} {end}, by {second}{self._events}."
            )
        first, second = (self._amount(leg, signed=True) for leg in legs)
        return (
            f"There is evidence that {turned}, from a {_MOVE[ways[0]]} to a {_MOVE[ways[1]]}, but "
            f"how far is uncertain: it went {start} {middle}, a change of {first}, and then {end}, "
            f"a change of {second}."
        )

    @property
    def _change(self) -> str:
        findings, table, direction = self.findings, self.table, self.direction
        subject = f"{self.subject}{self._averages}"
        between = f"between {self.periods.name(0)} and {self.periods.name(-1)}"
        move = _MOVE[direction or (1 if findings.increasing else -1)]
        if table is None or findings.ends is None:
            found = "evidence" if direction else "no clear evidence"
            return f"There is {found} of a {move} in {subject} {between}."
        from_and_to = " ".join(
            self._from_and_to(table[:2, 0], findings.ends.runs(findings.n_times))
        )
        if direction and not np.any(direction * table[2] <= 0):
            by = self._amount(table, signed=False)
            return f"T{subject[1:]} {_MOVED[direction]} {from_and_to}, by {by}{self._events}."
        went = f"it went {from_and_to}, a change of {self._amount(table, signed=True)}"
        if direction:
            return (
                f"There is evidence of a {move} in {subject} at some time {between}, but not that "
                f"it ended {_ENDED[direction]} than it began: {went}."
            )
        if side := _side(table):
            alone = findings.pvalue < self.alpha
            why = "among so many groups that" if alone else "the series as a whole"
            return (
                f"T{subject[1:]} ended {_ENDED[side]} than it began, though {why} does not "
                f"establish a trend: {went}."
            )
        move = "change" if findings.asked.two_sided else move
        if not table[2].any() or (table[2, 0] == 0 and len(findings.means) == 1):
            level = self._levels(table[:1, 0] if findings.outliers else findings.means[:1])[0]
            return (
                f"There is no evidence of a {move} in {subject} {between}: it is flat at {level}."
            )
        hidden = f", though {cycle_words(findings.missed)} may hide one" if findings.missed else ""
        subject = subject.rstrip(",")
        return f"There is no clear evidence of a {move} in {subject}{hidden}: {went}."

    @property
    def _outliers(self) -> str:
        findings = self.findings
        found = outlier_words(
            findings.outliers, self.periods, self.subject.per, relative=is_relative(findings)
        )
        return f" That leaves out {found}." if found else ""

    @property
    def support(self) -> str:
        """What the test says, and what a fit with few jumps found."""
        findings, chance = self.findings, f"p {p_value(self.pvalue)}"
        if self.legs and findings.reversal and self.table is not None:
            return (
                f"Chance is an unlikely cause of the turn (p {p_value(findings.reversal.pvalue)}). "
                f"From the start to the end the change is {self._amount(self.table, signed=True)}."
            )
        if findings.other_way is not None:
            return f"Chance is an unlikely cause (p {p_value(findings.other_way)})."
        if not self.direction:
            return f"Chance alone could produce the fitted trend ({chance})."
        text = f"Chance is an unlikely cause ({chance})."
        starts = findings.starts
        if findings.jumps is not None and len(starts) == 2 and starts[1] in findings.events:
            start, end = self._levels(findings.means)
            moved, at = "rose" if findings.increasing else "fell", self.periods.name(starts[1])
            text += f" The fit {moved} from {start} to {end} in one step, at {at}."
        return text

    @property
    def finding(self) -> str:
        """The `headline` with its `support`."""
        return f"{self.headline} {self.support}"
