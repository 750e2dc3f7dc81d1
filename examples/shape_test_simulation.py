"""Measure the size and the power of the tests of smooths' shapes, by seeded simulation.

Run ``python examples/shape_test_simulation.py``; docs/validation.md quotes its tables.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import distreg
from distreg import Convex, Isotonic

N_ROWS, N_CLUSTERS = 400, 80
FAMILIES = {
    "Gaussian": (distreg.Gaussian(), lambda rng, eta: rng.normal(eta)),
    "Poisson": (distreg.Poisson(), lambda rng, eta: rng.poisson(np.exp(eta))),
    "logistic": (distreg.Binomial(), lambda rng, eta: rng.binomial(1, special.expit(eta - 0.5))),
    "estimated alpha": (
        distreg.NegativeBinomial(alpha="estimate"),
        lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta + 1) / 2)),
    ),
    "clusters": (distreg.Gaussian(), lambda rng, eta: rng.normal(eta)),
}


def _bump(x, width):
    return np.exp(-(((x - 0.5) / width) ** 2) / 2)


# The departures from a line, and from a rising curve.
BENDS = {
    "parabola": lambda x: x + 2 * (x - 0.5) ** 2,
    "plateau": lambda x: 1 - np.exp(-8 * x),
    "S-curve": lambda x: 1.2 * special.expit(20 * (x - 0.5)),
    "narrow bump": lambda x: x + 0.8 * _bump(x, 0.04),
}
FALLS = {
    "falling line": lambda x: -0.45 * x,
    "downturn": lambda x: x - 4 * np.maximum(x - 0.7, 0),
    "wide dip": lambda x: x - _bump(x, 0.12),
    "narrow dip": lambda x: x - 1.2 * _bump(x, 0.04),
}


def _fit(name, formula, data, constraints):
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}} if name == "clusters" else {}
    return distreg.glm(formula, data, FAMILIES[name][0], constraints).fit(**errors)


def _draw(name, rng, predictor):
    """Draw four uniform predictors, correlated at 0.3; in clusters, half of all else is shared."""
    site = np.arange(N_ROWS) % N_CLUSTERS
    shared = rng.normal(size=(N_CLUSTERS, 2))[site] if name == "clusters" else None
    common = rng.normal(size=N_ROWS) if shared is None else shared[:, 0]
    normal = np.sqrt(0.3) * common[:, None] + np.sqrt(0.7) * rng.normal(size=(N_ROWS, 4))
    data = pd.DataFrame(special.ndtr(normal), columns=["x", "u", "z", "dose"])
    data = data.assign(dose=np.floor(4 * data.dose), site=site)
    eta = predictor(data) + (0 if shared is None else shared[:, 1])
    return data.assign(y=FAMILIES[name][1](rng, eta))


def alone(name, n_samples, seed=0):
    """Give p-values for one smooth, under the least favourable null of each test."""
    rng, rows = np.random.default_rng([seed, 0]), []
    for _ in range(n_samples):
        line = _fit(name, "y ~ s(x)", _draw(name, rng, lambda f: f.x), None).smooths
        flat = _fit(name, "y ~ s(x)", _draw(name, rng, lambda f: 0 * f.x), Isotonic("x")).smooths
        rows.append([line.pvalue_linear.item(), flat.pvalue_shape.item()])
    return pd.DataFrame(rows, columns=["linear, alone", "rising, alone"])


def beside(name, n_samples, seed=0):
    """Give p-values beside a wave in z, where every inequality is tight."""
    rng, rows = np.random.default_rng([seed, 1]), []
    formula = "y ~ s(x) + s(u, df=10) + s(z, df=10) + C(dose)"
    for _ in range(n_samples):
        data = _draw(name, rng, lambda f: f.u + 0.5 * np.sin(6 * f.z))
        results = _fit(name, formula, data, [Isotonic("x"), Convex("u"), Isotonic("dose")])
        table = results.test_constraints()
        equality, violation = (list(each.values()) for each in table.attrs["parts"].values())
        rows.append([equality[1], *violation[:2], equality[2], violation[2], *table.pvalue])
    names = ["linear", "rising", "convex", "factor, equality", "factor, violation"]
    return pd.DataFrame(rows, columns=[*names, "equality", "violation"])


def power(truth, n_samples, seed=0):
    """Give p-values of a Gaussian smooth's test, and of its rivals on unpenalised splines."""
    rng, rows = np.random.default_rng([seed, 2]), []
    for _ in range(n_samples):
        data = _draw("Gaussian", rng, lambda f: (BENDS | FALLS)[truth](f.x))
        found = _fit("Gaussian", "y ~ s(x)", data, Isotonic("x")).smooths.iloc[0]
        row = [found.pvalue_linear if truth in BENDS else found.pvalue_shape]
        for df in (4, 12):
            shape = None if truth in BENDS else Isotonic("x")
            spline = _fit("Gaussian", f"y ~ bs(x, df={df})", data, shape)
            if shape:
                row.append(spline.test_constraints(n_draws=500).pvalue["violation"])
            else:
                fall = np.polyfit(data.x, data.y, 1, full=True)[1][0] - spline.deviance
                row.append(stats.f.sf(fall / (df - 1) / spline.scale, df - 1, spline.df_resid))
        rows.append(row)
    return pd.DataFrame(rows, columns=["s(x)", "bs(x, df=4)", "bs(x, df=12)"])


def _rejections(study, case, n_samples):
    with warnings.catch_warnings(action="ignore", category=distreg.DistregWarning):
        return (100 * (study(case, n_samples) < 0.05).mean()).round(1).rename(case)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"beside": 400, "alone": 800, "power": 100, "jobs": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = vars(parser.parse_args())
    for study, cases in (beside, FAMILIES), (alone, [*FAMILIES][:3]), (power, BENDS | FALLS):
        if n_samples := options[study.__name__]:
            tasks = (delayed(_rejections)(study, case, n_samples) for case in cases)
            print(f"Rejections in % of {n_samples:,} samples")
            print(
                pd.DataFrame(Parallel(options["jobs"])(tasks)).to_string(), end="\n\n", flush=True
            )


if __name__ == "__main__":
    main()
