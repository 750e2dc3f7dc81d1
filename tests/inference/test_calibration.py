"""A small run of the simulation whose full results are in the docs."""

import runpy
from pathlib import Path

import pytest
from scipy import stats

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "inference_simulation.py"))


@pytest.mark.parametrize(("name", "distance"), [("Gaussian", 4), ("Poisson", 0), ("logistic", 1)])
def test_profile_intervals_cover(name, distance):
    shares = SCRIPT["coverage"](name, distance, 40).mean(axis=1)
    assert shares["profile"] >= stats.binom.ppf(0.005, 120, 0.95) / 120
    assert shares["profile"] >= shares["Wald"]


@pytest.mark.parametrize("name", ["Gaussian", "Poisson", "logistic"])
def test_pvalues_are_uniform_under_the_least_favourable_null(name):
    tables = [fit.test_constraints() for _, fit in SCRIPT["fits"](name, 0, 80, 0)]
    for row in ("equality", "violation"):
        # A statistic of zero has a p-value of one, so the law is uniform only below that atom.
        top = [1 - table.attrs["weights"][row][0] for table in tables]
        scaled = [table.loc[row, "pvalue"] / each for table, each in zip(tables, top, strict=True)]
        assert stats.kstest([value for value in scaled if value <= 1], "uniform").pvalue > 0.005
