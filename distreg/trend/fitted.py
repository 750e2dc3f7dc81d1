"""All that results and reports read of a trend, whether just made or loaded from a file."""

# A cached property stands for a plain attribute of the base class.
# mypy: disable-error-code="override"

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Indices
from distreg.inference.fit import Fit
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Contrasts
from distreg.likelihood.base import Likelihood
from distreg.likelihood.mean import MeanModel
from distreg.trend.change import Ends
from distreg.trend.errors import fit_of
from distreg.trend.findings import Findings
from distreg.trend.fit import TrendFit
from distreg.trend.simultaneous import simultaneous_limits
from distreg.trend.slopes import Bounded


class FittedTrend(ABC):
    """A trend's `fit`, its `findings` and its distinct `times`.

    `steps` is the fit by steps, on which a smooth trend rests too. It has the rows, so a loaded
    trend has None. `rates` are the standardised rates that were fitted, if any were.
    """

    fit: Fitted
    findings: Findings
    times: pd.Index
    steps: TrendFit | None
    rates: pd.DataFrame | None = None

    @abstractmethod
    def ends(self, start: range, end: range, *, named: bool) -> Ends:
        """Give the means of two runs of times. Only those that were `named` keep any outlier."""

    @abstractmethod
    def whole_band(self, alpha: float) -> Floats:
        """Give a row of lower limits and one of upper limits that hold for all times at once."""

    @cached_property
    def mean_model(self) -> MeanModel:
        """The link and the variance function."""
        return mean_model_of(self.fit.specification.likelihood)

    @property
    def test(self) -> tuple[float, float]:
        """The statistic and the p-value of the test against a flat series."""
        return self.steps.test if self.steps else (self.findings.statistic, self.findings.pvalue)

    def with_drift(self, contrasts: Contrasts, columns: Indices) -> Contrasts:
        """Give some coefficients' contrasts, with bounds for those that drift with time."""
        if (steps := self.steps) and steps.specification is self.fit.specification:
            # The rest of the findings would take far longer.
            drifting, bounds, df = (
                steps.factor.others[steps.drifting],
                steps.bounds,
                steps.fit_noise.df,
            )
        else:
            drifting, bounds, df = self.findings.drifting, self.findings.bounds, self.findings.df
        rows = pd.Index(drifting).get_indexer(columns)
        if contrasts.method.name != "wald" or rows.max(initial=-1) < 0:
            return contrasts
        return Bounded(
            **vars(contrasts), drifts=rows >= 0, bounds=bounds[rows[rows >= 0]], bounds_df=df
        )


class Trend(FittedTrend):
    """A trend that has its rows. A smooth one has the fit and the findings of its `curve` too."""

    fit: Fit
    steps: TrendFit
    _of_curve: Findings | None

    def __init__(self, steps: TrendFit, curve: tuple[Fit, Findings] | None = None) -> None:
        self.steps = steps
        self.fit, self._of_curve = curve or (fit_of(steps), None)
        self._bands: dict[float, Floats] = {}

    @cached_property
    def findings(self) -> Findings:
        return self._of_curve or self.steps.findings

    @cached_property
    def times(self) -> pd.Index:
        return self.steps.timeline.times

    def ends(self, start: range, end: range, *, named: bool) -> Ends:
        kept = named and any(each.position in (*start, *end) for each in self.steps.outliers)
        return Ends.between((self.steps if kept else self.steps.core).blocks, start, end)

    def whole_band(self, alpha: float) -> Floats:
        if alpha not in self._bands:
            findings = self.findings
            band = simultaneous_limits(self.steps.blocks, alpha, increasing=findings.increasing)
            lower, upper = findings.around_flat(band[0], band[1], self.mean_model, alpha)
            fitted = np.repeat(findings.means, findings.sizes)
            self._bands[alpha] = np.array([np.minimum(lower, fitted), np.maximum(upper, fitted)])
        return self._bands[alpha]


def mean_model_of(likelihood: Likelihood) -> MeanModel:
    """Give the link and the variance function, or refuse a likelihood that can have no trend."""
    remedy = "Use glm with steps() and Isotonic."
    if not likelihood.single_index:
        likelihood.refuse("independent rows with one mean each, which a trend needs", remedy)
    return likelihood.require_mean_model("a trend", remedy)
