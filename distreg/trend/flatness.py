"""The chi-bar-square weights of the test of a flat series against a monotone one."""

import numpy as np
from scipy import stats
from scipy.optimize import isotonic_regression

from distreg.arrays import Floats, Indices
from distreg.inference.chibar import sum_of_coins
from distreg.trend.drift import Drift
from distreg.trend.noise import Noise

# Rarer jumps than one in this many are pooled into one Poisson count.
_SEPARATE_TERMS = 60
_MOST_JUMPS = 200
# Weights within this ratio of each other count as equal.
_UNEQUAL = 1.5
_MOST_SIMULATED = 2000
_DRAWS, _BATCH = 4000, 250
_DRIFT_DRAWS, _DRIFT_CELLS = 500, 2_000_000


def monotone_fits(series: Floats, weights: Floats) -> tuple[Floats, Indices]:
    """Fit a rising curve to each row; give the curves and their numbers of jumps."""
    # Lifted above one another, all rows make one series that pools nothing across them.
    lifts = 2 * np.ptp(series) * np.arange(len(series))[:, None]
    fit = isotonic_regression((series + lifts).ravel(), weights=np.tile(weights, len(series)))
    return fit.x.reshape(series.shape) - lifts, np.bincount(fit.blocks[:-1] // len(weights)) - 1


def _simulated(weights: Floats) -> Floats:
    rng, weights = np.random.default_rng(0), np.maximum(weights / weights.max(), 1e-12)
    draws = (rng.normal(size=(_BATCH, len(weights))) for _ in range(_DRAWS // _BATCH))
    jumps = [monotone_fits(each / np.sqrt(weights), weights)[1] for each in draws]
    return np.bincount(np.concatenate(jumps)) / _DRAWS


def _shares(weights: Floats) -> Floats:
    return np.mean([(each / np.cumsum(each))[1:] for each in (weights, weights[::-1])], axis=0)


def _simulated_with(drift: Drift, expected: float) -> Floats:
    """Simulate by stretches of times, and add the jumps that would be `expected` within them."""
    rng, n_draws = np.random.default_rng(0), min(_DRIFT_DRAWS, _DRIFT_CELLS // len(drift.weights))
    chances = np.bincount([drift.jumps_in_noise(rng) for _ in range(n_draws)]) / n_draws
    finer = max(expected - _shares(drift.weights).sum(), 0.0)
    return np.convolve(chances, stats.poisson.pmf(np.arange(_SEPARATE_TERMS), finer))


def jump_probabilities(weights: Floats, noise: Noise, drift: Drift | None = None) -> Floats:
    """Give the chance that a monotone fit to a flat series has 0, 1, 2, ... jumps.

    For equal weights the count is exactly a sum of coins with chances 1/2, 1/3, and so on, one for
    each time. Unequal weights, and covariates that drift, are simulated. In a long series of
    unequal weights each coin's chance is instead taken as its time's share of the weight up to
    there, counted from either end.
    """
    shares = _shares(weights)
    # Means of few dependent times vary less than the test allows for, so their jumps count less.
    inflation = noise.inflation(np.arange(1, len(weights) + 1))
    expected = float(shares @ inflation[:-1] / inflation[-1])
    if drift or (len(weights) <= _MOST_SIMULATED and weights.max() > _UNEQUAL * weights.min()):
        chances = _simulated_with(drift, shares.sum()) if drift else _simulated(weights)
        counts = np.arange(len(chances))
        return stats.binom.pmf(counts[:, None], counts, min(expected / shares.sum(), 1)) @ chances
    chances = 1 / np.arange(2, _SEPARATE_TERMS + 1)
    chances = np.clip(expected - (np.cumsum(chances) - chances), 0.0, chances)
    rest = max(expected - chances.sum(), 0.0)
    rare = stats.poisson.pmf(np.arange(_MOST_JUMPS), rest)
    return np.convolve(rare, sum_of_coins(chances[chances > 0]))[: len(weights)]
