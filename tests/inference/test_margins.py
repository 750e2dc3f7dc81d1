"""Marginal effects with trials, beside levels of zeros, and beside large factors."""

import copy
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime

from distreg import Binomial, Poisson, glm

pytestmark = pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_grouped_trials_count_as_their_rows_would(at):
    table = pd.DataFrame({"x": np.arange(6.0), "n": [200, 250, 100, 20, 10, 11]})
    table["s"] = [6, 19, 17, 8, 7, 9]
    table["f"], table["share"] = table.n - table.s, table.s / table.n
    rows = table.loc[table.index.repeat(table.n)]
    rows = rows.assign(y=1 * (rows.groupby(level=0).cumcount() < rows.s)).reset_index()
    right = smf.logit("y ~ x", rows).fit(disp=0).get_margeff(at)
    for model in (
        glm("s + f ~ x", table, Binomial()),
        glm("share ~ x", table, Binomial(), var_weights="n"),
    ):
        found = model.fit().get_margeff(at)
        assert_allclose([found.margeff, found.margeff_se], [right.margeff, right.margeff_se], 1e-5)


@pytest.mark.parametrize("family", [Poisson(), Binomial()])
@pytest.mark.parametrize("empty", ["a", "d"])
def test_errors_beside_levels_of_zeros(family, empty):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "g": np.repeat(list("abcd"), 100)})
    data["h"] = np.tile(list("uvw") * 33 + ["u"], 4)
    live = (data.g != empty) & (data.h != "w")
    data["y"] = rng.binomial(1, expit(data.x)) * live
    results = glm("y ~ x + g + h", data, family).fit()
    full = results.get_margeff().summary_frame()["Std. Err."]
    rest = smf.glm("y ~ x + g + h", data[live], family=family).fit()
    assert full["x"] == pytest.approx(live.mean() * rest.get_margeff().margeff_se[-1], rel=1e-4)

    def change(params):
        rows, fit = data[data.g != empty], copy.copy(rest._results)
        fit.params = params
        return (fit.predict(rows.assign(h="v")) - fit.predict(rows.assign(h="u"))).sum() / 400

    gradient = approx_fprime(rest.params.to_numpy(), change, centered=True).ravel()
    assert full["h[T.v]"] == pytest.approx(np.sqrt(gradient @ rest.cov_params() @ gradient), 1e-4)
    assert results.get_margeff(method="eydx").margeff_se[0] > 0


@pytest.mark.parametrize(("family", "terms"), [(Poisson(), "x"), (Binomial(), "x + I(x**2)")])
def test_a_large_factor_needs_no_dense_design(family, terms):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"firm": np.arange(15_000) // 25, "x": rng.normal(size=15_000)})
    data["y"] = rng.binomial(1, expit(data.x / 3))
    results = glm(f"y ~ {terms} + C(firm)", data, family).fit()
    tracemalloc.start()
    found = results.get_margeff().summary_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 15_000 * 600 / 2
    change = results.predict(data.assign(firm=7)) - results.predict(data.assign(firm=0))
    assert found.loc["firm[T.7]", "dy/dx"] == pytest.approx(change.mean())
    slope = (results.predict(data.assign(x=data.x + 1e-6)) - results.fittedvalues) / 1e-6
    assert found.loc["x", "dy/dx"] == pytest.approx(slope.mean(), rel=1e-4)
