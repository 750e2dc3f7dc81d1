"""How often a trend's tests reject, and how often its intervals cover the truth.

    python examples/trend_simulation.py [number of series] [jobs] [sizes | coverage | reversals]

Power and coverage take a quarter as many series. Every scenario has a seed of its own, and
docs/validation.md quotes the tables. The first two parts also run on version e25d4ce.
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


def seasonal(rng, up):
    cycle = 2 * np.sin(np.pi * np.arange(len(up)) / 6 + rng.uniform(0, 2 * np.pi))
    return rng.normal(cycle + up)


def lognormal(rng, up, spread=0.6):
    return np.exp(spread * (autoregression(rng, len(up), 0.5) + 1.7 * up - spread / 2))


COUNTS = {"family": distreg.Poisson()}
# name: (a function that draws a series, options for its fit). It lies about `up` long-run standard
# deviations above a flat one.
FLAT = {
    "Gaussian": (lambda rng, up: rng.normal(up), {}),
    "Poisson": (lambda rng, up: rng.poisson(3 * np.exp(up / 1.7)), COUNTS),
    "overdispersed": (
        lambda rng, up: rng.negative_binomial(2, special.expit(-np.log(4) - 0.8 * up)),
        COUNTS,
    ),
    "seasonal": (seasonal, {"season": "auto"}),
    "autocorrelated": (lambda rng, up: autoregression(rng, len(up), 0.5) + 1.7 * up, {}),
    "80% zeros": (
        lambda rng, up: (
            rng.exponential(size=len(up))
            * (rng.random(len(up)) < special.expit(3 * up - np.log(4)))
        ),
        {},
    ),
    "very skewed": (lambda rng, up: rng.lognormal(2 * up, 1.5), {}),
    "log-normal counts": (lambda rng, up: rng.poisson(100 * lognormal(rng, up)), COUNTS),
    "log-normal values": (lognormal, {}),
}
LENGTHS = (12, 30, 120, 500)


def flat_size(kind, n_times, increasing, count, rise=0.0):
    """Give the share of series of a kind that the 5% test rejects.

    They are flat, or rise in a line by `rise` times the standard error of their mean.
    """
    (draw, options), rng = FLAT[kind], generator(kind, n_times)
    up = rise * np.linspace(-0.5, 0.5, n_times) / np.sqrt(n_times)
    trends = (fit(pd.Series(draw(rng, up)), increasing=increasing, **options) for _ in range(count))
    return float(np.mean([trend.trend_test().pvalue < 0.05 for trend in trends]))


# Heights in standard deviations of the noise, by time from 0 to 1.
MONOTONE = {
    "flat": lambda t: 0 * t,
    "line": lambda t: -4 * t,
    "early step": lambda t: -8.0 * (t > 0.1),
}
REBOUNDS = {
    f"rebound, fall of {fall}": lambda t, fall=fall: np.interp(
        t, [0, 0.75, 1], [0, -fall, -fall / 2]
    )
    for fall in (8, 16)
}
# name: (a function from heights and noise to a series, the noise's autocorrelation, options)
TURNING = {
    "Gaussian": (lambda rng, h, e: h + e, 0.0, {}),
    "Gaussian, 0.5": (lambda rng, h, e: h + e, 0.5, {}),
    "Gaussian, 0.7": (lambda rng, h, e: h + e, 0.7, {}),
    "Poisson": (lambda rng, h, e: rng.poisson((10 + h / 2) ** 2), 0.0, COUNTS),
    "overdispersed": (lambda rng, h, e: rng.poisson(5000 * np.exp(0.3 * (h + e))), 0.0, COUNTS),
    "overdispersed, 0.5": (
        lambda rng, h, e: rng.poisson(5000 * np.exp(0.3 * (h + e))),
        0.5,
        COUNTS,
    ),
}


def reversals(kind, shape, n_times, count):
    """Give the share of series in which the 5% test finds a turn."""
    (draw, correlation, options), rng = TURNING[kind], generator(kind, shape, n_times)
    heights = (MONOTONE | REBOUNDS)[shape](np.linspace(0, 1, n_times))
    series = (draw(rng, heights, autoregression(rng, n_times, correlation)) for _ in range(count))
    trends = (fit(pd.Series(y), increasing="auto", **options) for y in series)
    return float(np.mean([trend.reversal_test().pvalue < 0.05 for trend in trends]))


def lognormal_change(fall, n_times, count):
    """Give the coverage of a ratio and the median log width of its interval, for noisy counts."""
    rng, means = generator("change", fall, n_times), 3000 * np.geomspace(1, 1 / fall, n_times)
    size, rows = round(n_times / 10), []
    for _ in range(count):
        y = rng.poisson(means * lognormal(rng, np.zeros(n_times), 0.4))
        _, lower, upper = fit(pd.Series(y), increasing="auto", **COUNTS).change().loc["ratio"]
        truth = means[-size:].mean() / means[:size].mean()
        rows.append([lower <= truth <= upper, np.log(upper / max(lower, 1e-300))])
    return np.mean(rows, axis=0)[0], np.median(rows, axis=0)[1]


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


def print_shares(title, cases, shares, columns):
    shares = pd.Series(shares, pd.MultiIndex.from_tuples(cases))
    rows, heads = shares.index.droplevel(columns).unique(), shares.index.unique(columns)
    table = (100 * shares).round(1).unstack(columns).loc[rows, heads]
    print(
        title,
        table.to_string(),
        sep="\n",
        flush=True,
    )


def print_reversals(count, run):
    cases = [
        (kind, n, shape) for kind in TURNING for n in (20, 40, 120) for shape in MONOTONE | REBOUNDS
    ]
    work = (
        delayed(reversals)(kind, shape, n, count if shape in MONOTONE else -(-count // 4))
        for kind, n, shape in cases
    )
    print_shares("Turns found, in %:", cases, run(work), 2)


def print_sizes(count, run):
    cases = [(kind, n, way) for kind in FLAT for n in LENGTHS for way in (True, "auto")]
    print_shares("Size, in %:", cases, run(delayed(flat_size)(*case, count) for case in cases), 1)
    cases = [case for case in cases if case[2] == "auto"]
    work = (delayed(flat_size)(*case, count // 4, rise=14) for case in cases)
    print_shares("Power, in %:", cases, run(work), 1)
    print(f"\nThe seasonal rise is found in {seasonal_power(count // 4):.1%}.", flush=True)


def print_coverage(count, run):
    cases = [(kind, shape, 120) for kind in ("Gaussian", "Poisson") for shape in SHAPES]
    columns = ["change", "width", "whole band", "width", "slope", "width", "sudden step"]
    rows = run(delayed(intervals)(*case, count) for case in cases)
    print(pd.DataFrame(rows, pd.MultiIndex.from_tuples(cases), columns).round(3).to_string())
    print("\nThe ratio's coverage and log width, under log-normal autocorrelated noise:")
    for case in [(fall, n) for fall in (1, 100) for n in (40, 120)]:
        print(*case, np.round(lognormal_change(*case, count), 3), flush=True)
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
    if part in (None, "sizes"):
        print_sizes(int(count), Parallel(int(jobs)))
    if part in (None, "coverage"):
        print_coverage(int(count) // 4, Parallel(int(jobs)))
    if part in (None, "reversals"):
        print_reversals(int(count), Parallel(int(jobs)))


if __name__ == "__main__":
    main(*sys.argv[1:])
