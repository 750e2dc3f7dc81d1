"""How often a trend's band covers the truth, and how often its test rejects a flat series.

    python examples/trend_simulation.py [number of series for the test; a quarter for the band]

Every scenario has a seed of its own. The tables are those in docs/trends.md.
"""

import sys
import warnings
import zlib

import numpy as np
import pandas as pd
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


def fits(kind, shape, n_times, correlation, count, **options):
    """Give the true means, and the fits to `count` series."""
    rng = np.random.default_rng(zlib.crc32(f"{kind} {shape} {n_times} {correlation}".encode()))
    means, (draw, family) = SHAPES[shape](np.linspace(0, 1, n_times)), KINDS[kind]
    series = (draw(means, autoregression(rng, n_times, correlation), rng) for _ in range(count))
    return means, (distreg.isotonic_trend(pd.Series(y), family=family, **options) for y in series)


def coverage(kind, shape, n_times, correlation, count, **options):
    """Give the share of 95% bands that hold the truth, over the middle 80% of the times."""
    means, trends = fits(kind, shape, n_times, correlation, count, **options)
    inside = [(band.lower <= means) & (means <= band.upper) for band in (t.band() for t in trends)]
    return float(np.mean(np.array(inside)[:, n_times // 10 : -n_times // 10]))


def size(kind, n_times, correlation, count, **options):
    """Give the share of flat series that the 5% test rejects."""
    trends = fits(kind, "flat", n_times, correlation, count, **options)[1]
    return float(np.mean([trend.trend_test().pvalue < 0.05 for trend in trends]))


def sizes_with_drift(n_times, scatter, count):
    """Give how often the trend test and a drifting covariate's Wald test reject in pure noise."""
    rng, pvalues = np.random.default_rng([n_times, round(10 * scatter)]), []
    for _ in range(count):
        y, noise = rng.normal(size=(2, n_times))
        data = {"y": y, "t": np.arange(n_times), "x": np.linspace(0, 6, n_times) + scatter * noise}
        with warnings.catch_warnings(action="ignore", category=distreg.IdentificationWarning):
            trend = distreg.isotonic_trend(data, "y", "t", covariates="x")
        pvalues.append((trend.trend_test().pvalue, trend.pvalues["x"]))
    return np.mean(np.array(pvalues) < 0.05, axis=0)


def pivot_quantiles(alphas, count, n_times=40_000):
    """Give the quantiles of a plateau's error over its standard error, on a long rising line."""
    rng, means = np.random.default_rng(0), 20 * np.arange(n_times) / n_times
    times, pivots = np.arange(n_times // 20, n_times - n_times // 20, 100), []
    for _ in range(count):
        fit = isotonic_regression(means + rng.normal(size=n_times))
        sizes = np.diff(fit.blocks)[np.searchsorted(fit.blocks, times, side="right") - 1]
        pivots.append(np.abs(fit.x - means)[times] * np.sqrt(sizes))
    return np.quantile(pivots, 1 - alphas)


def main(count=2000):
    print("| Series | Times | Autocorrelation | Test rejects | Line | S-curve | Steps, `jumps=2` |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for kind in KINDS:
        for noise in NOISES:
            shares = [size(kind, *noise, count)]
            shares += [coverage(kind, shape, *noise, count // 4) for shape in ("line", "S-curve")]
            shares.append(coverage(kind, "two steps", *noise, count // 4, jumps=2))
            cells = [kind, *(f"{each:g}" for each in noise), *(f"{each:.1%}" for each in shares)]
            print(f"| {' | '.join(cells)} |", flush=True)
    ignored = size("Gaussian", 500, 0.5, count // 4, autocorrelation=0)
    print(f"\nWith autocorrelation 0.5 taken for 0, the test rejects {ignored:.1%}.")
    alphas = np.array([0.9, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.001, 0.0001])
    ratios = pivot_quantiles(alphas, count * 5 // 4) / -special.ndtri(alphas / 2)
    print("\nThe band's quantiles over the normal ones, by alpha:")
    print(dict(zip(alphas.tolist(), ratios.round(3).tolist(), strict=True)))
    for n_times, scatter in ((60, 0.3), (60, 1.0), (500, 1.0)):
        trend, wald = sizes_with_drift(n_times, scatter, count // 5)
        print(f"Drift, {n_times} times, scatter {scatter}: trend test {trend:.1%}, Wald {wald:.1%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
