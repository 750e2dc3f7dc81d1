"""A trend's findings with their labels: the frames that the summary, plot and report all show."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Indices
from distreg.errors import DistregError
from distreg.inference.intervals import critical_value
from distreg.report.coefficients import Coefficients
from distreg.report.notes import alerts, dropped_rows, words
from distreg.report.trend.headline import Story
from distreg.report.trend.notes import cycle_words, doubts, turned
from distreg.report.trend.periods import Periods
from distreg.report.trend.subject import Subject
from distreg.report.trend.wording import number
from distreg.trend.fitted import FittedTrend
from distreg.trend.notes import ShownAt
from distreg.trend.timeline import Timeline


class View:
    """Labels for a `trend` and its `coefficients`, quoted in the words and units of a `subject`.

    `with_rows` is its fit by steps, which a loaded trend lacks.
    """

    def __init__(self, trend: FittedTrend, coefficients: Coefficients, subject: Subject) -> None:
        self.trend, self.coefficients, self.subject = trend, coefficients, subject
        self.fit, self.findings, self.times = trend.fit, trend.findings, trend.times
        self.with_rows = trend.steps
        self._known: dict[tuple[str, float], Floats] = {}

    def quoted_as(self, subject: Subject) -> "View":
        """Give the same trend in other words and units."""
        other = copy.copy(self)
        other.subject = self.subject.in_units_of(subject)
        return other

    def among(self, n_groups: int, alpha: float) -> "View":
        """Keep a turn, or a move the other way, only if it is clear among so many groups."""
        findings, other = self.findings, copy.copy(self)
        if findings.other_way is not None:
            pvalue = n_groups * findings.other_way
            findings = replace(findings, other_way=pvalue if pvalue < alpha else None)
        if findings.turn and (test := findings.reversal):
            test = test._replace(pvalue=min(n_groups * test.pvalue, 1.0))
            turn = findings.turn if test.pvalue < alpha else None
            findings = replace(findings, reversal=test, turn=turn)
        other.findings = findings
        return other

    def at_averages(self) -> "View":
        """Give the same trend at average covariates, as its own values are."""
        other = copy.copy(self)
        other.subject = self.subject.at_averages
        return other

    @cached_property
    def periods(self) -> Periods:
        """The times, as people write them."""
        return Periods(self.times)

    @cached_property
    def places(self) -> Floats:
        """The times as numbers; dates are counted in days."""
        return (self.with_rows.timeline if self.with_rows else Timeline(self.times)).places

    @cached_property
    def covariates(self) -> Indices:
        """The positions of the covariates' coefficients."""
        layout = self.fit.specification.layout
        term = next(term for term in layout.terms if term.kind in ("steps", "smooth"))
        return layout.slopes[(layout.slopes < term.start) | (layout.slopes >= term.stop)]

    @property
    def only_seasons(self) -> bool:
        """Whether the model has seasons, and no other covariate."""
        n_cycles = len(self.findings.asked.cycles)
        return 0 < n_cycles == len(self.fit.specification.layout.terms) - 2

    def written(self, positions: Indices) -> list[str]:
        """Write the times at some positions."""
        return [self.periods.name(at) for at in positions]

    @property
    def outlier_names(self) -> list[str]:
        """The times that the finding leaves out."""
        return [self.periods.name(each.position) for each in self.findings.outliers]

    def limits(self, alpha: float) -> Floats:
        """Give a row of the plateaus' lower limits, and one of their upper limits."""
        critical_value(alpha)
        if (key := ("limits", float(alpha))) not in self._known:
            self._known[key] = np.array(self.findings.limits(self.trend.mean_model, alpha))
        return self._known[key]

    def change(self, alpha: float) -> Floats:
        """Give the table of the change from the first tenth of the times to the last."""
        critical_value(alpha)
        if self.findings.ends is None:
            raise DistregError("The trend was saved by a version without change(). Fit it again.")
        if (key := ("change", float(alpha))) not in self._known:
            self._known[key] = self.findings.ends.table(self.trend.mean_model, alpha)
        return self._known[key]

    def changepoints(self) -> pd.DataFrame:
        """Tabulate the jumps."""
        findings = self.findings
        before, after = findings.means[:-1], findings.means[1:]
        with np.errstate(all="ignore"):
            ratio = np.where((before < 0) | (after < 0), np.nan, after / before)
        columns = {"time": self.times[findings.starts[1:]], "before": before, "after": after}
        columns |= {"difference": after - before, "ratio": ratio}
        if findings.ranges is not None:
            earliest, latest = findings.ranges.T
            columns |= {"earliest": self.times[earliest], "latest": self.times[latest]}
        return pd.DataFrame(columns)[: 0 if findings.smooth else None]

    def best_supported(self, count: int) -> Indices:
        """Choose the jumps that are largest for their standard errors, and give them in order."""
        findings, mean_model = self.findings, self.trend.mean_model
        relative = findings.variances if np.all(findings.variances > 0) else 1 / findings.sizes
        middle = (findings.means[1:] + findings.means[:-1]) / 2
        with np.errstate(all="ignore"):
            spread = mean_model.variance(middle) * (relative[1:] + relative[:-1])
            scores = np.diff(findings.means) ** 2 / spread
        return np.sort(np.argsort(-scores, kind="stable")[:count])

    def story(self, alpha: float, adjusted: float | None = None) -> Story:
        """Give the finding; for one of several groups, by its `adjusted` p-value."""
        findings = self.findings
        table = None if findings.ends is None else self.change(alpha)
        legs = findings.turn.legs if findings.turn else ()
        tables = [leg.table(self.trend.mean_model, alpha) for leg in legs]
        pvalue = findings.pvalue if adjusted is None else adjusted
        return Story(findings, self.subject, self.periods, table, pvalue, alpha, tables)

    def warnings(self) -> list[str]:
        """Say what a reader must know before trusting the trend."""
        findings, found = self.findings, [message for message, _ in alerts(self.fit)]
        if (turn := findings.turn) is not None:
            found.append(turned(turn.valley, self.periods.name(turn.position), findings.increasing))
        return found + doubts(
            findings.increasing, None if turn else findings.other_way, findings.missed
        )

    def shown_at(self) -> list[str]:
        """Say at which values of the other variables the trend is shown, in its quoted units."""
        if self.subject.lift != 1:
            shifts = self.fit.specification.dataset.encoder.shifts
            others = "the seasons" if self.only_seasons else "the covariates of all rows"
            offset = ", at an offset of zero" if "offset" in shifts else ""
            return [f"The trend is shown averaged over {others}{offset}."]
        separated = bool(self.fit.identification.diverging[self.covariates].any())
        if (rows := self.with_rows) is not None:
            separated = rows.plateaus.separated
        specification, rate = self.fit.specification, self.subject.per == 1
        if self.only_seasons and not (
            separated or "offset" in specification.dataset.encoder.shifts
        ):
            return ["The trend is shown for an average season."]
        return [*map(words, ShownAt.of(specification, len(self.covariates), separated, rate=rate))]

    def notes(self) -> list[str]:
        """Say what was left out and what was assumed."""
        findings, notes = self.findings, dropped_rows(self.fit)
        if findings.asked.two_sided:
            notes.append("The data chose the direction, and the test allows for that.")
        if findings.outliers:
            notes.append(
                f"The tests and the change leave out {' and '.join(self.outlier_names)}. The fit, "
                "its band and any covariates' effects do not. To count every time, pass "
                "keep_outliers=True."
            )
        if findings.by_totals:
            notes.append(
                "The rows of one time scatter otherwise than the times do, so the noise is that of "
                "each time's total. If the rows are strata, standardize= or covariates= adjusts "
                "for them."
            )
        if cycles := findings.asked.cycles:
            notes.append(f"The fit allows for {' and '.join(map(cycle_words, cycles))}.")
        notes += map(words, self.fit.notes)
        if abs(self.subject.lift - 1) > 5e-4:
            notes.append(
                "The headline and the report average the mean itself over the rows, which makes "
                f"their levels {number(self.subject.lift, 4)} times those at average covariates."
            )
        if findings.smooth:
            notes.append(
                f"The curve and its band assume a dispersion of {number(findings.dispersion)}, "
                f"times {findings.inflation:.2f} for autocorrelation. The test and the change do "
                "not assume that the trend is smooth."
            )
        return notes


def shared_subject(views: Iterable[View]) -> Subject:
    """Give one way to quote several trends: for as much exposure as the middle one needs."""
    subjects = sorted((view.subject for view in views), key=lambda each: each.per / each.lift)
    return subjects[len(subjects) // 2]
