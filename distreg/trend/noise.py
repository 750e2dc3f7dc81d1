"""The dispersion and the autocorrelation of a trend's residuals."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from distreg.arrays import Floats, Indices

# With fewer degrees of freedom between times, nothing can be learnt of their dependence.
LEAST_DF = 20
# Fewer times than this are taken as independent.
FEWEST_FOR_AUTOCORRELATION = 8
_MONOTONE = 7.0, 0.5, 0.42
_TRIED, _QUANTILE = np.linspace(0, 0.7, 36), 0.7
# By simulation: the share of plateaus that hides all dependence, and how far a share lowers it.
_STEEPEST, _LOWERED = 0.87, 0.8
_LONGEST_LAG = 5000


@dataclass(frozen=True, eq=False)
class Noise:
    """The variance of the residuals as a multiple of the family's, and their autoregression.

    Attributes
    ----------
    dispersion, row_dispersion
        For all rows of one time together, and for single rows. NaN if nothing is left over.
    df
        The degrees of freedom of the variance of a long mean; infinite if it is not estimated.
    head
        The autocorrelations from lag 0 to the order of the autoregression.
    growth, usual_factor
        The `dispersion` is a mean over the times. A time's own is ``1 + growth * ratio`` over the
        `usual_factor` times that; see `distreg.trend.growth`.
    """

    dispersion: float
    row_dispersion: float
    df: float
    head: Floats
    growth: float = 0.0
    usual_factor: float = 1.0

    @property
    def order(self) -> int:
        """The order of the autoregression; zero for independent times."""
        return len(self.head) - 1

    def factors(self, ratios: Floats) -> Floats:
        """Give the dispersions of times with these `rate_ratios`, over the mean one."""
        return (
            (1 + self.growth * ratios) / self.usual_factor if self.growth else np.ones(len(ratios))
        )

    def rate_shares(self, ratios: Floats) -> Floats:
        """Give the share of those times' variance that goes with the square of the mean."""
        return 1 - 1 / (self.factors(ratios) * self.usual_factor)

    def _filter(self) -> tuple[Floats, Floats]:
        """Give the filter whose response to an impulse is the autocorrelation function."""
        denominator = np.r_[1.0, -_levinson(self.head)[0][-1]]
        return np.convolve(denominator, self.head)[: max(self.order, 1)], denominator

    def autocorrelations(self, count: int) -> Floats:
        """Give the autocorrelations from lag 0."""
        return signal.lfilter(*self._filter(), np.eye(1, count)[0])

    def inflation(self, sizes: Indices) -> Floats:
        """Give how much dependence multiplies the variance of a mean of so many times in a row."""
        if self.order == 0:
            return np.ones(len(sizes))
        sizes = np.minimum(sizes, _LONGEST_LAG)
        sums = 2 * np.cumsum(self.autocorrelations(int(sizes.max(initial=1)))) - 1
        # A negative estimate is more often chance than fact, and would narrow the band.
        return np.maximum(np.cumsum(sums)[sizes - 1] / sizes, 1.0)

    def long_run(self, n_times: int) -> float:
        """Give the long-run dispersion: `n_times` times the variance of a mean of that many."""
        return float(self.dispersion * self.inflation(np.array([n_times]))[0])

    def covariance(self, loadings: Floats) -> Floats:
        """Give the covariance of ``loadings.T @ residuals``, with a row for each time."""
        if self.order == 0:
            return self.dispersion * (loadings.T @ loadings)
        carried = np.column_stack(
            [signal.lfilter(*self._filter(), column) @ loadings for column in loadings.T]
        )
        return self.dispersion * (carried + carried.T - loadings.T @ loadings)


def _levinson(autocorrelations: Floats) -> tuple[list[Floats], Floats]:
    """Give each stationary order's coefficients and innovation variance (Levinson-Durbin)."""
    fits, shares = [np.empty(0)], [1.0]
    for lag in range(1, len(autocorrelations)):
        partial = (autocorrelations[lag] - fits[-1] @ autocorrelations[lag - 1 : 0 : -1]) / shares[
            -1
        ]
        if not abs(partial) < 1:
            break
        fits.append(np.r_[fits[-1] - partial * fits[-1][::-1], partial])
        shares.append(shares[-1] * (1 - partial**2))
    return fits, np.array(shares)


def autoregression(autocorrelations: Floats, df: float) -> Floats:
    """Give the autocorrelations up to the order that AIC chooses."""
    shares = _levinson(autocorrelations)[1]
    scores = df * np.log(shares) + 2 * np.arange(len(shares))
    return autocorrelations[: 1 + int(np.argmin(scores))]


def lagged_products(residuals: Floats, n_lags: int) -> Floats:
    """Give the sums of products of residuals from lag 0 to `n_lags`."""
    size = len(residuals)
    return np.array([residuals[lag:] @ residuals[: size - lag] for lag in range(n_lags + 1)])


def likely_autocorrelation(residuals: Floats, n_plateaus: int) -> float:
    """Give a first-order autocorrelation for residuals that are too few to estimate one well.

    Each plateau lowers their correlation, and hides more of the true one. It is a quantile of the
    posterior, from even odds on none and on any up to a strong one; so it is often zero.
    """
    if (size := len(residuals)) < FEWEST_FOR_AUTOCORRELATION or not residuals.any():
        return 0.0
    (total, neighbours), share = lagged_products(residuals, 1), min(n_plateaus / size, _STEEPEST)
    expected = _TRIED * (1 - share / _STEEPEST) - _LOWERED * min(share, 0.5)
    logs = -size * (neighbours / total - expected) ** 2 / 2
    masses = np.cumsum(np.exp(logs - logs.max()) * np.where(_TRIED > 0, 1, len(_TRIED) - 1))
    # Once there surely is some, its median is enough.
    wanted = min(_QUANTILE * masses[-1], (masses[0] + masses[-1]) / 2)
    return float(_TRIED[np.searchsorted(masses, wanted)])


def plausible_autocorrelation(residuals: Floats, *, turning: bool = False) -> float:
    """Give about the greatest first-order autocorrelation that a fit's residuals allow.

    It is the estimate plus its bias and part of a standard error, and at most a moderate one. A fit
    that is `turning` follows the noise further, and wandering noise passes for a turn more easily.
    """
    if (size := len(residuals)) < FEWEST_FOR_AUTOCORRELATION or not residuals.any():
        return 0.0
    total, neighbours = lagged_products(residuals, 1)
    bias, errors, most = (12.0, 1.0, min(0.15 + 0.03 * size, 0.75)) if turning else _MONOTONE
    return float(min(neighbours / total + bias / size + errors / np.sqrt(size), most))
