"""How often a trend's test rejects a flat series, and how often its intervals cover the truth.

    python examples/trend_simulation.py [number of series for the test] [jobs] [sizes | coverage]

Coverage takes a quarter as many series. Every scenario has a seed of its own, and
docs/validation.md quotes the tables.
"""

import sys
import warnings
import zlib

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import signal, special, stats
from scipy.optimize import isotonic_regression

import distreg


def autoregression(rng, n_times, correlation):
    """Draw a stationary series of variance one."""
    shocks = rng.normal(size=n_times)
    shocks[1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks)


def gaussian(means, noise, rng):
    return means + noise


def poisson(means, noise, rng):
    """Give Poisson counts that are about as correlated as the noise."""
    return stats.poisson.ppf(special.ndtr(noise), means)


def overdispersed(means, noise, rng):
    """Give counts whose rate is itself noisy; at a mean of 5 their variance is 1.9 times that."""
    return rng.poisson(means * np.exp(0.4 * noise - 0.08))


KINDS = {
    "Gaussian": (gaussian, distreg.Gaussian()),
    "Poisson": (poisson, distreg.Poisson()),
    "Overdispersed": (overdispersed, distreg.Poisson()),
}
# Each shape is a mean as a function of time, which runs from 0 to 1.
SHAPES = {
    "flat": lambda t: np.full(len(t), 5.0),
    "line": lambda t: 3 + 5 * t,
    "S-curve": lambda t: 3 + 5 * special.expit(8 * (t - 0.5)),
    "two steps": lambda t: 3.0 + 3 * (t > 1 / 3) + 4 * (t > 2 / 3),
}
NOISES = [(100, 0.0), (500, 0.0), (500, 0.5)]


def fit(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=distreg.DistregWarning):
        return distreg.isotonic_trend(*arguments, **options)


def generator(*labels):
    return np.random.default_rng(zlib.crc32(" ".join(map(str, labels)).encode()))


def fits(kind, shape, n_times, correlation, count, **options):
    """Give the true means, and the fits to `count` series."""
    rng = generator(kind, shape, n_times, correlation)
    means, (draw, family) = SHAPES[shape](np.linspace(0, 1, n_times)), KINDS[kind]
    series = (draw(means, autoregression(rng, n_times, correlation), rng) for _ in range(count))
    return means, (fit(pd.Series(y), family=family, **options) for y in series)


def coverage(kind, shape, n_times, correlation, count, **options):
    """Give the 95% band's coverage and mean width, over the middle 80% of the times."""
    means, trends = fits(kind, shape, n_times, correlation, count, **options)
    bands = (trend.band() for trend in trends)
    found = [[(b.lower <= means) & (means <= b.upper), b.upper - b.lower] for b in bands]
    return np.array(found, dtype=float)[..., n_times // 10 : -n_times // 10].mean(axis=(0, 2))


def size(kind, n_times, correlation, count, **options):
    """Give the share of flat series that the 5% test rejects."""
    trends = fits(kind, "flat", n_times, correlation, count, **options)[1]
    return float(np.mean([trend.trend_test().pvalue < 0.05 for trend in trends]))


def seasonal(rng, n_times):
    return rng.normal(2 * np.sin(np.pi * np.arange(n_times) / 6 + rng.uniform(0, 2 * np.pi)))


# name: (a function that draws a flat series, options for its fit)
FLAT = {
    "Gaussian": (lambda rng, n: rng.normal(size=n), {}),
    "Poisson": (lambda rng, n: rng.poisson(3, n), {"family": distreg.Poisson()}),
    "overdispersed": (
        lambda rng, n: rng.negative_binomial(2, 0.2, n),
        {"family": distreg.Poisson()},
    ),
    "seasonal": (seasonal, {"season": "auto"}),
    "autocorrelated": (lambda rng, n: autoregression(rng, n, 0.5), {}),
    "80% zeros": (lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.2), {}),
    "very skewed": (lambda rng, n: rng.lognormal(0, 1.5, n), {}),
}
LENGTHS = (12, 30, 120, 500)


def flat_size(kind, n_times, increasing, count):
    """Give the share of flat series of a kind that the 5% test rejects."""
    (draw, options), rng = FLAT[kind], generator(kind, n_times)
    trends = (
        fit(pd.Series(draw(rng, n_times)), increasing=increasing, **options) for _ in range(count)
    )
    return float(np.mean([trend.trend_test().pvalue < 0.05 for trend in trends]))


