"""Measure the test that a smooth term is flat, and whether the weights settle.

    python examples/smooth_simulation.py [--tests 2000] [--problems 1000] [--jobs 2]

docs/validation.md quotes its tables.
"""

import argparse
import warnings
import zlib

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import distreg

CURVES = {
    "line": lambda x: x,
    "S-curve": lambda x: special.expit(12 * (x - 0.5)),
    "plateau": lambda x: 1 - np.exp(-8 * x),
    "hinge": lambda x: 2 * np.maximum(x - 0.5, 0),
    "flat": lambda x: 0 * x,
}
# name: (family, intercept)
FAMILIES = {
    "Gaussian": (distreg.Gaussian(), 0.0),
    "Poisson": (distreg.Poisson(), 1.0),
    "logistic": (distreg.Binomial(), -0.5),
}
# Rises that are about equally hard to find.
HEIGHTS = {"Gaussian": 0.2, "Poisson": 0.22, "logistic": 0.8}
SHAPES = {"free": (), "Isotonic": distreg.Isotonic("x")}


def draw(name, curve, rng, n_rows=300):
    data = pd.DataFrame({"x": rng.random(n_rows), "z": rng.random(n_rows)})
    eta = FAMILIES[name][1] + curve(data.x.to_numpy(), data.z.to_numpy())
    if name == "Gaussian":
        return data.assign(y=rng.normal(eta, 0.5))
    counts = name == "Poisson"
    return data.assign(
        y=rng.poisson(np.exp(eta)) if counts else rng.binomial(1, special.expit(eta))
    )


def generator(*labels):
    return np.random.default_rng(zlib.crc32(" ".join(labels).encode()))


def rejections(name, shape, n_samples, height=0.0):
    """Give how often the 5% test finds an S-curve in x of some height, beside a curve in z."""
    rng, pvalues = generator(name, "size"), []
    for _ in range(n_samples):
        data = draw(name, lambda x, z: height * CURVES["S-curve"](x) + np.sin(6 * z) / 2, rng)
        model = distreg.glm("y ~ s(x) + s(z)", data, FAMILIES[name][0], SHAPES[shape])
        pvalues.append(model.fit().smooths["pvalue"].iloc[0])
    return 100 * np.mean(np.array(pvalues) < 0.05)


def clustered(n_clusters, n_samples):
    """Give the test's size and the band's coverage, where x and some noise go by cluster."""
    rng, groups, found = generator("clusters"), np.arange(10 * n_clusters) // 10, []
    for _ in range(n_samples):
        x, shared = rng.random(n_clusters)[groups], rng.normal(size=n_clusters)[groups]
        model = distreg.glm("y ~ s(x)", {"x": x, "y": rng.normal(shared)})
        results = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        lower, upper = results.get_prediction().conf_int().T
        found.append(
            (results.smooths["pvalue"].iloc[0] < 0.05, np.mean((lower <= 0) & (upper >= 0)))
        )
    return 100 * np.mean(found, axis=0)


def settles(seed):
    """Fit one problem of any family, size, truth and shape, and tell whether it converged."""
    rng = np.random.default_rng(seed)
    name, first, second = rng.choice(list(FAMILIES)), *rng.choice(list(CURVES), 2)
    height, n_rows = rng.choice([-1, 0.3, 1, 3]), rng.choice([40, 100, 300, 2000])
    data = draw(name, lambda x, z: height * CURVES[first](x) + CURVES[second](z), rng, n_rows)
    if name == "Gaussian" and seed % 5 == 0:
        data["y"] = height * CURVES[first](data.x)
    data["g"] = np.arange(n_rows) % 2
    terms = rng.choice(["s(x)", "s(x) + s(z)", "C(g) + s(x, by=g)", "te(x, z)"])
    kinds = [[], ["Isotonic"], ["Isotonic"], ["Convex"], ["Isotonic", "Concave"], ["Unimodal"]]
    shapes = [getattr(distreg, kind)("x") for kind in kinds[rng.integers(len(kinds))]]
    model = distreg.glm(f"y ~ {terms}", data, FAMILIES[name][0], shapes)
    with warnings.catch_warnings(action="ignore"):
        results = model.fit(v=rng.choice([np.inf, np.inf, 1.0]))
    separated = (results.summary_frame().status == "diverges").any()
    return "converged" if results.converged else "separated" if separated else f"seed {seed}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tests", type=int, default=2000, help="samples for each size")
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    run, models = Parallel(options.jobs), [(name, shape) for name in FAMILIES for shape in SHAPES]

    if options.tests:
        fewer = max(options.tests // 4, 1)
        sizes = run(delayed(rejections)(*model, options.tests) for model in models)
        powers = run(delayed(rejections)(*model, fewer, HEIGHTS[model[0]]) for model in models)
        print(f"Rejections in %: size in {options.tests:,} samples, and power in {fewer:,}")
        table = pd.DataFrame({"size": sizes, "power": powers}, models)
        print(table.round(1).to_string(), end="\n\n", flush=True)
        for count in (20, 100):
            rejected, covered = clustered(count, fewer)
            print(f"{count} clusters: rejects {rejected:.1f}%, covers {covered:.1f}%", flush=True)
    if options.problems:
        outcomes = run(delayed(settles)(seed) for seed in range(options.problems))
        print(pd.Series(outcomes).value_counts().to_string())


if __name__ == "__main__":
    main()
