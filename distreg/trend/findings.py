"""All that is reported of a trend, as plain values that need no training rows."""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats, Indices, run_lengths
from distreg.likelihood.unit import UnitLoss
from distreg.trend.band import plateau_limits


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

    @property
    def sizes(self) -> Indices:
        """The number of times in each plateau."""
        return run_lengths(self.starts, self.n_times)

    def limits(self, unit: UnitLoss, alpha: float) -> tuple[Floats, Floats]:
        """Give the lower and upper limit of each plateau."""
        return plateau_limits(unit, self.means, self.variances, alpha, self.df)

    def band(self, limits: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        """Spread the plateaus' limits over the times. Near a jump, either level is possible."""
        lower, upper = (np.repeat(each, self.sizes) for each in limits)
        for jump, (first, last) in enumerate([] if self.ranges is None else self.ranges):
            lower[first:last] = np.minimum(lower[first:last], limits[0][jump : jump + 2].min())
            upper[first:last] = np.maximum(upper[first:last], limits[1][jump : jump + 2].max())
        return lower, upper
