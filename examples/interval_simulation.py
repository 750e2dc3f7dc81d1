"""Measure the coverage and the length of intervals, by seeded simulation.

    python examples/interval_simulation.py [--samples 2000] [--splits 300] [--jobs 2]

It prints the first three tables of docs/validation.md.
"""

import argparse
import zlib

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import distreg

# name: (family, intercept, the variance of a response whose slopes are zero, rows for each column)
FAMILIES = {
    "Gaussian": (distreg.Gaussian(), 1.0, 1.0, 20),
    "Poisson": (distreg.Poisson(), 1.0, np.e, 25),
    "logistic": (distreg.Binomial(), 0.0, 0.25, 50),
}
OF_MEANS = ("ordered means", "thin levels", "convex line", "step of 2", "step of 3")
CASES = ("on a bound", "near", "far", "beside ten bounds", "clusters", *OF_MEANS)
CORRELATION = [[1.0, 0.5, -0.3], [0.5, 1.0, 0.0], [-0.3, 0.0, 1.0]]
N_CLUSTERS = 60
# The free interval's length varies little, so it is averaged over only so many samples.
N_FREE = 200


def draw(name, eta, rng):
    if name == "Gaussian":
        return rng.normal(eta)
    return rng.poisson(np.exp(eta)) if name == "Poisson" else rng.binomial(1, special.expit(eta))


def setting_of_means(name, case):
    """Give the setting of 20 means in a row. A step is measured in their standard errors."""
    _, intercept, variance, per_column = FAMILIES[name]
    unit, counts, truth = np.eye(20), np.full(20, per_column), np.full(20, intercept)
    constraint = distreg.Convex() if case == "convex line" else distreg.Isotonic()
    if case == "thin levels":
        counts[:10] *= 10
    if case.startswith("step"):
        truth[10:] += int(case[-1]) / np.sqrt(variance * per_column)
    contrasts = {
        "ordered means": {
            "first of 20 equal means": unit[0],
            "middle of 20 equal means": unit[10],
            "last of 20 equal means": unit[19],
            "last less first": unit[19] - unit[0],
        },
        "thin levels": {"a thin level after rich ones": unit[10]},
        "convex line": {"middle of a convex line": unit[10]},
        "step of 2": {"just before a step of 2": unit[9]},
        "step of 3": {"just before a step of 3": unit[9], "a step of 3": unit[10] - unit[9]},
    }
    return np.repeat(unit, counts, axis=0), truth, constraint, contrasts[case]


def setting(name, case, rng):
    """Give a design, true coefficients, a constraint, and the contrasts to cover by their names."""
    _, intercept, variance, per_column = FAMILIES[name]
    if case in OF_MEANS:
        return setting_of_means(name, case)
    if case == "beside ten bounds":
        others = rng.normal(size=(12 * per_column, 10))
        slope = others.sum(axis=1) / 3 + 0.5 * rng.normal(size=len(others))
        design, truth = (
            np.column_stack([np.ones(len(others)), slope, others]),
            intercept * np.eye(12)[0],
        )
        return design, truth, distreg.NonNegative(on=range(2, 12)), {case: np.eye(12)[1]}
    n_rows = 10 * N_CLUSTERS if case == "clusters" else 4 * per_column
    predictors = rng.normal(size=(n_rows, 3)) @ np.linalg.cholesky(CORRELATION).T
    if case == "clusters":
        predictors += np.repeat(rng.normal(size=(N_CLUSTERS, 3)), 10, axis=0)
    design = np.column_stack([np.ones(n_rows), predictors])
    errors = np.sqrt(np.diag(np.linalg.inv(variance * design.T @ design)))
    distance = {"near": 1.0, "far": 6.0}.get(case, 0.0)
    return (
        design,
        np.r_[intercept, distance * errors[1:]],
        distreg.NonNegative(),
        {case: np.eye(4)[1]},
    )


