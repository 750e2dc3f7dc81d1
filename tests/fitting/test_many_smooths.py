"""Curves in many groups and beside large factors, against dense matrices, cvxpy and differences."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import solve_quietly
from scipy import linalg
from splines import even_basis

import distreg as d
from distreg.fitting import reml_criterion
from distreg.penalties.quadratic import QuadraticPenalty
from distreg.solvers import plan
from distreg.solvers.dispatch import solve
from distreg.solvers.problem import Problem, Settings

RISING = d.Isotonic("x")


def panel(n_groups, n_rows=60):
    rng, g = np.random.default_rng(n_groups), np.arange(n_groups * n_rows) % n_groups
    x, z = rng.random((2, len(g)))
    eta = rng.uniform(0, 1, n_groups)[g] * np.tanh(6 * x - 3) + np.sin(5 * z) / 3
    data = pd.DataFrame({"g": pd.Categorical(g), "x": x, "z": z, "w": rng.integers(3, size=len(g))})
    return data.assign(y=rng.normal(eta, 0.3), count=rng.poisson(np.exp(1.5 + eta)))


def route(results):
    return plan.make(results._fit.optimum.problem, Settings()).routes[0]


def assert_same_as_dense(model, monkeypatch, **options):
    found = model.fit(**options)
    edf, errors = found.smooths.edf, found.get_prediction().se_mean
    monkeypatch.setattr(plan, "LARGE_FACTOR", 10**6)
    dense = model.fit(**options)
    assert route(dense) is plan.Route.DENSE
    assert found.converged
    assert_allclose(found.fittedvalues, dense.fittedvalues, rtol=1e-4, atol=1e-4)
    assert_allclose(edf, dense.smooths.edf, atol=2e-3)
    assert_allclose(errors, dense.get_prediction().se_mean, rtol=2e-3)


@pytest.mark.parametrize("v", [1.0, np.inf])
@pytest.mark.parametrize("n_groups", [18, 25, 26])
def test_monotone_curves_agree_with_cvxpy_on_both_sides_of_each_switch(n_groups, v):
    data = panel(n_groups, 30)
    results = d.glm("y ~ g + z + s(x, df=8, by=g, weight=0.1)", data, constraints=RISING).fit(v)
    assert (route(results) is plan.Route.GROUPED) == (n_groups == 26)
    (points, near), slope = (cp.Variable((n_groups, 8)) for _ in range(2)), cp.Variable()
    eta = cp.sum(cp.multiply(even_basis(data.x, 8), points[data.g.to_numpy(int)]), axis=1)
    loss = cp.sum_squares(data.y.to_numpy() - eta - slope * data.z.to_numpy())
    loss = (loss + 0.1 * cp.sum_squares(cp.diff(points, 2, axis=1))) / (2 * len(data))
    if v < np.inf:
        loss += v / 2 * cp.sum_squares(points - near)
    rising = cp.diff(near if v < np.inf else points, axis=1) >= 0
    solve_quietly(problem := cp.Problem(cp.Minimize(loss), [rising]))
    assert_allclose(results.objective, problem.value, rtol=1e-6)


GROUPED = {
    "free": ("y ~ g + s(x, df=8, by=g) + s(z)", {}, {}),
    "rising": ("count ~ g + s(x, df=8, by=g) + s(z)", {"family": d.Poisson()}, {}),
    "soft": ("y ~ g + s(x, df=8, by=g)", {}, {"v": 1.0}),
    "weighted": ("y ~ g + s(x, df=8, by=g) + z", {"freq_weights": "w"}, {"cov_type": "HC1"}),
    "ridge": ("y ~ g + s(x, df=8, by=g) + z", {}, {"ridge": 1e-3}),
}


@pytest.mark.parametrize("case", GROUPED)
def test_groups_get_the_weights_of_the_dense_criterion(case, monkeypatch):
    formula, arguments, options = GROUPED[case]
    shapes = [] if case == "free" else [RISING, d.NonNegative("z")][: 1 + formula.endswith("z")]
    model = d.glm(formula, panel(26), constraints=shapes, **arguments)
    assert route(model.fit(**options)) is plan.Route.GROUPED
    assert_same_as_dense(model, monkeypatch, **options)


def test_a_group_that_fills_the_rows_sampled_for_centring_stays_apart(monkeypatch):
    # Every 26th row is sampled, and all of those lie in the last group.
    data = panel(26, 101)[25:].reset_index(drop=True)
    model = d.glm("y ~ g + s(x, df=8, by=g)", data, constraints=RISING)
    assert route(model.fit()) is plan.Route.GROUPED
    assert_same_as_dense(model, monkeypatch)


def test_groups_whose_rows_leave_their_curves_open():
    data = panel(26)
    data = data[(data.g != 3) | (data.index < 26)]
    with pytest.warns(d.IdentificationWarning):
        results = d.glm("y ~ g + s(x, df=8, by=g)", data).fit()
    assert route(results) is plan.Route.GROUPED
    assert results.converged
    assert_allclose(results.fittedvalues[data.g == 3], data.y[data.g == 3], atol=1e-6)


def test_a_constraint_that_joins_groups_takes_dense_matrices():
    model = d.glm("y ~ g + s(x, df=8, by=g)", panel(26), constraints="g[T.1] >= g[T.2] + 1")
    results = model.fit()
    assert route(results) is plan.Route.DENSE
    assert results.converged
    assert_allclose(results.params["g[T.1]"] - results.params["g[T.2]"], 1)


@pytest.mark.parametrize("n_firms", [201, 202])
def test_a_curve_beside_a_large_factor(n_firms, monkeypatch):
    model = d.glm("count ~ s(x) + s(z) + g", panel(n_firms, 8), d.Poisson(), RISING)
    assert_same_as_dense(model, monkeypatch)


@pytest.mark.parametrize("terms", ["s(x) + s(z)", "te(x, z)", "g + s(x, df=8, by=g)"])
def test_the_restricted_likelihood_has_the_hessian_that_it_reports(terms):
    results = d.glm(f"y ~ {terms}", panel(26), constraints=RISING).fit()
    evidence = results._fit.optimum.smoothing.evidence
    here = evidence.at(evidence.logs.clip(max=3) - 0.5)
    hessian, steps = here.hessian.toarray(), 1e-2 * np.eye(len(here.logs))
    # Between groups, second derivatives are left out.
    assert hessian.all() or "by" in terms
    for i, j in np.argwhere(hessian):
        corners = [(a * b, a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)]
        change = sum(sign * here.at(here.logs + step).objective for sign, step in corners)
        assert_allclose(hessian[i, j], change / 4e-4, rtol=1e-3, atol=1e-5)
    assert evidence.objective < here.objective


def test_a_quadratic_penalty_is_the_same_in_the_loss_and_beside_it():
    data = panel(4)
    model = d.glm("y ~ x + z + g", data)
    plain, diagonal = model.fit()._fit.optimum.problem, np.array([0.3, 0.01])
    penalty = QuadraticPenalty(np.array([1, 4]), diagonal)
    gram = model.exog.T @ model.exog / len(data)
    gram[[1, 4], [1, 4]] += 2 * diagonal
    expected = linalg.solve(gram, model.exog.T @ data.y / len(data))
    for loss, penalties in ((plain.loss, (penalty,)), (penalty.added_to(plain.loss), ())):
        found = solve(Problem(loss, penalties, plain.constant), Settings())
        assert_allclose(found.params, expected, atol=1e-6)


@pytest.mark.parametrize("n_groups", [12, 13])
def test_a_small_criterion_is_the_same_in_sparse_arrays(n_groups, monkeypatch):
    model = d.glm("y ~ g + s(x, df=8, by=g)", panel(n_groups), constraints=RISING)
    found = model.fit()
    monkeypatch.setattr(reml_criterion, "CHEAP_DENSE", 0 if n_groups == 12 else 10**6)
    assert_allclose(found.smooths.edf, model.fit().smooths.edf, atol=1e-3)
