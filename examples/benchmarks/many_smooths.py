"""Time smooths beside large factors, in many groups, and with many coefficients.

    python examples/benchmarks/many_smooths.py [--earlier FOLDER] [words that a name must contain]

FOLDER is a checkout of version e25d4ce. The workloads whose peer it is are left out without it.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from harness import HEADER, Match, Side, measure, table_row

import distreg

RISING = distreg.Isotonic("x")


def rise(x):
    """Give a curve on [0, 1] that is nearly flat at both ends, where its shape then binds."""
    return np.tanh(6 * (x - 0.5)) / 2


def beside_firms(n_firms, term):
    """Fit counts, with ten rows for each firm."""
    rng, firm = np.random.default_rng(0), np.arange(10 * n_firms) // 10
    data = pd.DataFrame({"firm": firm, "x": rng.random(len(firm))})
    data["y"] = rng.poisson(np.exp(1.5 + rng.normal(0, 0.3, n_firms)[firm] + rise(data.x)))

    def band(formula):
        return distreg.glm(formula, data, distreg.Poisson(), RISING).fit().effects("x")

    return Match(
        f"Monotone `s(x) {term}` with its band, {n_firms:,} firms".replace("|", r"\|"),
        Side("distreg", partial(band, f"y ~ s(x) {term}")),
        Side("without the firms", partial(band, "y ~ s(x)")),
        1 / 5,
    )


def by_group(n_groups, shapes):
    """Fit a curve of its own height to each group of 100 rows."""
    rng, g = np.random.default_rng(0), np.arange(100 * n_groups) // 100
    data = pd.DataFrame({"g": pd.Categorical(g), "x": rng.random(len(g))})
    data["y"] = rng.normal(rng.uniform(0, 2, n_groups)[g] * rise(data.x), 0.3)
    return lambda: distreg.glm("y ~ g + s(x, by=g)", data, constraints=shapes).fit()


def ten_times_the_groups(n_groups, shapes):
    return Match(
        f"{'Monotone' if shapes else 'Free'} `s(x, by=g)`, {n_groups:,} groups",
        Side("distreg", by_group(n_groups, shapes)),
        Side("a tenth of the groups", by_group(n_groups // 10, shapes)),
        1 / 15,
        repeats=3,
    )


@cache
def uniform_columns():
    return pd.DataFrame(np.random.default_rng(0).random((5000, 20))).add_prefix("x")


def additive():
    x = uniform_columns()
    data = x.assign(y=np.random.default_rng(1).normal(rise(x) @ np.linspace(0, 1, 20)))
    formula = "y ~ " + " + ".join(f"s({name})" for name in x)
    return distreg.glm(formula, data, constraints=[*map(distreg.Isotonic, x)]).fit().deviance


def surface():
    x = uniform_columns()
    mean = (1 + 2 * rise(x.x0)) * (1 + 2 * rise(x.x1))
    data = x.assign(y=np.random.default_rng(1).normal(mean, 0.5))
    shapes = [distreg.Isotonic("x0"), distreg.Isotonic("x1")]
    return distreg.glm("y ~ te(x0, x1, df=(19, 19))", data, constraints=shapes).fit().deviance


def against_earlier(title, fit, worker):
    peer = Side("version e25d4ce", lambda: worker.submit(fit).result())
    return Match(title, Side("distreg", fit), peer, 4, repeats=3)


def worker_in(folder):
    """Start a process that imports distreg from a folder."""
    worker = ProcessPoolExecutor(1, get_context("spawn"))
    sys.path.insert(0, folder)
    worker.submit(uniform_columns).result()
    sys.path.remove(folder)
    return worker


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--earlier")
    options = parser.parse_args()
    workloads = {
        f"{size} firms {kind}": partial(beside_firms, size, term)
        for size in (3000, 30_000)
        for kind, term in (("dummies", "+ C(firm)"), ("absorbed", "| firm"))
    }
    for size in (50, 500):
        for kind, shapes in (("free", []), ("monotone", [RISING])):
            workloads[f"{size} groups {kind}"] = partial(ten_times_the_groups, size, shapes)
    if options.earlier:
        against = partial(against_earlier, worker=worker_in(options.earlier))
        workloads["additive"] = partial(against, "20 monotone smooths, 5,000 rows", additive)
        workloads["surface"] = partial(against, "Monotone surface, 19 x 19, 5,000 rows", surface)
    print(HEADER)
    for name, workload in workloads.items():
        if set(options.words) <= set(name.split()):
            print(table_row(measure(workload())), flush=True)


if __name__ == "__main__":
    main()
