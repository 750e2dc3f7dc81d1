"""Measure the bands of smooths: their coverage, width and interval score.

    python examples/band_simulation.py [--samples 100] [--rows 300] [--mgcv] [--jobs 2]

`--mgcv` also fits each sample in R, by ``gam(y ~ s(x), method = "REML")``. docs/validation.md
quotes the tables.
"""

import argparse
import io
import itertools
import subprocess
import warnings
import zlib

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import distreg

# Each rises by about one as t goes from 0 to 1, which are the 1% and 99% quantiles of x.
CURVES = {
    "straight": lambda t: t,
    "mildly curved": lambda t: t - 0.5 + np.hypot(t - 0.5, 0.5),
    "S-shaped": lambda t: special.expit(12 * (t - 0.5)),
    "hinged": lambda t: 2 * np.maximum(t - 0.5, 0),
    "saturating": lambda t: 1 - np.exp(-5 * t),
}
DISTRIBUTIONS = {
    "uniform": stats.uniform(),
    "normal": stats.norm(),
    "lognormal": stats.lognorm(0.75),
}
# name: (family, intercept, height of the curve)
FAMILIES = {
    "gaussian": (distreg.Gaussian(), 0.0, 1.0),
    "poisson": (distreg.Poisson(), 0.5, 1.0),
    "binomial": (distreg.Binomial(), -1.0, 2.0),
}
SHAPES = {"free": (), "Isotonic": distreg.Isotonic("x")}
OTHERS = ["three smooths", "by", "surface", "HC3", "20 clusters", "100 clusters"]
QUANTILES = np.linspace(0.025, 0.975, 20)
MGCV = """
data <- read.csv(file("stdin"))
for (d in split(data, data$sample)) {
  fit <- mgcv::gam(y ~ s(x), family = commandArgs(TRUE)[1], data = d, method = "REML")
  at <- quantile(d$x, c(seq(0.025, 0.975, length.out = 20), 0.5))
  rows <- predict(fit, data.frame(x = at), type = "lpmatrix")
  rows <- rbind(rows[1:20, ], sweep(rows[1:20, ], 2, rows[21, ]))
  half <- qnorm(0.975) * sqrt(rowSums(rows %*% vcov(fit) * rows))
  cat(rows %*% coef(fit) - half, rows %*% coef(fit) + half, "\\n")
}
"""


def respond(family, eta, rng):
    if family == "gaussian":
        return rng.normal(eta, 0.5)
    return rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))


def samples(family, curve, distribution, n_samples, n_rows):
    """Give seeded samples, each with the true predictions and effects at its quantiles."""
    rng = np.random.default_rng(zlib.crc32(f"{family} {curve} {distribution}".encode()))
    (_, intercept, height), law = FAMILIES[family], DISTRIBUTIONS[distribution]
    low, high = law.ppf([0.01, 0.99])

    def eta(x):
        return intercept + height * CURVES[curve]((x - low) / (high - low))

    for _ in range(n_samples):
        x = law.rvs(n_rows, random_state=rng)
        truth = eta(np.quantile(x, QUANTILES))
        data = pd.DataFrame({"x": x, "y": respond(family, eta(x), rng)})
        yield data, np.array([truth, truth - eta(np.median(x))])


def bands(data, family, shape):
    """Give the lower and the upper limits, of the predictions and of the effects."""
    at, family = np.quantile(data.x, QUANTILES), FAMILIES[family][0]
    with warnings.catch_warnings(action="ignore"):
        results = distreg.glm("y ~ s(x)", data, family, SHAPES[shape]).fit()
    table = results.effects("x", at=at, reference=np.median(data.x)).query("status != 'reference'")
    limits = results.get_prediction({"x": at}, which="linear").conf_int()
    return np.stack([limits.T, table[["lower", "upper"]].to_numpy().T], axis=1)


def mgcv_bands(frames, family):
    table = pd.concat(frames, keys=range(len(frames)), names=["sample", "row"]).to_csv()
    command = ["Rscript", "-e", MGCV, family]
    printed = subprocess.run(command, input=table, capture_output=True, text=True, check=True)
    return np.loadtxt(io.StringIO(printed.stdout)).reshape(len(frames), 2, 2, -1)


