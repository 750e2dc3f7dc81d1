"""The solver that eliminates a long ordered factor, against cvxpy and the dense solver."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from problems import CONVEX_FAMILIES, draw_response, reference_fit
from scipy.optimize import isotonic_regression

import distreg
from distreg import Isotonic, links
from distreg.solvers import dispatch
from distreg.solvers.problem import Settings
from distreg.solvers.steps import dense as dense_route


@pytest.fixture
def no_other_solver(monkeypatch):
    for module in ("dense", "matrix_free"):
        monkeypatch.setattr(dispatch, module, None)


def series(family, seed, n_times=60, repeats=2):
    rng = np.random.default_rng(seed)
    t = np.repeat(np.arange(n_times), repeats)
    x, z = rng.normal(size=(2, len(t))) + t / n_times
    y = draw_response(family, 1.5 * t / n_times - 0.5 + 0.4 * x - 0.3 * z, rng)
    # Neither end may be fitted at an infinite level, which cvxpy cannot reach.
    y[0], y[-1] = 1, 0 if family == "logistic" else 1
    return pd.DataFrame({"y": y, "t": t, "x": x, "z": z, "w": rng.uniform(0.5, 2, len(t))})


@pytest.mark.usefixtures("no_other_solver")
@pytest.mark.parametrize(("v", "ridge"), [(np.inf, 0), (np.inf, 0.002), (0.05, 0), (1e4, 0.002)])
@pytest.mark.parametrize("family", CONVEX_FAMILIES)
def test_with_covariates_the_fit_agrees_with_cvxpy(family, v, ridge):
    data = series(family, 1)
    design = np.column_stack([np.ones(120), np.eye(60)[data.t, 1:], data.x, data.z])
    sets = [
        (list(range(1, 60)), lambda b: [b[0] >= 0, cp.diff(b) >= 0]),
        ([60, 61], lambda b: [cp.norm2(b) <= 0.3]),
        ([61], lambda b: [b >= -0.1]),
    ]
    constraints = [Isotonic("t"), distreg.Ball(0.3, on=["x", "z"]), "z >= -0.1"]
    for count in (1, 3):
        model = distreg.glm(
            "y ~ steps(t) + x + z",
            data,
            CONVEX_FAMILIES[family][0],
            constraints[:count],
            var_weights="w",
        )
        results = model.fit(v, ridge=ridge)
        params, objective = reference_fit(
            family, design, data.y.to_numpy(), sets[:count], v, ridge=ridge, weights=data.w.values
        )
        assert results.converged
        assert results.n_iter <= 12
        assert results.objective == pytest.approx(objective, abs=1e-7)
        assert_allclose(results.params.iloc[-2:], params[-2:], atol=1e-4)


OTHER_FAMILIES = {
    "gamma inverse": (distreg.Gamma(), "gamma", False),
    "gamma identity": (distreg.Gamma(links.Identity()), "gamma", True),
    "inverse gaussian": (distreg.InverseGaussian(), "gamma", False),
    "tweedie": (distreg.Tweedie(var_power=1.5), "poisson", True),
    "probit": (distreg.Binomial(links.Probit()), "logistic", True),
    "cloglog": (distreg.Binomial(links.CLogLog()), "logistic", True),
    "gaussian log": (distreg.Gaussian(links.Log()), "gamma", True),
}


@pytest.mark.parametrize(
    "terms", ["steps(t) + x", "0 + steps(t) + x", "C(t, contr.treatment(9)) + x"]
)
@pytest.mark.parametrize("name", OTHER_FAMILIES)
def test_other_links_agree_with_the_dense_solver(name, terms):
    family, response, increasing = OTHER_FAMILIES[name]
    data = series(response, 2, n_times=35, repeats=8)
    fit = distreg.glm(f"y ~ {terms}", data, family, Isotonic("t", increasing)).fit()._fit
    dense = dense_route.solve(fit.problem, Settings())
    assert fit.solution.root is None
    assert fit.solution.converged
    assert fit.solution.history[-1] == pytest.approx(dense.history[-1], rel=1e-10)
    assert_allclose(fit.params, dense.params, atol=1e-5)
    assert_allclose(fit.solution.multipliers[0], dense.multipliers[0], atol=1e-6)


@pytest.mark.usefixtures("no_other_solver")
def test_means_may_reach_zero_under_the_identity_link():
    rng = np.random.default_rng(3)
    t, x = np.arange(400), rng.integers(2, size=400)
    y = rng.poisson(np.maximum(t - 100, 0) / 60 + x)
    family = distreg.Poisson(links.Identity())
    results = distreg.glm("y ~ steps(t) + x", {"y": y, "t": t, "x": x}, family, Isotonic("t")).fit()
    levels, slope = cp.Variable(400), cp.Variable()
    mean = levels + slope * x
    loss = (cp.sum(mean) - y[y > 0] @ cp.log(mean[y > 0])) / 400
    best = cp.Problem(cp.Minimize(loss), [cp.diff(levels) >= 0, mean >= 0]).solve(cp.CLARABEL)
    fitted = results.fittedvalues.to_numpy()
    assert results.converged
    assert (fitted.sum() - y[y > 0] @ np.log(fitted[y > 0])) / 400 == pytest.approx(best, abs=1e-7)
    assert 0 <= fitted.min() < 1e-8


@pytest.mark.usefixtures("no_other_solver")
def test_many_times_are_optimal_by_the_conditions_themselves():
    rng = np.random.default_rng(4)
    t = np.arange(20_000)
    data = pd.DataFrame({"t": t, "site": t % 40, "year": 1e6 + rng.normal(size=len(t))})
    data["y"] = rng.poisson(np.exp(t / 1e4 + 0.2 * (data.year - 1e6) + np.sin(data.site) / 3))
    model = distreg.glm("y ~ steps(t) + C(site) + year", data, distreg.Poisson(), Isotonic("t"))
    results = model.fit()
    residuals = results.resid_response.to_numpy()
    rises = np.diff(np.r_[0, results.params.filter(like="steps")])
    assert results.converged
    assert np.abs(np.bincount(data.site, residuals)).max() < 1e-6
    assert abs(residuals @ (data.year - 1e6)) < 1e-6
    assert rises.min() == 0
    assert np.cumsum(residuals).min() > -1e-6
    assert np.abs(np.cumsum(residuals)[:-1][rises > 0]).max() < 1e-6


def test_times_without_rows_carry_the_last_level():
    data = series("gaussian", 5, repeats=1)
    model = distreg.glm("y ~ steps(t)", data, constraints=Isotonic("t"))
    kept = np.flatnonzero((data.t % 3 == 1) | (data.t % 7 == 6))
    specification = model._specification
    fold = model._like(specification.with_rows(specification.dataset.rows.take(kept)))
    expected = pd.Series(isotonic_regression(data.y[kept]).x, kept).reindex(data.t).ffill().bfill()
    with pytest.warns(distreg.IdentificationWarning):
        results = fold.fit()
    assert_allclose(results.predict(data), expected, atol=1e-12)


def best_steps(data, family, most, covariates, offset):
    """Fit every placement of up to `most` jumps with statsmodels, and keep those that rise."""
    deviances = []
    for count in range(most + 1):
        for cuts in combinations(range(1, data.t.max() + 1), count):
            steps = [data.t >= cut for cut in (0, *cuts)]
            design = np.column_stack([*steps, *(data[name] for name in covariates)]).astype(float)
            fit = sm.GLM(data.y.to_numpy(), design, family, offset=offset).fit(tol=1e-12)
            if np.all(fit.params[1 : count + 1] >= 0):
                deviances.append(fit.deviance)
    return min(deviances)


@pytest.mark.parametrize(("covariates", "shifted"), [([], False), ([], True), (["x"], False)])
@pytest.mark.parametrize("name", CONVEX_FAMILIES)
def test_few_jumps_agree_with_enumeration(name, covariates, shifted):
    data, family = series(name, 6, n_times=9, repeats=30), CONVEX_FAMILIES[name][0]
    offset = data.z.to_numpy() / 3 if shifted else None
    formula = " + ".join(["y ~ steps(t)", *covariates])
    path = distreg.glm(formula, data, family, Isotonic("t"), offset=offset).fit().path(jumps=[1, 2])
    for most, results in enumerate(path, 1):
        assert np.count_nonzero(np.diff(np.r_[0, results.params.filter(like="steps")])) <= most
        assert results.deviance == pytest.approx(best_steps(data, family, most, covariates, offset))
