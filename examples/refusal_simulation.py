"""Count how often the tests, the GORIC and influence are refused, on seeded random models.

Run ``python examples/refusal_simulation.py``; docs/validation.md quotes its counts.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from scipy import special

import distreg

FAMILIES = {
    "Gaussian": (distreg.Gaussian, lambda rng, eta: rng.normal(eta)),
    "Poisson": (distreg.Poisson, lambda rng, eta: rng.poisson(np.exp(eta))),
    "logistic": (distreg.Binomial, lambda rng, eta: rng.binomial(1, special.expit(eta - 1))),
    "Gamma": (
        lambda: distreg.Gamma(distreg.links.Log()),
        lambda rng, eta: rng.gamma(4, np.exp(eta) / 4),
    ),
    "negative binomial": (
        lambda: distreg.NegativeBinomial(alpha="estimate"),
        lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
    ),
    "Tweedie": (
        lambda: distreg.Tweedie(var_power="estimate"),
        lambda rng, eta: rng.gamma(2 * rng.poisson(np.exp(eta / 2)), np.exp(eta / 2) / 2),
    ),
}
SMOOTHS = [
    "x",
    "s(x)",
    "s(x, df=8, weight=10)",
    "s(x) + s(z)",
    "g + s(x, by=g, df=10)",
    "te(x, z, df=4)",
    "z + s(x, df=8) + z:s(x, df=8)",
    "s(x) + s(z, cyclic=1, df=8)",
]
SHAPES = [[], [distreg.Isotonic], [distreg.Concave], [distreg.Isotonic, distreg.Concave]]
OTHERS = [[], ["w >= 0"], [distreg.Isotonic("dose")], [distreg.Convex("dose"), "0 <= w <= 1"]]
ERRORS = [
    *[{}] * 4,
    {"cov_type": "HC1"},
    {"cov_type": "HC3"},
    {"cov_type": "cluster", "cov_kwds": {"groups": "site"}},
    {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
]
EXTRAS = [{}, {}, {"offset": "shift"}, {"var_weights": "count"}, {"freq_weights": "count"}]
CALLS = {
    "test_constraints": lambda results: results.test_constraints(n_draws=200).pvalue,
    "goric": lambda results: distreg.goric({"H": results}, n_draws=200).weight,
    "get_influence": lambda results: results.get_influence().cooks_distance[0],
}


def random_fit(seed, n_rows=300):
    """Fit a model whose family, terms, constraints, weights and errors are chosen at random."""
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    data = pd.DataFrame(rng.uniform(size=(n_rows, 4)), columns=["x", "z", "w", "shift"])
    for name, n_levels in {"dose": 4, "g": 2, "site": 60, "block": 6}.items():
        data[name] = rng.integers(n_levels, size=n_rows)
    data["g"], data["count"] = np.array(["a", "b"])[data.g], rng.integers(1, 4, n_rows)
    family, draw = pick(list(FAMILIES.values()))
    data["y"] = draw(rng, np.sqrt(data.x) + 0.3 * np.sin(6 * data.z) + 0.1 * data.dose)
    terms = pick(SMOOTHS)
    shapes = [shape("x") for shape in pick(SHAPES[: 2 if terms == "x" else None])]
    constraints = shapes + pick(OTHERS[not shapes :])
    formula, options = f"y ~ {terms} + w + C(dose)", pick(ERRORS)
    if rng.random() < 0.1 and options.get("cov_type") != "HC3":
        formula += " | block"
    extras = pick(EXTRAS[: 4 if options.get("cov_type") == "HAC" else None])
    return distreg.glm(formula, data, family(), constraints, **extras).fit(**options)


def outcomes(results):
    """Give, for each call, "given", "NaN" or the message of its refusal."""
    found = {}
    for name, call in CALLS.items():
        try:
            found[name] = "given" if np.isfinite(call(results)).all() else "NaN"
        except distreg.DistregError as error:
            found[name] = str(error)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=150)
    warnings.simplefilter("ignore", distreg.DistregWarning)
    rows = [outcomes(random_fit(seed)) for seed in range(parser.parse_args().models)]
    for name in CALLS:
        print(name)
        for outcome, count in Counter(row[name] for row in rows).most_common():
            print(f"{count:6} {outcome}")


if __name__ == "__main__":
    main()