def judge(lower, upper, truth):
    """Give the coverage in %, the width and the interval score (Gneiting and Raftery 2007)."""
    missed = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    width = np.mean(upper - lower)
    covered = 100 * np.mean(missed <= 1e-12)
    return {"coverage": covered, "width": width, "score": width + 40 * np.mean(missed)}


def study(family, curve, distribution, n_samples, n_rows=300, methods=tuple(SHAPES)):
    """Judge each method's bands in one case."""
    frames, truths = zip(*samples(family, curve, distribution, n_samples, n_rows), strict=True)
    case, found = {"family": family, "curve": curve, "x": distribution}, []
    for method in methods:
        if method == "mgcv":
            limits = mgcv_bands(frames, family)
        else:
            limits = np.array([bands(data, family, method) for data in frames])
        for at, band in enumerate(("predictions", "effects")):
            figures = judge(limits[:, 0, at], limits[:, 1, at], np.array(truths)[:, at])
            found.append(case | {"band": band, "method": method} | figures)
    return pd.DataFrame(found)


def wave(t):
    return np.sin(2 * np.pi * t) / 2


def other_sample(design, rng, n_rows=400):
    """Give a formula, the options of its fit, a Gaussian sample, and the true means of its rows."""
    x, z, w = rng.random((3, n_rows))
    g, noise, options = np.arange(n_rows) % 4, rng.normal(0, 0.5, n_rows), {}
    formula, mean = "y ~ s(x)", CURVES["S-shaped"](x)
    if design == "three smooths":
        z = (x + z) / 2
        formula, mean = "y ~ s(x) + s(z) + s(w)", mean + wave(z) + w
    elif design == "by":
        formula = "y ~ C(g) + s(x, by=g)"
        mean = np.choose(g, [mean, x, wave(x), CURVES["hinged"](x)])
    elif design == "surface":
        formula, mean = "y ~ te(x, z)", 2 * mean * z
    elif design == "HC3":
        options, noise = {"cov_type": "HC3"}, noise * (0.2 + 1.6 * x)
    else:
        # The clusters share half of the noise, and x.
        count = int(design.split()[0])
        groups = np.arange(n_rows) % count
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
        x, mean, noise = x[groups], mean[groups], (noise + rng.normal(0, 0.5, count)[groups]) / 2
    return formula, options, pd.DataFrame({"y": mean + noise, "x": x, "z": z, "w": w, "g": g}), mean


def other_study(design, n_samples):
    """Judge the band of the predictions at the rows of one design."""
    rng, found = np.random.default_rng(zlib.crc32(design.encode())), []
    for _ in range(n_samples):
        formula, options, data, mean = other_sample(design, rng)
        limits = distreg.glm(formula, data).fit(**options).get_prediction().conf_int()
        found.append(judge(*np.asarray(limits).T, mean))
    return pd.DataFrame(found).mean().rename(design)


def report(table):
    for keys in (["band", "method"], ["band", "curve", "method"]):
        summary = table.groupby(keys, sort=False).agg(
            least=("coverage", "min"),
            coverage=("coverage", "mean"),
            width=("width", stats.gmean),
            score=("score", stats.gmean),
        )
        print(summary.sort_index().round(3).to_string(), end="\n\n")
    print("Cases that cover less than 92%")
    print(table.query("coverage < 92 and method != 'mgcv'").round(3).to_string(), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--rows", type=int, default=300)
    parser.add_argument("--mgcv", action="store_true")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    methods = [*SHAPES, "mgcv"] if options.mgcv else list(SHAPES)
    cases = itertools.product(FAMILIES, CURVES, DISTRIBUTIONS)
    work = (delayed(study)(*case, options.samples, options.rows, methods) for case in cases)
    report(pd.concat(Parallel(options.jobs)(work)))
    work = (delayed(other_study)(design, options.samples) for design in OTHERS)
    print(pd.DataFrame(Parallel(options.jobs)(work)).round(3).to_string())


if __name__ == "__main__":
    main()
