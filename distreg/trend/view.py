"""A trend's findings with their labels: the frames that the summary, plot and report all show."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Indices
from distreg.design.layout import Term
from distreg.design.tables.times import format_times
from distreg.results.fit import Fit
from distreg.results.intervals import critical_value
from distreg.results.uncertainty import Uncertainty
from distreg.trend import wording
from distreg.trend.findings import Findings
from distreg.trend.fit import TrendFit


@dataclass(frozen=True, eq=False)
class View:
    """Labels for a trend, which may have been loaded and then has no rows."""

    results: Uncertainty
    fit: Fit
    findings: Findings
    _limits: dict[float, tuple[Floats, Floats]] = field(default_factory=dict)

    @property
    def with_rows(self) -> TrendFit | None:
        """The fit, if it still has its rows."""
        return self.fit if isinstance(self.fit, TrendFit) else None

    @cached_property
    def term(self) -> Term:
        """The term of the times."""
        return next(term for term in self.fit.specification.layout.terms if term.kind == "steps")

    @cached_property
    def times(self) -> pd.Index:
        """The distinct times, in order."""
        assert self.term.effects is not None
        return self.term.effects.labels.rename(self.term.variables[0])

    @cached_property
    def covariates(self) -> Indices:
        """The positions of the covariates' coefficients."""
        slopes = self.fit.specification.layout.slopes
        return slopes[(slopes < self.term.start) | (slopes >= self.term.stop)]

    @cached_property
    def subject(self) -> str:
        """What the trend is the mean of."""
        dataset = self.fit.specification.dataset
        name = dataset.response_name
        if self.fit.specification.likelihood.name == "Binomial" and " + " in name:
            name = f"the share of {name.partition(' + ')[0]}"
        if dataset.has_exposure:
            name += f" per unit of {dataset.encoder.shifts['exposure'] or 'exposure'}"
        return name

    def written(self, positions: Indices) -> list[str]:
        """Write the times at some positions."""
        return format_times(self.times[positions])

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        """Give the lower and upper limit of each plateau."""
        critical_value(alpha)
        if (level := float(alpha)) not in self._limits:
            unit = self.fit.specification.likelihood.unit
            self._limits[level] = self.findings.limits(unit, level)
        return self._limits[level]

    def plateaus(self, alpha: float) -> pd.DataFrame:
        """Tabulate the plateaus."""
        starts, sizes = self.findings.starts, self.findings.sizes
        lower, upper = self.limits(alpha)
        columns = {"start": self.times[starts], "end": self.times[starts + sizes - 1]}
        columns |= {"n_times": sizes, "level": self.findings.means, "lower": lower, "upper": upper}
        return pd.DataFrame(columns)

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
        return pd.DataFrame(columns)

    def best_supported(self, count: int) -> Indices:
        """Choose the jumps that are largest for their standard errors, and give them in order."""
        findings, unit = self.findings, self.fit.specification.likelihood.unit
        relative = findings.variances if np.all(findings.variances > 0) else 1 / findings.sizes
        middle = (findings.means[1:] + findings.means[:-1]) / 2
        with np.errstate(all="ignore"):
            spread = unit.variance(middle) * (relative[1:] + relative[:-1])
            scores = np.diff(findings.means) ** 2 / spread
        return np.sort(np.argsort(-scores, kind="stable")[:count])

    def finding(self, alpha: float) -> str:
        """Say in plain words what happened."""
        clearest = self.findings.starts[1:][self.best_supported(1)].max(initial=0)
        times = self.written(np.array([0, -1, clearest]))
        return wording.finding(self.findings, self.subject, times, alpha)

    def shown_at(self) -> list[str]:
        """Say at which values of the other variables the trend is shown."""
        separated = bool(self.fit.identification.diverging[self.covariates].any())
        if (rows := self.with_rows) is not None:
            separated = rows.plateaus.separated
        return wording.shown_at(self.fit.specification, len(self.covariates), separated)

    def notes(self) -> list[str]:
        """Say what was left out and what was assumed."""
        n_dropped = self.fit.specification.dataset.n_dropped
        dropped = [f"{n_dropped:,} row(s) with a missing value were dropped."] if n_dropped else []
        return [*dropped, *self.fit.notes]
