"""All that is reported of a trend, as plain values that need no training rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distreg.arrays import Floats, Indices, run_lengths
from distreg.likelihood.mean import MeanModel
from distreg.trend.asked import Asked
from distreg.trend.band import plateau_limits
from distreg.trend.change import Ends
from distreg.trend.outliers import Outlier
from distreg.trend.reversal import Reversal
from distreg.trend.turn import Turn


@dataclass(frozen=True)
class TrendTest:
    """The test of a flat series against a monotone one, from `TrendResults.trend_test`.

    Attributes
    ----------
    statistic : float
        The fall in deviance, over the long-run variance of the residuals.
    pvalue : float
        The chance of so large a statistic if the mean is constant.
    """

    statistic: float
    pvalue: float


@dataclass(frozen=True)
class ReversalTest:
    """The test of a monotone series against one that turns, from `TrendResults.reversal_test`.

    Attributes
    ----------
    statistic : float
        The fall in deviance from the best monotone fit to the best valley or peak, over the
        long-run variance of the residuals about the latter.
    pvalue : float
        At most the chance of so large a statistic if the mean never falls, or never rises.
    time : object
        The time of the lowest or highest point; None if no turn fits better than none.
    """

    statistic: float
    pvalue: float
    time: Any


@dataclass(frozen=True, eq=False)
class Findings:
    """The plateaus of a trend with their uncertainty. The fields are part of the saved format.

    Attributes
    ----------
    increasing
        The direction of the mean.
    starts, means, variances
        For each plateau: the position of its first time, its mean, and the variance of that as a
        multiple of the variance function.
    df
        The degrees of freedom of the variances.
    jumps
        The most jumps allowed, or None.
    ranges
        With few jumps, the first and last position that each may have at 95%; otherwise None.
    dispersion, autocorrelation, order, inflation
        The noise: its size, its correlation at lag one, the order of its autoregression, and the
        factor by which that raises the variance of a long mean.
    ends
        The means of the first and the last tenth of the times; None in the first saved files.
    drifting, bounds
        The coefficients that drift with time, and a row of their `slope_bounds` each.
    events
        The position of the first time after each step that there is evidence was sudden.
    other_way
        The p-value of a clear move against the direction fitted, if there is one.
    missed
        What ``season=`` calls a cycle that the residuals show.
    flat
        The mean of all times and its variance, where the residuals are far from normal.
    rows_a_time
        How many rows each time's value is the mean of, on average.
    signed
        Whether any response is negative, so that ratios mean nothing.
    smooth
        Whether the means are a smooth curve at every time.
    rate_noise, rate_shares
        The relative standard deviation of noise in the rate itself, and its share of each variance.
    by_totals
        Whether times have several rows, and the noise is that of their totals alone.
    reversal, turn
        The test of whether the series turns, which older files lack, and the turn if it is clear.
    outliers
        The times that `ends`, `events` and the tests leave out.
    """

    increasing: bool
    n_times: int
    starts: Indices
    means: Floats
    variances: Floats
    df: float
    jumps: int | None
    ranges: Indices | None
    statistic: float
    pvalue: float
    dispersion: float
    autocorrelation: float
    order: int
    inflation: float
    asked: Asked = field(default_factory=Asked)
    ends: Ends | None = None
    drifting: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    bounds: Floats = field(default_factory=lambda: np.empty((0, 4)))
    events: tuple[int, ...] = ()
    other_way: float | None = None
    missed: str | float | None = None
    flat: tuple[float, float] | None = None
    rows_a_time: float = 1.0
    signed: bool = False
    smooth: bool = False
    rate_noise: float = 0.0
    rate_shares: Floats | float = 0.0
    by_totals: bool = False
    reversal: Reversal | None = None
    turn: Turn | None = None
    outliers: tuple[Outlier, ...] = ()

    @property
    def sizes(self) -> Indices:
        """The number of times in each plateau."""
        return run_lengths(self.starts, self.n_times)

    def limits(self, mean_model: MeanModel, alpha: float) -> tuple[Floats, Floats]:
        """Give the lower and upper limit of each plateau."""
        limits = plateau_limits(
            mean_model, self.means, self.variances, alpha, self.df, self.rate_shares
        )
        return self.around_flat(*limits, mean_model, alpha)

    def around_flat(
        self, lower: Floats, upper: Floats, mean_model: MeanModel, alpha: float
    ) -> tuple[Floats, Floats]:
        """Widen limits to those of a flat series, unless the test rules that out."""
        if self.flat is None or not self.pvalue >= alpha:
            return lower, upper
        mean, variance = np.array(self.flat)[:, None]
        low, high = plateau_limits(mean_model, mean, variance, alpha, self.df)
        return np.minimum(lower, low), np.maximum(upper, high)

    def band(self, limits: Floats) -> tuple[Floats, Floats]:
        """Spread the plateaus' limits over the times. Near a jump, either level is possible."""
        lower, upper = (np.repeat(each, self.sizes) for each in limits)
        for jump, (first, last) in enumerate([] if self.ranges is None else self.ranges):
            lower[first:last] = np.minimum(lower[first:last], limits[0][jump : jump + 2].min())
            upper[first:last] = np.maximum(upper[first:last], limits[1][jump : jump + 2].max())
        return lower, upper
