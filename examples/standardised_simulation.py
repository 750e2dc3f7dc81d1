"""How often the change in a directly standardised rate is covered, and how wide its interval is.

    python examples/standardised_simulation.py [number of series]

The width is that of the log ratio's interval, over the width that the estimates' own spread calls
for. docs/validation.md quotes the table.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import distreg

YEARS, STANDARD = 30, np.array([0.55, 0.3, 0.15])
RATES = np.array([1.0, 8.0, 60.0])
STEADY, AGEING = (STANDARD, STANDARD), ([0.8, 0.18, 0.02], [0.45, 0.3, 0.25])
# name: (events in the first year, first and last shares of the ages, yearly falls, noise)
SERIES = {
    "large counts": (1000, STEADY, [0.02] * 3, 0.0),
    "large counts, ageing": (1000, AGEING, [0.02] * 3, 0.0),
    "small counts": (8, STEADY, [0.02] * 3, 0.0),
    "small counts, ageing": (8, AGEING, [0.02] * 3, 0.0),
    "ageing, the old alone improve": (100, AGEING, [-0.03, 0.0, 0.06], 0.0),
    "overdispersed": (1000, STEADY, [0.02] * 3, 0.1),
    "overdispersed, ageing": (1000, AGEING, [0.02] * 3, 0.1),
}


def measure(events, shares, falls, noise, count, rng):
    """Give the coverage of the ratio, its median upper over lower limit, and the relative width."""
    people = 1e5 * np.linspace(*shares, YEARS)
    rates = RATES * np.exp(-np.outer(np.arange(YEARS), falls))
    rates *= events / (rates[0] @ people[0])
    true = rates @ STANDARD
    year, age = np.indices(rates.shape).reshape(2, -1)
    found = []
    for _ in range(count):
        shocks = np.exp(noise * rng.normal(size=(YEARS, 1)) - noise**2 / 2)
        deaths = rng.poisson(rates * people * shocks).ravel()
        data = {"year": year, "age": age, "people": people.ravel(), "deaths": deaths}
        trend = distreg.isotonic_trend(
            data,
            "deaths",
            "year",
            distreg.Poisson(),
            "auto",
            exposure="people",
            standardize="age",
            standard=dict(enumerate(STANDARD)),
        )
        found.append(trend.change().loc["ratio"])
    estimate, lower, upper = np.log(found).T
    truth = np.log(true[-3:].mean() / true[:3].mean())
    width, needed = np.median(upper - lower), np.ptp(np.quantile(estimate, [0.025, 0.975]))
    return 100 * np.mean((lower <= truth) & (truth <= upper)), np.exp(width), width / needed


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    rows = {
        name: measure(*series, count, np.random.default_rng(seed))
        for seed, (name, series) in enumerate(SERIES.items())
    }
    print(pd.DataFrame(rows, ["coverage", "upper / lower", "width"]).T.round(2))
