"""Pointwise confidence limits for a monotone trend.

The error of a plateau over its standard error has a pivotal limiting distribution (Deng, Han and
Zhang 2021). Its quantile takes the place of the normal one in a likelihood-ratio interval.
"""

from typing import Any

import numpy as np
from scipy import special

from distreg.arrays import Floats
from distreg.inference.intervals import critical_value
from distreg.likelihood.mean import MeanModel
from distreg.trend.growth import rate_variance

# Those quantiles over the normal ones, as examples/trend_simulation.py prints them.
_ALPHAS = np.array([0.9, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.001, 0.0001])
_RATIOS = np.array([0.824, 0.84, 0.873, 0.92, 0.96, 1.02, 1.076, 1.139, 1.179, 1.217, 1.289, 1.375])
_FEW_MEANS = 16


def pivot_quantile(alpha: float, df: float) -> float:
    """Give the multiple of a plateau's standard error that covers all but `alpha`."""
    normal = critical_value(alpha)
    ratio = np.interp(normal, -special.ndtri(_ALPHAS / 2), _RATIOS)
    return float(ratio * (-special.stdtrit(max(df, 1.0), alpha / 2) if np.isfinite(df) else normal))


def mean_limits(
    mean_model: MeanModel,
    means: Floats,
    variances: Floats,
    quantile: Any,
    alpha: Any,
    rate_shares: Floats | float = 0.0,
) -> tuple[Floats, Floats]:
    """Give the limits of some means, from their relative variances.

    They are the family's likelihood-ratio limits. As far as the variance is that of a noisy rate,
    by its `rate_shares`, they move to limits that are even on the scale of the log or the logit.
    """
    limits = _family_limits(mean_model, means, variances, quantile, alpha)
    if not np.any(rate_shares):
        return limits
    bounded = mean_model.responses[1] == 1
    to_line, from_line = (special.logit, special.expit) if bounded else (np.log, np.exp)
    with np.errstate(all="ignore"):
        squares = variances * mean_model.variance(means) / rate_variance(mean_model, means)
        reach = np.outer([-1, 1], quantile * np.sqrt(np.log1p(squares)))
        moves = rate_shares * (from_line(to_line(means) + reach) - limits)
    return tuple(limits + np.where(np.isfinite(moves), moves, 0.0))


def _family_limits(
    mean_model: MeanModel, means: Floats, variances: Floats, quantile: Any, alpha: Any
) -> tuple[Floats, Floats]:
    (low, high), squared = mean_model.means, quantile**2
    # At an end of the range this threshold gives the exact limit for counts.
    at_end = (means == low) | (means == high)
    allowed = variances * np.where(at_end, np.maximum(squared, -2 * np.log(alpha / 2)), squared)
    if mean_model.constant_variance or np.isinf(low):
        margin = np.sqrt(allowed * mean_model.variance(means))
        return np.maximum(means - margin, low), np.minimum(means + margin, high)
    sides = np.repeat([-1, 1], len(means))
    limits = _limits(mean_model, np.tile(means, 2), np.tile(allowed, 2), sides)
    return tuple(np.where(np.isnan(variances), np.nan, limits.reshape(2, -1)))


def plateau_limits(
    mean_model: MeanModel,
    means: Floats,
    variances: Floats,
    alpha: float,
    df: float,
    rate_shares: Floats | float = 0.0,
) -> tuple[Floats, Floats]:
    """Give the limits of each plateau of a monotone sequence, from its relative variance."""
    lower, upper = mean_limits(
        mean_model, means, variances, pivot_quantile(alpha, df), alpha, rate_shares
    )
    # What bounds an earlier level of a rising trend from below bounds every later one too.
    order = slice(None, None, 1 if means[0] <= means[-1] else -1)
    lower[order] = np.fmax.accumulate(lower[order])
    upper[order][::-1] = np.fmin.accumulate(upper[order][::-1])
    unknown = np.isnan(variances)
    return np.where(unknown, np.nan, lower), np.where(unknown, np.nan, upper)


@np.errstate(all="ignore")
def _limits(mean_model: MeanModel, means: Floats, allowed: Floats, sides: Floats) -> Floats:
    """Find the mean above or below each at which the deviance reaches what is `allowed`."""
    low, high = mean_model.means
    to_line, from_line, reach = (special.logit, special.expit, 36.0)
    if np.isinf(high):
        to_line, from_line, reach = np.log, np.exp, 200.0
    inside, width = np.clip(to_line(means), -reach, reach), 2 * reach * sides
    # For few means, many trials at once cost no more than one.
    bits = 6 if len(means) < _FEW_MEANS else 3 if len(means) < 10 * _FEW_MEANS else 1
    trials, values = np.arange(1, 2**bits)[:, None], np.tile(means, 2**bits - 1)
    for _ in range(54 // bits):
        width = width / 2**bits
        places = (inside + trials * width).clip(-reach, reach)
        deviances = 2 * mean_model.divergence(values, from_line(places.ravel()))
        beyond = np.logical_or.accumulate(deviances.reshape(places.shape) > allowed)
        inside = inside + width * np.sum(~beyond, axis=0)
    outside = (inside + width).clip(-reach, reach)
    limit = np.where(np.abs(outside) == reach, np.where(sides < 0, low, high), from_line(outside))
    return np.where((allowed > 0) & (sides * (limit - means) > 0), limit, means)
