"""The permutation test of a flat series, for residuals that are far from normal.

A monotone fit gains most from the few times at each end, so however long the series, one large
value there is not averaged away. Shuffling the residuals shows how often chance puts one there.
"""

import numpy as np
from scipy import special

from distreg.arrays import Floats
from distreg.trend.flatness import monotone_fits

_FIRST_DRAWS, _MOST_DRAWS, _MOST_CELLS = 200, 3000, 2_000_000
_LONGEST, SKEWED = 10_000, 0.4
# With fewer shuffles beyond the statistic, its chance is read from the tail of the greatest ones.
_ENOUGH, _TAIL = 10, 50


def _moment(values: Floats, order: int) -> float:
    centred = values - values.mean()
    return float(np.mean((centred / centred.std()) ** order)) if centred.any() else 0.0


def skewness(values: Floats) -> float:
    """Give the third standardised moment; zero for equal values."""
    return _moment(values, 3)


def is_irregular(residuals: Floats) -> bool:
    """Tell whether residuals are too skewed or heavy-tailed to be taken as normal."""
    judged = 2 < len(residuals) <= _LONGEST
    return judged and (abs(skewness(residuals)) > SKEWED or _moment(residuals, 4) > 4)


def _gains(residuals: Floats, weights: Floats) -> Floats:
    """Give the fall in the sum of squares from a flat fit to a rising one, for each row."""
    values = residuals / np.sqrt(weights)
    values = values - (values @ weights / weights.sum())[:, None]
    return monotone_fits(values, weights)[0] ** 2 @ weights


def permutation_pvalue(residuals: Floats, weights: Floats, n_slopes: int) -> float:
    """Test a flat fit's standardised residuals against a rise, given each one's information."""
    size, rng = len(residuals), np.random.default_rng(0)
    residuals, weights = residuals / np.abs(residuals).max(), weights / weights.mean()
    # What the covariates took out of the residuals would have been shuffled too.
    observed = _gains(residuals[None], weights)[0] * max(size - n_slopes, 1) / size * (1 - 1e-7)
    gains = np.empty(0)
    for count in (_FIRST_DRAWS, min(_MOST_DRAWS, _MOST_CELLS // size) - _FIRST_DRAWS):
        shuffled = rng.permuted(np.tile(residuals, (count, 1)), axis=1)
        gains = np.sort(np.r_[gains, _gains(shuffled, weights) if count else []])
        beyond = int(np.sum(gains >= observed))
        # More draws are of no use far above the usual levels, or far beyond every draw.
        if beyond > 0.2 * len(gains) or observed > 3 * gains[-1]:
            break
    if beyond >= _ENOUGH:
        return (beyond + 1) / (len(gains) + 1)
    threshold, scale = gains[-_TAIL - 1], gains[-_TAIL:].mean() - gains[-_TAIL - 1]
    tail = _TAIL / len(gains) * np.exp((threshold - observed) / scale) if scale > 1e-9 else 0.0
    # No order is rarer than one among all that can be told apart.
    ties = np.unique(residuals.round(9), return_counts=True)[1]
    rarest = np.exp(special.gammaln(ties + 1).sum() - special.gammaln(size + 1))
    return float(max(beyond / len(gains), min(tail, _ENOUGH / len(gains)), rarest))
