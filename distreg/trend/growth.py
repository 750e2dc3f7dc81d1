"""A variance that grows with the square of the mean, as that of real counts often does.

A time with mean m and weight w has the variance ``dispersion * (V(m) / w + growth * m**2)``. The
second part is noise in the rate itself, which more exposure does not average away. For a proportion
``m * (1 - m)`` stands in place of m. The growth maximises the normal pseudo-likelihood of the
residuals (Carroll and Ruppert 1988, chapter 3).
"""

import numpy as np

from distreg.arrays import Floats
from distreg.likelihood.links import TINY
from distreg.likelihood.mean import MeanModel

# The growth is tried at these multiples of the one that doubles a typical time's variance.
_TRIED = np.r_[0.0, np.geomspace(0.03, 3e4, 31)]
# The gains in deviance that make a growth clear, and for counts any overdispersion at all.
_CLEAR, _OVERDISPERSED = 8.0, 4.0
# That of counts is put down to growth, unless a constant dispersion or both together gain this.
_FOR_CONSTANT, _FOR_BOTH = 2.0, 3.0
_LEAST_DF, _MOST_TIMES = 4, 5000


def rate_variance(mean_model: MeanModel, means: Floats) -> Floats:
    """Give the variance that noise of variance one in the log rate, or the log odds, brings."""
    return (means * (1 - means) if mean_model.responses[1] == 1 else means) ** 2


def rate_ratios(mean_model: MeanModel, means: Floats, weights: Floats) -> Floats:
    """Give `rate_variance` over the family's variance. For Poisson counts that is their mean.

    A time's variance is the family's, times the dispersion, times ``1 + growth * ratio``.
    """
    return weights * rate_variance(mean_model, means) / np.maximum(mean_model.variance(means), TINY)


def estimate_growth(residuals: Floats, spare: Floats, ratios: Floats, least: float) -> float:
    """Estimate the growth, which is zero unless the residuals call for one.

    Parameters
    ----------
    residuals
        Each time's residual, over its standard deviation under the family.
    spare
        Each time's share of the residual degrees of freedom: one less its leverage.
    ratios
        The `rate_ratios` of the times.
    least
        The least dispersion that is believed: one for counts, and else zero.
    """
    used = np.flatnonzero((spare > 0) & (ratios > 0))
    used = used[:: len(used) // _MOST_TIMES + 1]
    squares, spare, ratios = residuals[used] ** 2, spare[used], ratios[used]
    if (df := spare.sum()) < _LEAST_DF or not squares.sum() > least * df:
        return 0.0
    growths = _TRIED / np.exp(np.log(ratios) @ spare / df)
    factors = 1 + np.outer(growths, ratios)
    scaled = (1 / factors) @ squares
    dispersions = np.maximum(scaled / df, least)
    deviances = np.log(factors) @ spare + df * np.log(dispersions) + scaled / dispersions
    if not least:
        return (
            float(growths[deviances.argmin()]) if deviances[0] - deviances.min() > _CLEAR else 0.0
        )
    if scaled[0] / least + df * np.log(least) - deviances.min() < _OVERDISPERSED:
        return 0.0
    deviances += (dispersions > least) * np.where(growths > 0, _FOR_BOTH, _FOR_CONSTANT)
    return float(growths[deviances.argmin()])
