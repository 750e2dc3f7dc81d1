"""Coverage and length of the intervals of turning points and effective doses.

python examples/curve_simulation.py [--samples 200] [--rows 500] [--only doses] [--case TEXT]
"""

import argparse
import warnings

import numpy as np
from scipy import optimize, special

import distreg as d

# For each family: the linear predictor at a height of zero, its unit, and how to draw a response.
FAMILIES = {
    "Gaussian": (d.Gaussian(), 0.0, 1.5, lambda rng, eta: rng.normal(eta)),
    "Poisson": (d.Poisson(), 0.5, 1.0, lambda rng, eta: rng.poisson(np.exp(eta))),
    "Logistic": (d.Binomial(), -1.5, 3.0, lambda rng, eta: rng.binomial(1, special.expit(eta))),
}
# Each truth runs over about one unit, for x from 0 to 1.
VALLEYS = {
    "U": lambda x: 4 * (x - 0.5) ** 2,
    "J": lambda x: ((x - 0.2) / 0.8) ** 2,
    "asymmetric": lambda x: (np.exp(-5 * (x - 0.3)) + 5 * (x - 0.3) - 1) / 2.5,
    "lopsided": lambda x: np.where(x < 0.75, 1, 16) * (x - 0.75) ** 2,
    "at the end": lambda x: x**2,
}
RISES = {
    "line": lambda x: x,
    "S-curve": lambda x: special.expit(10 * (x - 0.45)),
    "saturating": lambda x: 1.25 * x / (x + 0.25),
}
TURNING = [
    ("U", "poly(x, 2)", None),
    ("J", "poly(x, 2)", None),
    ("asymmetric", "bs(x, df=4)", None),
    ("J", "bs(x, df=5)", d.Convex("x")),
    ("U", "s(x)", None),
    ("J", "s(x)", None),
    ("asymmetric", "s(x)", None),
    ("lopsided", "s(x)", None),
    ("at the end", "s(x)", None),
    ("asymmetric", "s(x)", d.Convex("x")),
]
DOSES = [
    ("line", "x", None),
    ("saturating", "bs(x, df=4)", d.Isotonic("x")),
    ("line", "s(x)", d.Isotonic("x")),
    ("S-curve", "s(x)", d.Isotonic("x")),
    ("saturating", "s(x)", d.Isotonic("x")),
]


def turning_point(results, truth, x, mean):
    """Give the interval, and where the truth is lowest within the data's range."""
    grid = np.linspace(x.min(), x.max(), 10_001)
    return results.turning_point("x"), grid[truth(grid).argmin()]


def effective_dose(results, truth, x, mean):
    """Give the interval for half of the rise, and the true value."""
    dose = optimize.brentq(lambda value: truth(value) - 0.5, 0, 1)
    return results.inverse_predict("x", mean).iloc[0], dose


def simulate(read, truth, term, shape, family, n_samples, n_rows):
    """Give the coverage in %, and the mean length of the part of the interval within the range."""
    family, base, unit, draw = family
    rng, found = np.random.default_rng(1), []
    for _ in range(n_samples):
        x = rng.uniform(size=n_rows)
        data = {"x": x, "y": draw(rng, base + unit * truth(x))}
        results = d.glm(f"y ~ {term}", data, family, shape).fit()
        limits, value = read(results, truth, x, family.link.inverse(base + unit / 2))
        lower, upper = limits["lower"], limits["upper"]
        found.append((100 * (lower <= value <= upper), min(upper, 1) - max(lower, 0)))
    return np.mean(found, axis=0)


def table(read, truths, cases, options):
    print("| Truth | Curve | " + " | ".join(f"{name} | Length" for name in FAMILIES) + " |")
    print("|---|---|" + "--:|--:|" * len(FAMILIES))
    for name, term, shape in cases:
        curve = f"`{term}`" if shape is None else f"`{term}`, `{type(shape).__name__}`"
        if options.case in f"{name} | {curve} |":
            setup = read, truths[name], term, shape
            cells = (simulate(*setup, f, options.samples, options.rows) for f in FAMILIES.values())
            text = " | ".join(f"{coverage:.1f} | {length:.3f}" for coverage, length in cells)
            print(f"| {name} | {curve} | {text} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--only", choices=["turning", "doses"])
    parser.add_argument("--case", default="", help="only the rows with this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.only != "doses":
        print("Coverage and length of turning points\n")
        table(turning_point, VALLEYS, TURNING, options)
    if options.only != "turning":
        print("\nCoverage and length of effective doses\n")
        table(effective_dose, RISES, DOSES, options)


if __name__ == "__main__":
    main()
