"""Several large factors, absorbed or as dummies, timed through the summary beside pyfixest.

A workload stops with an error unless its estimates and errors agree with pyfixest's.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import Match, Side

import distreg


def trade(n_countries=50, n_years=10):
    """Give flows between countries by year. Some pairs never trade, and many seldom do."""
    rng = np.random.default_rng(0)
    i, j, year = np.indices((n_countries, n_countries, n_years)).reshape(3, -1)
    i, j, year = i[i != j], j[i != j], year[i != j]
    places, sizes = rng.uniform(size=(n_countries, 2)), rng.normal(size=n_countries)
    distance = np.log(np.linalg.norm(places[i] - places[j], axis=1))
    treaty = 1.0 * (year >= rng.integers(3 * n_years, size=(n_countries,) * 2)[i, j])
    tariff = rng.exponential(0.1, len(i))
    supply, demand = rng.normal(0, 0.3, (2, n_countries, n_years)) + sizes[:, None]
    ties = rng.normal(size=(n_countries,) * 2)[i, j] - distance
    mean = np.exp(supply[i, year] + demand[j, year] + ties + 0.3 * treaty - tariff)
    columns = {"exporter": i, "importer": j, "year": year, "pair": i * n_countries + j}
    columns |= {"treaty": treaty, "tariff": tariff, "distance": distance}
    return pd.DataFrame(columns | {"y": rng.poisson(mean * rng.gamma(4, 0.25, len(i)))})


def careers(n_workers=5000, n_firms=1000, n_years=6, moving=0.03):
    """Give wages and counts by worker and year. Each year a small share change firms."""
    rng = np.random.default_rng(0)
    spell = np.cumsum(rng.uniform(size=(n_workers, n_years)) < moving, axis=1)
    firm = np.take_along_axis(
        rng.integers(n_firms, size=(n_workers, n_years + 1)), spell, 1
    ).ravel()
    worker = np.arange(n_workers).repeat(n_years)
    effects = rng.normal(0, 0.3, n_workers)[worker] + rng.normal(0, 0.3, n_firms)[firm]
    x, z = rng.normal(effects), rng.normal(size=len(firm))
    eta = 1 + effects + 0.2 * x - 0.1 * z
    columns = {"worker": worker, "firm": firm, "x": x, "z": z}
    return pd.DataFrame(columns | {"wage": rng.normal(eta, 0.3), "y": rng.poisson(np.exp(eta))})


def match(title, data, formula, groups, dummies=None, **options):
    """Set a fit beside pyfixest's. With `dummies` in place of the bar, the corrections differ."""
    import pyfixest

    counts = formula.startswith("y")
    family, theirs = (distreg.Poisson(), pyfixest.fepois) if counts else (None, pyfixest.feols)
    written = formula if dummies is None else f"{formula.partition('|')[0]} + {dummies}"

    def ours():
        with warnings.catch_warnings(action="ignore"):
            model = distreg.glm(written, data, family)
            results = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
            str(results.summary())
        return results

    def peer(rows=data):
        with warnings.catch_warnings(action="ignore"):
            return theirs(formula, rows, vcov={"CRV1": groups}, **options).tidy()

    # pyfixest keeps rows that only two factors together separate, and counts them in corrections.
    found = ours()
    expected = peer(data.loc[found.fittedvalues.index])
    np.testing.assert_allclose(found.params[expected.index], expected["Estimate"], rtol=1e-5)
    if dummies is None:
        np.testing.assert_allclose(found.bse[expected.index], expected["Std. Error"], rtol=1e-5)
    return Match(title, Side("distreg", ours), Side("pyfixest", peer), target=0.5)


def gravity(extra=""):
    title = f"Three-way gravity, 50 countries, 10 years{' with distance' if extra else ''}"
    formula = f"y ~ treaty + tariff{extra} | exporter^year + importer^year + pair"
    return match(title, trade(), formula, "pair")


def workers(response, dummies=None):
    import pyfixest

    title = f"{'Poisson' if response == 'y' else 'Linear'}, 30,000 rows, workers and firms"
    title += ", absorbed" if dummies is None else ", as `C()`"
    # pyfixest's default, alternating projections, gives up on these data.
    formula, demeaner = f"{response} ~ x + z | worker + firm", pyfixest.LsmrDemeaner()
    return match(title, careers(), formula, "firm", dummies, demeaner=demeaner)


WORKLOADS = {
    "gravity": gravity,
    "gravity, absorbed predictor": partial(gravity, " + distance"),
    "wages": partial(workers, "wage"),
    "wages, dummies": partial(workers, "wage", "C(worker) + C(firm)"),
    "counts": partial(workers, "y"),
    "counts, dummies": partial(workers, "y", "C(worker) + C(firm)"),
}
