"""The models in `fixtures/format1b-*`, which the second release saved, and what is read of them.

The files and `format1b.json` hold that release's answers, so they are never written again.
"""

import numpy as np
import pandas as pd

import distreg as d


def table():
    rng, n = np.random.default_rng(7), 1000
    x, z = rng.uniform(size=(2, n))
    data = pd.DataFrame({"x": x, "z": z, "g": rng.choice(list("abc"), n)})
    data["firm"], data["band"] = np.arange(n) % 250, rng.integers(8, size=n)
    data["y"] = np.sin(2 * x) * (1 + (data.g == "b")) + z**2 + rng.normal(0, 0.3, n)
    data["count"] = rng.negative_binomial(3, 3 / (3 + np.exp(1.5 + x + 0.5 * (data.band > 3))))
    return data


def series():
    rng, n = np.random.default_rng(8), 120
    mean = np.exp(3 + np.arange(n) / 150 + 0.3 * np.cos(np.arange(n) * np.pi / 6))
    months = pd.date_range("2010", periods=n, freq="MS")
    return pd.DataFrame({"month": months, "x": rng.normal(size=n), "cases": rng.poisson(mean)})


def _glm(formula, family, constraints, **options):
    return lambda: d.glm(formula, table(), family, constraints).fit(**options)


def _trend(**options):
    return lambda: d.isotonic_trend(series(), "cases", "month", d.Poisson(), **options)


MODELS = {
    "by": _glm("y ~ g + s(x, by=g, df=8)", None, d.Concave("x")),
    "surface": _glm("y ~ te(x, z, df=4)", None, d.Isotonic("z")),
    "fused": _glm("count ~ x + C(band)", d.Poisson(), d.Fused(1, "band"), scale="X2"),
    "alpha": _glm("count ~ x + C(band)", d.NegativeBinomial(alpha="estimate"), d.Isotonic("band")),
    "factor": _glm("count ~ x + C(firm)", d.Poisson(), "x >= 0", cov_type="HC1"),
    "seasonal": _trend(season="year", covariates="x"),
    "smooth-trend": _trend(season="year", smooth=True),
}


def readings(results):
    """Give what a user reads of a fit: arrays of numbers, and texts."""
    is_trend = isinstance(results, d.TrendResults)
    new = (series() if is_trend else table())[::25]
    numbers = {
        "params": results.params,
        "bse": results.bse,
        "statistics": [results.llf, results.aic, results.df_resid, results.scale],
        "prediction": results.get_prediction(new).summary_frame(),
    }
    texts = {"summary": results.summary().as_text()}
    if is_trend:
        numbers |= {"band": results.band(), "whole band": results.band(simultaneous=True)}
        numbers |= {"change": results.change()}
        texts["headline"] = results.headline
    else:
        numbers["effects"] = results.effects("x", at=[0.2, 0.8])[["estimate", "lower", "upper"]]
    return {name: np.asarray(each, dtype=float) for name, each in numbers.items()}, texts
