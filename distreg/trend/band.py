"""Pointwise confidence limits for a monotone trend.

The error of a plateau over its standard error has a limit law that is free of unknowns (Deng, Han
and Zhang 2021). Its quantile takes the place of the normal one in a likelihood-ratio interval.
"""

import numpy as np
from scipy import special

from distreg.arrays import Floats
from distreg.likelihood.unit import SquaredLoss, UnitLoss
from distreg.results.intervals import critical_value

# The quantiles of that law over the normal ones, as examples/trend_simulation.py prints them.
_ALPHAS = np.array([0.9, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.001, 0.0001])
_RATIOS = np.array([0.824, 0.84, 0.873, 0.92, 0.96, 1.02, 1.076, 1.139, 1.179, 1.217, 1.289, 1.375])


def pivot_quantile(alpha: float, df: float) -> float:
    """Give the multiple of a plateau's standard error that covers all but `alpha`."""
    normal = critical_value(alpha)
    ratio = np.interp(normal, -special.ndtri(_ALPHAS / 2), _RATIOS)
    return float(ratio * (-special.stdtrit(max(df, 1.0), alpha / 2) if np.isfinite(df) else normal))


def plateau_limits(
    unit: UnitLoss, means: Floats, variances: Floats, alpha: float, df: float
) -> tuple[Floats, Floats]:
    """Give the limits of each plateau of a monotone sequence, from its relative variance."""
    (low, high), squared = unit.means, pivot_quantile(alpha, df) ** 2
    # At an end of the range this threshold gives the exact limit for counts.
    at_end = (means == low) | (means == high)
    allowed = variances * np.where(at_end, max(squared, -2 * np.log(alpha / 2)), squared)
    if isinstance(unit, SquaredLoss) or np.isinf(low):
        margin = np.sqrt(allowed * unit.variance(means))
        lower, upper = np.maximum(means - margin, low), np.minimum(means + margin, high)
    else:
        lower, upper = (_limit(unit, means, allowed, side) for side in (-1, 1))
    # What bounds an earlier level of a rising trend from below bounds every later one too.
    order = slice(None, None, 1 if means[0] <= means[-1] else -1)
    lower[order] = np.fmax.accumulate(lower[order])
    upper[order][::-1] = np.fmin.accumulate(upper[order][::-1])
    unknown = np.isnan(variances)
    return np.where(unknown, np.nan, lower), np.where(unknown, np.nan, upper)


@np.errstate(all="ignore")
def _limit(unit: UnitLoss, means: Floats, allowed: Floats, side: int) -> Floats:
    """Find the mean on one side at which the deviance reaches what is allowed, by bisection."""
    low, high = unit.means
    to_line, from_line, reach = (special.logit, special.expit, 36.0)
    if np.isinf(high):
        to_line, from_line, reach = np.log, np.exp, 200.0
    inside = np.clip(to_line(means), -reach, reach)
    outside = np.full(len(means), side * reach)
    for _ in range(52):
        middle = (inside + outside) / 2
        beyond = 2 * unit.evaluate(means, unit.link.predictor(from_line(middle)))[0] > allowed
        inside, outside = np.where(beyond, inside, middle), np.where(beyond, middle, outside)
    limit = np.where(np.abs(outside) == reach, low if side < 0 else high, from_line(outside))
    limit = np.where(allowed > 0, limit, means)
    return np.minimum(limit, means) if side < 0 else np.maximum(limit, means)