def coverage(name, case, n_samples):
    """Give how often each method's 95% interval covers, and the length beside the free one."""
    rng = np.random.default_rng(zlib.crc32(f"{name} {case}".encode()))
    design, truth, constraint, contrasts = setting(name, case, rng)
    rows, options, records = np.array(list(contrasts.values())), {}, []
    free_lengths = []
    if case == "clusters":
        options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(len(design)) // 10}}
        options["use_t"] = True
    for _ in range(n_samples):
        # The slopes are zero under clustering, so a shared shock leaves them zero.
        shock = np.repeat(rng.normal(scale=0.5, size=N_CLUSTERS), 10) if options else 0.0
        model = distreg.GLM(
            draw(name, design @ truth + shock, rng), design, FAMILIES[name][0], constraint
        )
        results = model.fit(**options)
        clr, wald = (results.t_test(rows, conf_method=each).conf_int() for each in ("clr", "wald"))
        if len(free_lengths) < N_FREE:
            free_lengths.append(np.diff(model.fit(v=0, **options).t_test(rows).conf_int())[:, 0])
        covers = [
            (each[:, 0] <= rows @ truth) & (rows @ truth <= each[:, 1]) for each in (clr, wald)
        ]
        records.append([*covers, np.diff(clr)[:, 0]])
    clr, wald, length = np.mean(records, axis=0)
    columns = {"clr": 100 * clr, "Wald": 100 * wald, "length": length / np.mean(free_lengths, 0)}
    return pd.DataFrame(columns, list(contrasts))


def split_coverage(name, signal, n_samples):
    """Give the coverage and the length for the slopes that a search for 5 of 500 chooses."""
    rng = np.random.default_rng(zlib.crc32(f"{name} {signal}".encode()))
    family, intercept, variance, _ = FAMILIES[name]
    truth = np.r_[intercept, np.full(5, signal * 0.4 / np.sqrt(variance)), np.zeros(495)]
    hits = {"fit_split": [], "fit": []}
    for seed in range(n_samples):
        design = np.column_stack([np.ones(600), rng.normal(size=(600, 500))])
        model = distreg.GLM(draw(name, design @ truth, rng), design, family, distreg.Sparse(5))
        for method, results in (("fit_split", model.fit_split(seed=seed)), ("fit", model.fit())):
            chosen = np.flatnonzero(results.params)[1:]
            lower, upper = results.conf_int().to_numpy()[chosen].T
            covers = (lower <= truth[chosen]) & (truth[chosen] <= upper)
            hits[method].extend(zip(100 * covers, upper - lower, strict=True))
    means = {method: np.mean(each, axis=0) for method, each in hits.items()}
    return pd.DataFrame(means, ["coverage", "length"]).unstack()


def robust_size(name, n_samples):
    """Give how often the 5% tests of the constraints reject under clustering, with zero slopes."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    design, truth, constraint, _ = setting(name, "clusters", rng)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(len(design)) // 10}}
    pvalues = []
    for _ in range(n_samples):
        y = draw(name, design @ truth + np.repeat(rng.normal(scale=0.5, size=N_CLUSTERS), 10), rng)
        results = distreg.GLM(y, design, FAMILIES[name][0], constraint).fit(**options)
        pvalues.append(results.test_constraints()["pvalue"])
    return 100 * (pd.DataFrame(pvalues) < 0.05).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000, help="samples for each coverage")
    parser.add_argument("--splits", type=int, default=300, help="searches for each coverage")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    run = Parallel(options.jobs)

    if options.samples:
        tables = run(
            delayed(coverage)(name, case, options.samples) for name in FAMILIES for case in CASES
        )
        by_family = {
            name: pd.concat(tables[at * len(CASES) :][: len(CASES)])
            for at, name in enumerate(FAMILIES)
        }
        print(f"Coverage in % of {options.samples:,} samples, and mean length over the free one")
        print(pd.concat(by_family, axis=1).round(2).to_string(), end="\n\n", flush=True)
        sizes = run(delayed(robust_size)(name, options.samples) for name in FAMILIES)
        print(f"Rejections under clustering in % of {options.samples:,} samples")
        print(pd.DataFrame(sizes, list(FAMILIES)).round(1).to_string(), end="\n\n", flush=True)
    if options.splits:
        cases = [(name, signal) for name in FAMILIES for signal in (0, 1)]
        shares = run(delayed(split_coverage)(*case, options.splits) for case in cases)
        print(f"Coverage of the chosen slopes in %, in {options.splits:,} searches")
        index = pd.MultiIndex.from_tuples(cases, names=["family", "signal"])
        print(pd.DataFrame(shares, index).round(3).to_string())


if __name__ == "__main__":
    main()
