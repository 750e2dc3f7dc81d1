"""Compare monotone smooths with pyGAM's and superglm's: their error, and their time on a tariff.

    pip install ".[smooth-benchmark]"
    python examples/benchmarks/smooths.py [--samples 50] [--rows 100000] [--belgian FILE]

FILE is beMTPL97 of the R package CASdatasets, as CSV. A peer that is not installed is left out.
"""

import argparse
import sys
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from harness import HEADER, Match, Side, measure, table_row

import distreg

sys.path.append(str(Path(__file__).parents[1]))
from smooth_simulation import CURVES, FAMILIES, draw, generator

GRID = pd.DataFrame({"x": np.linspace(0.01, 0.99, 99)})
TARIFF = "nclaims ~ coverage + fuel + s(ageph) + s(bm, df=10) + s(power)"


def by_distreg(terms, name, data):
    model = distreg.glm(f"y ~ {terms}", data, FAMILIES[name][0], distreg.Isotonic("x"))
    return model.fit().predict(GRID).to_numpy()


def by_pygam(name, data):
    import pygam

    kind = pygam.LinearGAM if name == "Gaussian" else pygam.PoissonGAM
    model = kind(pygam.s(0, constraints="monotonic_inc"))
    model.gridsearch(data[["x"]].to_numpy(), data.y.to_numpy(), progress=False)
    return model.predict(GRID.to_numpy())


def superglm_spline(size, rising):
    import superglm

    shape = {"constraint": superglm.Constraint.fit.increasing} if rising else {}
    return superglm.Spline(kind="ps", k=size, **shape)


def by_superglm(name, data):
    import superglm

    features = {"x": superglm_spline(20, rising=True)}
    model = superglm.SuperGLM(family=name.lower(), selection_penalty=0.0, features=features)
    return model.fit_reml(data[["x"]], data.y.to_numpy()).predict(GRID)


def errors(n_samples):
    """Give the root mean squared error of each method's linear predictor, on the same samples."""
    methods = {
        "s(x)": partial(by_distreg, "s(x)"),
        "bs(x, df=8)": partial(by_distreg, "bs(x, df=8)"),
    }
    peers = {"pygam": by_pygam, "superglm": by_superglm}
    methods |= {peer: method for peer, method in peers.items() if find_spec(peer)}
    rows, n_lost = {}, 0
    for name in ("Gaussian", "Poisson"):
        family, intercept = FAMILIES[name]
        for label, curve in CURVES.items():
            rng, truth = generator(name, label), intercept + curve(GRID.x.to_numpy())
            squares = []
            for _ in range(n_samples):
                data = draw(name, lambda x, z, curve=curve: curve(x), rng)
                try:
                    fits = {key: family.link(fit(name, data)) for key, fit in methods.items()}
                except RuntimeError:
                    n_lost += 1
                    continue
                squares.append({key: np.mean((eta - truth) ** 2) for key, eta in fits.items()})
            rows[name, label] = pd.DataFrame(squares).mean() ** 0.5
    print(f"{n_lost} sample(s) are left out for all methods, because a peer failed on them.")
    table = pd.DataFrame(rows).T
    table.loc[("geometric mean", ""), :] = np.exp(np.log(table).mean())
    return table


def tariff(policies):
    shapes = [distreg.Isotonic("bm"), distreg.Isotonic("power")]
    return distreg.glm(TARIFF, policies, distreg.Poisson(), shapes, exposure="expo").fit()


def superglm_tariff(policies):
    import superglm

    features = {name: superglm.Categorical() for name in ("coverage", "fuel")}
    for name, size, rising in (("ageph", 20, False), ("bm", 10, True), ("power", 20, True)):
        features[name] = superglm_spline(size, rising)
    model = superglm.SuperGLM("poisson", selection_penalty=0.0, features=features, discrete=True)
    return model.fit_reml(
        policies, policies.nclaims.to_numpy(), offset=np.log(policies.expo.to_numpy())
    )


def belgian(path):
    """Fit all but every fifth policy, and score those."""
    policies = pd.read_csv(path)
    held_out = policies.iloc[::5]
    training = policies.drop(held_out.index)
    ours, theirs = partial(tariff, training), partial(superglm_tariff, training)
    means = {
        "distreg": ours().predict(held_out).to_numpy(),
        "superglm": theirs().predict(held_out, offset=np.log(held_out.expo.to_numpy())),
    }
    for name, mean in means.items():
        deviance = distreg.Poisson().deviance(held_out.nclaims.to_numpy(), mean)
        print(f"Held-out deviance, {name}: {deviance:,.1f}")
    sides = Side("distreg", ours), Side("superglm, discrete=True", theirs)
    return Match("Belgian tariff, three smooths, two monotone", *sides, 5, repeats=3)


def growth(n_rows):
    """Ten times the rows of a simulated tariff, with one variable of many values."""
    rng, size = np.random.default_rng(0), 10 * n_rows
    policies = pd.DataFrame(
        {"ageph": rng.integers(18, 90, size), "bm": rng.integers(23, size=size)}
    )
    policies["power"], policies["expo"] = rng.uniform(20, 200, size), rng.uniform(0.1, 1, size)
    policies["coverage"], policies["fuel"] = rng.choice(list("abc"), size), rng.random(size) < 0.3
    eta = 20 / policies.ageph + np.sqrt(policies.bm) / 5 + np.log(policies.power) / 4 - 4
    policies["nclaims"] = rng.poisson(policies.expo * np.exp(eta))
    tenth = Side("a tenth of the rows", partial(tariff, policies[:n_rows].copy()))
    ours = Side("distreg", partial(tariff, policies))
    return Match(f"Smooth tariff, {size:,} rows", ours, tenth, 1 / 12, repeats=3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=50, help="samples of each curve")
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--belgian")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.samples:
        print(errors(options.samples).round(4).to_string(), end="\n\n", flush=True)
    matches = [belgian(options.belgian)] if options.belgian else []
    matches += [growth(options.rows)] if options.rows else []
    print(HEADER)
    for match in matches:
        print(table_row(measure(match)), flush=True)


if __name__ == "__main__":
    main()
