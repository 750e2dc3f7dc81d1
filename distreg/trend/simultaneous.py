"""A band that holds for a whole monotone trend at once (Dimitriadis et al. 2023).

Limits are put on the means of runs of times, of sizes 1, 2, 4 and so on, which share the level
among them. A rising trend is at least the mean of any run before a time, and at most that of any
run after it.
"""

import numpy as np
from scipy import special

from distreg.arrays import Floats
from distreg.trend.band import mean_limits
from distreg.trend.blocks import BlockMeans

# The shortest runs are so long that there are at most this many of them, end to end.
_MOST_RUNS = 1024


def simultaneous_limits(blocks: BlockMeans, alpha: float, *, increasing: bool) -> Floats:
    """Give a row of lower limits and one of upper limits, by time."""
    n_times = blocks.n_times
    mean_model = blocks.plateaus.factor.mean_model
    df = max(blocks.noise.df, 1.0)
    sizes = [2**k for k in range(n_times.bit_length()) if 2**k * _MOST_RUNS >= n_times]
    runs = []
    for size in sizes:
        starts = np.unique(np.r_[np.arange(0, n_times - size, max(size // 2, 1)), n_times - size])
        level = np.full(len(starts), alpha / len(sizes) / len(starts))
        runs.append((starts, starts + size - 1, *blocks.of(starts, size)[:3], level))
    firsts, lasts, means, variances, shares, levels = map(np.concatenate, zip(*runs, strict=True))
    quantiles = -special.stdtrit(min(df, 1e9), levels / 2)
    lower, upper = mean_limits(mean_model, means, variances, quantiles, levels, shares)
    if np.isnan(variances).all():
        return np.full((2, n_times), np.nan)
    if not increasing:
        firsts, lasts = n_times - 1 - lasts, n_times - 1 - firsts
    band = np.repeat(np.array(mean_model.means)[:, None], n_times, axis=1)
    np.fmax.at(band[0], lasts, lower)
    np.fmin.at(band[1], firsts, upper)
    band = np.array([np.maximum.accumulate(band[0]), np.minimum.accumulate(band[1, ::-1])[::-1]])
    return band if increasing else band[:, ::-1]
