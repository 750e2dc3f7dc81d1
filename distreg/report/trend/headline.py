"""The first sentence of a report: how much the series changed, and how sure that is."""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats
from distreg.report.trend.notes import cycle_words
from distreg.report.trend.periods import Periods
from distreg.report.trend.subject import Subject, amount
from distreg.report.trend.wording import digits_for, number, p_value
from distreg.trend.findings import Findings


@dataclass(frozen=True, eq=False)
class Story:
    """What a report says first. `table` is that of `Ends`, and `pvalue` may have been adjusted."""

    findings: Findings
    subject: Subject
    periods: Periods
    table: Floats | None
    pvalue: float
    alpha: float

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

    def _from_and_to(self) -> str:
        assert self.table is not None and self.findings.ends is not None
        size, (start, end) = self.findings.ends.size, self._levels(self.table[:2, 0])
        first, last = self.periods.when(0, size - 1), self.periods.when(-size, -1)
        return f"from {'an average of ' if size > 1 else ''}{start} {first} to {end} {last}"

    def _amount(self, *, signed: bool) -> str:
        assert self.table is not None
        return amount(self.table, self.findings, self.subject.per, self.alpha, signed=signed)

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
        """The finding, in one sentence."""
        findings, table, direction = self.findings, self.table, self.direction
        subject = f"{self.subject}{self._averages}"
        between = f"between {self.periods.name(0)} and {self.periods.name(-1)}"
        rising = (direction or findings.increasing) > 0
        moved, move = ("rose", "rise") if rising else ("fell", "fall")
        if table is None:
            found = "evidence" if direction else "no clear evidence"
            return f"There is {found} of a {move} in {subject} {between}."
        if direction and not np.any(direction * table[2] <= 0):
            by = self._amount(signed=False)
            return f"T{subject[1:]} {moved} {self._from_and_to()}, by {by}{self._events}."
        went = f"it went {self._from_and_to()}, a change of {self._amount(signed=True)}"
        if direction:
            return f"There is evidence of a {move} in {subject} at some time {between}, but {went}."
        move = "change" if findings.asked.two_sided else move
        if not table[2].any() or (table[2, 0] == 0 and len(findings.means) == 1):
            level = self._levels(findings.means[:1])[0]
            return (
                f"There is no evidence of a {move} in {subject} {between}: it is flat at {level}."
            )
        hidden = f", though {cycle_words(findings.missed)} may hide one" if findings.missed else ""
        subject = subject.rstrip(",")
        return f"There is no clear evidence of a {move} in {subject}{hidden}: {went}."

    @property
    def support(self) -> str:
        """What the test says, and what a fit with few jumps found."""
        findings, chance = self.findings, f"p {p_value(self.pvalue)}"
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
