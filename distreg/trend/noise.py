"""The dispersion and the autocorrelation of a trend's residuals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal, special

from distreg.arrays import Floats, Indices

# The degrees of freedom that a plateau costs. Along a slope it follows the noise more.
FLAT_COST, SLOPING_COST = 1.0, 1.5
# With fewer degrees of freedom between times, nothing can be learnt of their dependence.
LEAST_DF = 20
_HIGHEST_ORDER = 12
# Fewer times than this are taken as independent.
FEWEST_FOR_AUTOCORRELATION = 8
_MODERATE, _BIAS, _ERRORS = 0.42, 7.0, 0.5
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
    """

    dispersion: float
    row_dispersion: float
    df: float
    head: Floats

    @property
    def order(self) -> int:
        """The order of the autoregression; zero for independent times."""
        return len(self.head) - 1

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


def lagged_products(residuals: Floats, n_lags: int) -> Floats:
    """Give the sums of products of residuals from lag 0 to `n_lags`."""
    size = len(residuals)
    return np.array([residuals[lag:] @ residuals[: size - lag] for lag in range(n_lags + 1)])


def plausible_autocorrelation(residuals: Floats) -> float:
    """Give about the greatest first-order autocorrelation that a monotone fit's residuals allow.

    It is the estimate plus its bias and a standard error, and at most a moderate one.
    """
    if (size := len(residuals)) < FEWEST_FOR_AUTOCORRELATION or not residuals.any():
        return 0.0
    total, neighbours = lagged_products(residuals, 1)
    return float(min(neighbours / total + _BIAS / size + _ERRORS / np.sqrt(size), _MODERATE))


def _left_over(count: float, spent: float, cost: float) -> float:
    """Give the residual degrees of freedom once plateaus have taken `spent` at face value."""
    return max(count - cost * spent, (count - spent) / 2)


def estimate_noise(
    residuals: Floats,
    sizes: Indices,
    pearson_chi2: float,
    n_obs: float,
    n_slopes: int,
    *,
    cost: float,
    least: float,
    scale: float | None,
    autocorrelation: float | None,
) -> Noise:
    """Estimate the noise from a monotone fit, allowing for what the fit took out of it.

    Parameters
    ----------
    residuals, sizes
        The standardised residual of each time, and the number of times in each plateau.
    pearson_chi2, n_obs
        Pearson's statistic of the single rows, and their number.
    cost
        The degrees of freedom that a plateau takes.
    least
        The least dispersion that is believed.
    scale, autocorrelation
        A dispersion and a first-order autocorrelation that the user has fixed.
    """
    n_times, df = len(residuals), _left_over(n_obs - n_slopes, len(sizes), cost)
    by_row = pearson_chi2 / df if df > 1e-8 else np.nan
    head = np.array([1.0, autocorrelation] if autocorrelation else [1.0])
    noise = Noise(by_row, by_row, df, head)
    learnable = n_times - n_slopes - len(sizes) >= LEAST_DF and residuals.any()
    if learnable or (autocorrelation and n_obs == n_times and df > 1e-8):
        noise = _between_times(
            noise, residuals, sizes, n_slopes, cost, fixed=autocorrelation is not None
        )
        if n_obs > n_times:
            noise = replace(noise, dispersion=max(noise.dispersion, by_row), row_dispersion=by_row)
    if scale is not None or (least and not noise.dispersion > least):
        known = least if scale is None else scale
        fixed = autocorrelation is not None or noise.order == 0
        # What the floor adds to the variance is independent from time to time.
        share = noise.dispersion / known if scale is None and not fixed else 1.0
        head = np.r_[1.0, share * noise.head[1:]]
        return Noise(known, known, np.inf if fixed else noise.df, head)
    if least and df < LEAST_DF and special.chdtrc(df, pearson_chi2 / least) > 0.05:
        # Few counts that could well have the family's variance do not call for Student's tails.
        noise = replace(noise, df=np.inf)
    return replace(noise, row_dispersion=max(noise.row_dispersion, least))


def _between_times(
    noise: Noise, residuals: Floats, sizes: Indices, n_slopes: int, cost: float, *, fixed: bool
) -> Noise:
    n_times = len(residuals)
    lags = np.arange(1 + (0 if fixed else min(max(n_times // 50, 1), _HIGHEST_ORDER)))
    products = lagged_products(residuals, lags[-1])
    lengths, counts = np.unique(sizes, return_counts=True)
    overlap = np.maximum(1 - lags[:, None] / lengths, 0.0)
    # A plateau takes more out of autocorrelated residuals, so the estimate is iterated.
    for _ in range(3):
        taken = overlap @ (counts * np.minimum(noise.inflation(lengths), lengths))
        df = _left_over(n_times - n_slopes, min(taken[0], max(len(sizes), 0.5 * n_times)), cost)
        dispersion, head = products[0] / df, noise.head
        if not fixed:
            removed = (n_times - n_slopes - df) * taken / taken[0]
            removed[1:] /= np.sqrt(cost)
            corrected = (products / dispersion + removed) / (n_times - n_slopes)
            head = np.clip(corrected, -0.99, 0.99) + 0.01 * (lags == 0)
            shares = _levinson(head)[1]
            scores = df * np.log(shares) + 2 * np.arange(len(shares))
            head = head[: 1 + int(np.argmin(scores))]
        noise = Noise(dispersion, dispersion, df, head)
    if fixed:
        return noise
    long_run = noise.inflation(np.array([n_times]))[0]
    return replace(noise, df=df / (long_run + noise.order) if noise.order else df)
