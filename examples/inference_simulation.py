"""Measure the coverage of intervals and the size of tests, by seeded simulation.

The model has an intercept and three correlated predictors whose slopes are non-negative.
Run ``python examples/inference_simulation.py``; docs/validation.md quotes its tables.
"""

import argparse

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import distreg

# name: (family, rows, intercept, the variance of a response whose slopes are zero)
MODELS = {
    "Gaussian": (distreg.Gaussian(), 50, 1.0, 1.0),
    "Poisson": (distreg.Poisson(), 100, 1.0, np.e),
    "logistic": (distreg.Binomial(), 200, 0.0, 0.25),
}
# Every true slope, in standard errors of the fit without constraints.
TRUTHS = {"on": 0.0, "near": 1.0, "far": 4.0}
CROWDED = (
    "free slope, correlated with 10 at their bounds",
    "first of 20 equal ordered means",
    "middle of 20 equal ordered means",
)
CORRELATION = [[1.0, 0.5, -0.3], [0.5, 1.0, 0.0], [-0.3, 0.0, 1.0]]


def fits(name, distance, n_samples, seed):
    """Give the true coefficients, and a constrained fit, for each simulated response."""
    family, n_rows, intercept, variance = MODELS[name]
    rng = np.random.default_rng([seed, list(MODELS).index(name), int(distance)])
    predictors = rng.normal(size=(n_rows, 3)) @ np.linalg.cholesky(CORRELATION).T
    design = np.column_stack([np.ones(n_rows), predictors])
    errors = np.sqrt(np.diag(np.linalg.inv(variance * design.T @ design)))
    truth = np.r_[intercept, distance * errors[1:]]
    eta = design @ truth
    for _ in range(n_samples):
        if name == "Gaussian":
            y = rng.normal(eta)
        else:
            y = (
                rng.poisson(np.exp(eta))
                if name == "Poisson"
                else rng.binomial(1, special.expit(eta))
            )
        yield truth, distreg.GLM(y, design, family, distreg.NonNegative()).fit()


def _judged(results, on, truth):
    """Tell whether the profile intervals cover, and give their lengths over the free fit's."""
    lower, upper = results.conf_int(method="profile", on=on).to_numpy().T
    free = np.diff(results.model.fit(v=0).conf_int(on=on)).ravel()
    return (lower <= truth) & (truth <= upper), (upper - lower) / free


def coverage(name, distance, n_samples, seed=0):
    """Give each slope's coverage by 95% profile intervals, their length, and Wald's coverage."""
    rows = []
    for truth, results in fits(name, distance, n_samples, seed):
        # A slope that is held has no Wald interval, which counts as a miss.
        lower, upper = results.conf_int(method="wald", on=[1, 2, 3]).to_numpy().T
        wald = (lower <= truth[1:]) & (truth[1:] <= upper)
        rows.append([*_judged(results, [1, 2, 3], truth[1:]), wald])
    return pd.DataFrame(np.mean(rows, axis=0), ["profile", "length", "Wald"], ["x1", "x2", "x3"])


def size(name, n_samples, seed=0):
    """Give how often each 5% test rejects with all slopes zero, its least favourable null."""
    pvalues = [fit.test_constraints()["pvalue"] for _, fit in fits(name, 0, n_samples, seed + 1)]
    return (pd.DataFrame(pvalues) < 0.05).mean()


def crowded(name, n_samples, seed=0):
    """Give a Gaussian profile interval's coverage and length beside many tight bounds."""
    rng = np.random.default_rng(seed)
    if name.startswith("free"):
        others = rng.normal(size=(200, 10))
        slope = others.sum(axis=1) / 3 + 0.5 * rng.normal(size=200)
        design = np.column_stack([np.ones(200), slope, others])
        constraint, column = distreg.NonNegative(on=range(2, 12)), 1
    else:
        design, constraint = np.repeat(np.eye(20), 5, axis=0), distreg.Isotonic()
        column = 0 if name.startswith("first") else 10
    models = (
        distreg.GLM(y, design, constraints=constraint)
        for y in rng.normal(size=(n_samples, len(design)))
    )
    return np.mean([_judged(model.fit(), column, 0.0) for model in models], axis=0).ravel()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--intervals", type=int, default=200, help="samples for each coverage")
    parser.add_argument("--tests", type=int, default=4000, help="samples for each size")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    run = Parallel(options.jobs)

    sizes = run(delayed(size)(name, options.tests) for name in MODELS)
    print(f"Rejections in % of {options.tests:,} samples")
    print((100 * pd.DataFrame(sizes, list(MODELS))).round(1), end="\n\n", flush=True)

    cases = [(name, truth) for name in MODELS for truth in TRUTHS]
    tables = run(delayed(coverage)(name, TRUTHS[truth], options.intervals) for name, truth in cases)
    rows = [table.mean(axis=1)[["profile", "length"]] for table in tables]
    print(f"Coverage and length of the three slopes, in {options.intervals:,} samples")
    print(pd.DataFrame(rows, pd.MultiIndex.from_tuples(cases)).round(3).to_string())

    rows = run(delayed(crowded)(name, options.intervals) for name in CROWDED)
    print(f"\nThe same beside many bounds, in {options.intervals:,} samples")
    print(pd.DataFrame(rows, CROWDED, ["profile", "length"]).round(3).to_string())


if __name__ == "__main__":
    main()
