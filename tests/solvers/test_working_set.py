"""Bounds and L1 norms on many coefficients, against SciPy, scikit-learn and cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import verdicts
from numpy.testing import assert_allclose
from problems import CONVEX_FAMILIES, draw_response, solve_quietly
from scipy import optimize, sparse
from sklearn.linear_model import Lasso

import distreg as d
from distreg.solvers import plan
from distreg.solvers.plan import Route

SIZE = 24
SETS = {
    "non-negative": ([d.NonNegative()], lambda b: [b >= 0]),
    "box": ([d.Box(-0.2, 0.0)], lambda b: [b >= -0.2, b <= 0]),
    "lasso": ([d.Ball(0.8, norm=1, center=0.01)], lambda b: [cp.norm1(b - 0.01) <= 0.8]),
    "simplex": ([d.Simplex()], lambda b: [b >= 0, cp.sum(b) == 1]),
    "boxed lasso": (
        [d.Ball(0.8, norm=1), d.Box(-0.05, 0.15)],
        lambda b: [cp.norm1(b) <= 0.8, b >= -0.05, b <= 0.15],
    ),
}


def first_route(results):
    return plan.make(results._fit.problem, results._fit.options.settings).routes[0]


@pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")
@pytest.mark.parametrize("family", ["gaussian", "poisson", "logistic"])
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(("n_rows", "ridge"), [(20, 0.02), (20, 0), (120, 0)])
def test_against_cvxpy(family, name, n_rows, ridge):
    if (name, n_rows, ridge) == ("non-negative", 20, 0):
        family = "gaussian"
    rng = np.random.default_rng(n_rows)
    X = rng.normal(size=(n_rows, SIZE)) + rng.normal(size=(n_rows, 1))
    X[:, 1], X[:, 5] = X[:, 0], 100 * X[:, 5] + 2000
    y = draw_response(family, X[:, :4] @ [0.3, 0.2, -0.4, 0.3], rng)
    model = d.GLM(y, np.c_[np.ones(n_rows), X], CONVEX_FAMILIES[family][0], SETS[name][0])
    with verdicts.forced("working set"):
        results = model.fit(ridge=ridge)
        again = model.fit(ridge=ridge, start_params=rng.normal(size=SIZE + 1) / 1e4)
    b, a = cp.Variable(SIZE), cp.Variable()
    eta = a + (X - X.mean(axis=0)) @ b
    loss = cp.sum(CONVEX_FAMILIES[family][1](y, eta)) + n_rows * ridge * cp.sum_squares(b)
    solve_quietly(cp.Problem(cp.Minimize(loss), SETS[name][1](b)))
    theirs = CONVEX_FAMILIES[family][2](y, eta.value).mean() + ridge * b.value @ b.value
    assert results.converged
    assert again.converged
    assert [results.objective, again.objective] == pytest.approx([theirs] * 2, rel=1e-6, abs=1e-8)
    assert_allclose(results.constraint_table.distance, 0, atol=1e-12)
    if ridge:
        with verdicts.forced("dense"):
            dense = model.fit(ridge=ridge)
        assert_allclose(results.bse, dense.bse, rtol=1e-5)
        assert_allclose(results.constraint_table.active, dense.constraint_table.active)


@pytest.mark.parametrize(
    "n_columns",
    [plan.CHEAP_NORM, plan.CHEAP_NORM + 1, plan.CHEAP_DENSE, plan.CHEAP_DENSE + 1, 2000],
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_zeros_of_scipy_and_of_scikit_learn(n_columns, form):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(80, n_columns))
    y = rng.normal(X[:, :10].sum(axis=1))
    lasso = Lasso(0.02, fit_intercept=False, tol=1e-13, max_iter=10**6).fit(X, y).coef_
    peers = {d.NonNegative(): optimize.nnls(X, y)[0], d.Ball(np.abs(lasso).sum(), norm=1): lasso}
    for constraint, expected in peers.items():
        results = d.GLM(y, form(X), None, constraint).fit()
        least = plan.CHEAP_NORM if expected is lasso else plan.CHEAP_DENSE
        assert (first_route(results) is Route.WORKING_SET) == (n_columns > least)
        assert np.array_equal(results.params == 0, expected == 0)
        assert_allclose(results.params, expected, atol=1e-7)


@pytest.mark.parametrize("n_columns", [200, 400])
def test_an_exact_fit_among_many_is_not_identified(n_columns):
    rng = np.random.default_rng(0)
    with pytest.warns(d.IdentificationWarning, match="Not identified"):
        results = d.GLM(
            rng.normal(size=30), rng.normal(size=(30, n_columns)), None, d.NonNegative()
        ).fit()
    assert results.deviance < 1e-20
    assert results.bse.isna().all()


def test_a_crowded_working_set_hands_over(monkeypatch):
    rng = np.random.default_rng(0)
    model = d.GLM(rng.normal(size=100), rng.normal(size=(100, 150)), None, d.Ball(3, norm=1))
    expected = model.fit()
    monkeypatch.setattr(plan, "MOST_FREE", 30)
    assert len(expected.support) > 30
    assert_allclose(model.fit().params, expected.params, atol=1e-7)


@pytest.mark.parametrize("n_columns", [plan.CHEAP_DENSE, plan.CHEAP_DENSE + 1])
@pytest.mark.parametrize("v", [1.0, 1e8])
def test_a_soft_box_on_both_sides_of_its_switch(n_columns, v):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, n_columns))
    y = rng.normal(X[:, :30].sum(axis=1) / 5)
    results = d.GLM(y, X, None, d.Box(-0.1, 0.1)).fit(v)
    assert (first_route(results) is Route.DENSE) == (n_columns == plan.CHEAP_DENSE)
    # Least squares in a point of the box and a free step from it.
    rows = np.block([[X, X], [0 * X[:n_columns], np.sqrt(200 * v) * np.eye(n_columns)]])
    bounds = np.repeat([0.1, np.inf], n_columns)
    peer = optimize.lsq_linear(
        rows, np.r_[y, np.zeros(n_columns)], (-bounds, bounds), "bvls", 1e-14
    )
    assert_allclose(results.params, peer.x.reshape(2, -1).sum(axis=0), atol=1e-7)


@pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")
def test_a_simplex_starts_where_the_means_are_finite():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 40)) * np.r_[1e4, np.ones(39)]
    y = rng.poisson(np.exp(X[:, 1:3].mean(axis=1)))
    model = d.GLM(y, np.c_[np.ones(200), X], d.Poisson(), d.Simplex())
    with verdicts.forced("working set"):
        results = model.fit()
    with verdicts.forced("dense"):
        assert_allclose(results.params, model.fit().params, atol=1e-7)