def seasonal_power(count):
    """Give how often a slow rise is found under a cycle five times the noise."""
    rng, t = generator("power"), np.arange(120)
    series = (pd.Series(rng.normal(5 * np.sin(np.pi * t / 6) + t / 20)) for _ in range(count))
    return float(np.mean([fit(y, season="auto").trend_test().pvalue < 0.05 for y in series]))


def intervals(kind, shape, n_times, count):
    """Give the coverage and width of the change, of the whole band, and of a drifting slope.

    The last is from the same series beside a covariate that has no effect. Last comes the share of
    headlines that name a sudden step.
    """
    (means, trends), rng, rows = fits(kind, shape, n_times, 0.0, count), generator("drift"), []
    size, times = round(n_times / 10), np.arange(n_times)
    difference = means[-size:].mean() - means[:size].mean()
    for trend in trends:
        change, band = trend.change().loc["difference"], trend.band(simultaneous=True)
        data = {"y": trend.model.endog, "t": times, "x": rng.normal(6 * times / n_times, 0.5)}
        slope = fit(data, "y", "t", KINDS[kind][1], covariates="x").conf_int().loc["x"]
        rows.append(
            [
                change.lower <= difference <= change.upper,
                change.upper - change.lower,
                np.all((band.lower <= means) & (means <= band.upper)),
                np.median(band.upper - band.lower),
                slope[0] <= 0 <= slope[1],
                slope[1] - slope[0],
                "sudden" in trend.headline,
            ]
        )
    return np.mean(rows, axis=0)


def pivot_quantiles(alphas, count, n_times=40_000):
    """Give the quantiles of a plateau's error over its standard error, on a long rising line."""
    rng, means = np.random.default_rng(0), 20 * np.arange(n_times) / n_times
    times, pivots = np.arange(n_times // 20, n_times - n_times // 20, 100), []
    for _ in range(count):
        fit = isotonic_regression(means + rng.normal(size=n_times))
        sizes = np.diff(fit.blocks)[np.searchsorted(fit.blocks, times, side="right") - 1]
        pivots.append(np.abs(fit.x - means)[times] * np.sqrt(sizes))
    return np.quantile(pivots, 1 - alphas)


def print_sizes(count, run):
    cases = [(kind, n, way) for kind in FLAT for n in LENGTHS for way in (True, "auto")]
    shares = pd.Series(run(delayed(flat_size)(*case, count) for case in cases))
    shares.index = pd.MultiIndex.from_tuples(cases, names=["series", "times", "increasing"])
    print((100 * shares).round(1).unstack([1, 2], sort=False).to_string())
    print(f"\nThe seasonal rise is found in {seasonal_power(count // 4):.1%}.", flush=True)


def print_coverage(count, run):
    cases = [(kind, shape, 120) for kind in ("Gaussian", "Poisson") for shape in SHAPES]
    columns = ["change", "width", "whole band", "width", "slope", "width", "sudden step"]
    rows = run(delayed(intervals)(*case, count) for case in cases)
    print(pd.DataFrame(rows, pd.MultiIndex.from_tuples(cases), columns).round(3).to_string())
    print("\nThe band's coverage and width, for a line, an S-curve and two steps with jumps=2:")
    shapes = {"line": {}, "S-curve": {}, "two steps": {"jumps": 2}}
    for kind in KINDS:
        for noise in NOISES:
            shares = run(delayed(coverage)(kind, s, *noise, count, **o) for s, o in shapes.items())
            print(kind, *noise, *(f"{each:.1%} {width:.2f}" for each, width in shares), flush=True)
    alphas = np.array([0.9, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.001, 0.0001])
    ratios = pivot_quantiles(alphas, 5 * count) / -special.ndtri(alphas / 2)
    print("\nThe band's quantiles over the normal ones, by alpha:")
    print(dict(zip(alphas.tolist(), ratios.round(3).tolist(), strict=True)))


def main(count=2000, jobs=1, part=None):
    if part != "coverage":
        print_sizes(int(count), Parallel(int(jobs)))
    if part != "sizes":
        print_coverage(int(count) // 4, Parallel(int(jobs)))


if __name__ == "__main__":
    main(*sys.argv[1:])
