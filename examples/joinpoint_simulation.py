"""How often the intervals of a joinpoint trend cover, with the number and places of joins unknown.

    python examples/joinpoint_simulation.py [number of series]

Each length is the median over that of the interval which knows the joins and the noise.
docs/validation.md quotes the table.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import distreg

YEARS = np.arange(30)
# name: (the change of slope at each join, the noise)
SERIES = {
    "no join": ({}, "rates"),
    "a clear join": ({15: -0.04}, "rates"),
    "a weak join": ({18: -0.007}, "rates"),
    "a late join": ({25: 0.05}, "rates"),
    "the latest possible": ({27: 0.12}, "rates"),
    "late and weak": ({25: 0.02}, "rates"),
    "two joins": ({10: -0.04, 20: 0.03}, "rates"),
    "small counts": ({15: -0.08}, "small"),
    "overdispersed": ({12: -0.2}, "overdispersed"),
    "autocorrelated": ({15: -0.04}, "autocorrelated"),
    "rising from zeros": ({12: -0.5}, "zeros"),
}


def draw(logs, noise, rng):
    """Give the arguments for one series, and the covariance of its log rates."""
    if noise in ("rates", "autocorrelated"):
        correlation = 0.5 * (noise == "autocorrelated")
        covariance = 0.03**2 * correlation ** abs(YEARS - YEARS[:, None])
        rates = np.exp(rng.multivariate_normal(logs, covariance, method="cholesky"))
        return rates, {"se": 0.03 * np.exp(logs)}, covariance
    spread = 0.2 * (noise == "overdispersed")
    means = {"small": 10, "zeros": 0.05, "overdispersed": 2000}[noise] * np.exp(logs)
    counts = rng.poisson(means * rng.lognormal(-(spread**2) / 2, spread, len(logs)))
    return counts, {}, np.diag(1 / means + spread**2)


def measure(joins, noise, count, rng):
    """Give the shares of series with the right number of joins or a covered truth, and lengths."""
    design = np.column_stack([YEARS**0, YEARS, *(np.maximum(YEARS - at, 0) for at in joins)])
    logs = design @ [0.0, 0.55 if noise == "zeros" else 0.01, *joins.values()]
    contrasts = np.array([design[-1] - design[-2], (design[-1] - design[0]) / YEARS[-1]])
    slopes = np.diff(logs)
    rows, others, placed = [], [], []
    for _ in range(count):
        values, options, covariance = draw(logs, noise, rng)
        trend = distreg.joinpoint_trend({"year": YEARS, "y": values}, "y", "year", **options)
        segments, found = trend.segments, trend.joinpoints
        limits = np.log1p(segments[["lower", "upper"]].to_numpy() / 100)
        low, high = np.array([limits[-1], np.log1p(trend.average_change().iloc[1:] / 100)]).T
        # A first or last year may have been left out as an outlier.
        first, final = trend.trend.index[[0, -1]]
        truth = np.array([slopes[final - 1], slopes[first:final].mean()])
        known = np.linalg.inv(design.T @ np.linalg.solve(covariance, design))
        lengths = (high - low) / (2 * 1.96 * np.sqrt(np.diag(contrasts @ known @ contrasts.T)))
        rows.append([len(found) == len(joins), *((low <= truth) & (truth <= high)), *lengths])
        starts, ends = segments.start.to_numpy()[:-1], segments.end.to_numpy()[:-1]
        means = (logs[ends] - logs[starts]) / (ends - starts)
        others += [*((limits[:-1, 0] <= means) & (means <= limits[:-1, 1]))]
        if len(found) == len(joins):
            placed += [*((found.earliest <= [*joins]) & (found.latest >= [*joins]))]
    right, last, average = 100 * np.mean(rows, axis=0)[:3]
    lengths = np.median(rows, axis=0)[3:]
    rest = [100 * np.mean(each) if each and joins else np.nan for each in (others, placed)]
    return right, last, lengths[0], average, lengths[1], *rest


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    heads = ["right number", "last", "length", "average", "length", "earlier", "joins"]
    rows = {
        name: measure(*series, count, np.random.default_rng(seed))
        for seed, (name, series) in enumerate(SERIES.items())
    }
    print(pd.DataFrame(rows, heads).T.round(1).to_string())
