"""`converged` and `InfeasibleError` are true, by every route and on both sides of every size."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import verdicts
from numpy.testing import assert_allclose
from problems import solve_quietly
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import distreg as d
from distreg import links
from distreg.linalg.quadratic import Quadratic, QuadraticProgram
from distreg.linalg.status import Status
from distreg.solvers import plan, verdict

LOG_BINOMIAL, IDENTITY_POISSON = d.Binomial(links.Log()), d.Poisson(links.Identity())
undetermined = pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")


# The last have a straight loss, timestamps beside a curved set, a huge ridge, and MM's barrier.
@pytest.mark.parametrize("seed", [*range(1, 41), 1610, 820, 1876, 4522, 3381])
def test_each_route_against_cvxpy(seed):
    outcomes = verdicts.judge(verdicts.draw(seed), verdicts.routes_for(seed))
    assert not [each for each in outcomes.items() if each[1].startswith("false")]
    assert outcomes["dense"] in ("converged", "infeasible")


def test_a_model_that_is_singular_to_rounding_ends_in_a_verdict():
    root = np.array([[1.0, 1.0], [0.0, 0.0]])
    program = QuadraticProgram(np.empty((0, 2)), np.empty(0), np.empty(0, dtype=bool))
    assert_allclose(program.minimize(Quadratic(root, np.zeros(2), np.ones(2))).point, 1)
    outcomes = verdicts.judge(verdicts.draw(850), ["dense"])
    assert not any(each.startswith("false") for each in outcomes.values())


@pytest.fixture
def bounded_fit():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(200), rng.normal(size=(200, 3))]
    y = rng.poisson(np.exp(X @ [1, 0.3, -0.3, 0.1]))
    return d.GLM(y, X, d.Poisson(), d.NonNegative()).fit()._fit


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ([0, 1e-5, 0, 0], Status.INEXACT),
        ([0, 0, 1e-5, 0], Status.INEXACT),
        ([0, 0, -1e-5, 0], Status.UNMET),
        ([1e3, 0, 0, 0], Status.INVALID),
    ],
)
def test_the_check_overrules_a_claim_to_have_converged(bounded_fit, change, status):
    claim = replace(bounded_fit.solution, params=bounded_fit.params + change, residual=None)
    assert verdict.check(bounded_fit.problem, claim, 1e-7).status is status


def test_the_check_refuses_an_answer_above_an_earlier_iterate(bounded_fit):
    claim = replace(bounded_fit.solution, lowest=0.99 * bounded_fit.solution.history[-1])
    assert verdict.check(bounded_fit.problem, claim, 1e-7).status is Status.INEXACT


@pytest.mark.parametrize("status", [Status.STALLED, Status.ITERATION_LIMIT])
def test_the_check_overrules_a_route_that_gave_up_at_the_optimum(bounded_fit, status):
    claim = replace(bounded_fit.solution, status=status, residual=None)
    assert verdict.check(bounded_fit.problem, claim, 1e-7).converged


def test_one_iteration_is_enough_for_least_squares_and_not_for_counts():
    data = {"x": [0, 1, 2, 3, 4], "y": [1, 0, 4, 3, 19]}
    assert d.glm("y ~ x", data, constraints="x <= 1").fit(maxiter=1).converged
    with pytest.warns(ConvergenceWarning, match="raise maxiter"):
        assert not d.glm("y ~ x", data, d.Poisson()).fit(maxiter=1).converged


@pytest.mark.parametrize("intercept", [0, 1, -1e6])
@pytest.mark.parametrize("slope", [0, 2, 1e-9, 1e9])
@pytest.mark.parametrize("constraints", [None, d.NonNegative()])
def test_an_exact_line_converges(intercept, slope, constraints):
    x = np.arange(7.0)
    results = d.glm("y ~ x", {"x": x, "y": intercept + slope * x}, constraints=constraints).fit()
    assert results.converged
    assert_allclose(results.params, [intercept, slope], atol=1e-14 * (abs(intercept) + 7 * slope))


@undetermined
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("family", [LOG_BINOMIAL, IDENTITY_POISSON, d.Binomial(links.Identity())])
@pytest.mark.parametrize("n_columns", [5, 9])
def test_a_saturated_fit_on_the_boundary_reproduces_the_data(family, n_columns):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        X, y = np.c_[np.ones(5), rng.normal(size=(5, n_columns - 1))], rng.permutation(5) % 2
        results = d.GLM(y, X, family).fit()
        assert results.objective <= min(results.objective_history) + 1e-12
        assert np.abs(results.params).max() < 1e5
        assert_allclose(family.link.inverse(X @ results.params), y, atol=1e-6)
        assert_allclose(results.predict(X), results.fittedvalues, atol=1e-9)
        assert results.fittedvalues.min() >= 0


def least_squares(y, X, conditions):
    """Give cvxpy's objective, with the columns after the first centred and scaled for it."""
    centred = X[:, 1:] - X[:, 1:].mean(axis=0)
    spread, scaled = centred.std(axis=0), cp.Variable(X.shape[1] - 1)
    loss = cp.sum_squares(y - y.mean() - (centred / spread) @ scaled) / (2 * len(y))
    problem = cp.Problem(cp.Minimize(loss), conditions(scaled / spread))
    solve_quietly(problem)
    return problem.value


@undetermined
@pytest.mark.parametrize("n_columns", [plan.ALWAYS_DENSE, plan.ALWAYS_DENSE + 1])
@pytest.mark.parametrize(
    ("constraint", "conditions"),
    [
        (d.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
        (d.Ball(0.3), lambda x: [cp.norm(x) <= 0.3]),
        (d.Box(0, 0.01), lambda x: [x >= 0, x <= 0.01]),
    ],
)
def test_a_wide_fit_beside_years_incomes_and_timestamps(n_columns, constraint, conditions):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(50, n_columns))
    X[:, 0], X[:, 1] = 1, rng.integers(1990, 2020, 50)
    X[:, 2], X[:, 3] = 4e4 * rng.lognormal(0, 0.6, 50), 1.6e9 + rng.uniform(0, 1e4, 50)
    y = X[:, 4:9].sum(axis=1) + rng.normal(size=50)
    results = d.GLM(y, X, constraints=constraint).fit()
    assert results.converged
    assert results.objective == pytest.approx(least_squares(y, X, conditions), rel=1e-6)


@undetermined
@pytest.mark.parametrize("n_columns", [plan.ALWAYS_DENSE, plan.ALWAYS_DENSE + 1])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_wide_fit_has_valid_means(n_columns, intercept):
    rng = np.random.default_rng(2)
    X, y = rng.uniform(size=(25, n_columns)), rng.poisson(2, 25)
    if intercept:
        X[:, 0] = 1
    results = d.GLM(y, X, IDENTITY_POISSON, d.NonNegative()).fit(ridge=0.1)
    params = cp.Variable(n_columns)
    mean, shrunk = X @ params, params[int(intercept) :]
    loss = (cp.sum(mean) - y[y > 0] @ cp.log(mean[y > 0])) / 25 + 0.1 * cp.sum_squares(shrunk)
    solve_quietly(cp.Problem(cp.Minimize(loss), [shrunk >= 0, mean >= 0]))
    assert results.converged
    assert results.fittedvalues.min() >= 0
    assert_allclose(results.fittedvalues, mean.value, atol=2e-3)


@pytest.mark.parametrize("n_params", [plan.DENSE_LIMIT, plan.DENSE_LIMIT + 1])
@pytest.mark.parametrize("formula", ["y ~ stamp + C(g)", "y ~ 0 + stamp + C(g)"])
def test_a_timestamp_beside_many_levels(n_params, formula):
    rng = np.random.default_rng(3)
    g = np.arange(3 * n_params) % (n_params - 1)
    seconds = rng.integers(0, 600, len(g)).astype(float)
    y = seconds / 200 + rng.normal(size=len(g))
    results = d.glm(formula, {"y": y, "stamp": 1.6e9 + seconds, "g": g}).fit()
    within = seconds - pd.Series(seconds).groupby(g).transform("mean")
    assert results.converged
    assert results.params["stamp"] == pytest.approx(within @ y / (within @ within), rel=1e-6)


def test_a_multinomial_fit_does_not_depend_on_the_origin():
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"x": rng.integers(0, 30, 300), "z": rng.normal(size=300)})
    data["y"] = (data.x / 15 + rng.normal(size=300)).clip(0, 2).round()
    near, far = (
        d.glm("y ~ x + z", data.assign(x=data.x + shift), d.Multinomial(), d.Ball(0.1)).fit()
        for shift in (0, 1.6e9)
    )
    assert far.converged
    assert far.objective == pytest.approx(near.objective, rel=1e-7)


def test_a_low_rank_fit_does_not_depend_on_the_origin_of_a_covariate():
    rng = np.random.default_rng(5)
    data = {"m": rng.normal(size=(150, 4, 5)), "x": rng.integers(0, 30, 150).astype(float)}
    data["y"] = data["m"][:, 0, :2].sum(axis=1) + data["x"] / 10 + rng.normal(size=150)
    near, far = (
        d.glm("y ~ x + m", data | {"x": data["x"] + shift}, None, d.Rank(1, on="m")).fit()
        for shift in (0, 1.6e9)
    )
    assert far.converged
    assert far.objective == pytest.approx(near.objective, rel=1e-7)


def noise(n_rows, n_columns):
    rng = np.random.default_rng(6)
    return rng.normal(size=n_rows), rng.normal(size=(n_rows, n_columns))


@pytest.mark.parametrize("size", [plan.DENSE_PROJECTION, plan.DENSE_PROJECTION + 1])
def test_nearly_parallel_hyperplanes_meet(size):
    rows, limits = np.array([np.ones(size), np.linspace(1990, 2010, size)]), np.array([1, 2003])
    sets = [d.Hyperplane(row, limit) for row, limit in zip(rows, limits, strict=True)]
    results = d.GLM(*noise(2 * size, size), constraints=sets).fit(v=1)
    move = np.linalg.lstsq(rows, limits - rows @ results.params, None)[0]
    assert results.converged
    assert_allclose(results.projected_params, results.params + move, atol=1e-9)


@pytest.mark.filterwarnings("ignore::distreg.DistregWarning")
@pytest.mark.parametrize("size", [4, plan.DENSE_PROJECTION + 1])
@pytest.mark.parametrize("v", [1, np.inf])
@pytest.mark.parametrize("other", ["half-space", "ball", "box"])
def test_convex_sets_conflict_just_where_they_do_not_meet(size, v, other):
    def fit(distance):
        each = distance / np.sqrt(size)
        beyond = {
            "half-space": d.HalfSpace(-np.ones(size), -each * size),
            "ball": d.Ball(1, center=each * (1 + 1 / distance)),
            "box": d.Box(each, np.inf),
        }
        return d.GLM(*noise(40, size), constraints=[d.Ball(1), beyond[other]]).fit(v, ridge=0.1)

    assert np.linalg.norm(fit(0.99).projected_params) <= 1 + 1e-9
    with pytest.raises(d.InfeasibleError, match="cannot all hold") as caught:
        fit(1.01)
    assert caught.value.proved


def test_a_search_that_finds_nothing_claims_no_proof():
    whole = d.Projection(np.round)
    with pytest.raises(d.InfeasibleError, match=r"may still exist.*start_params") as caught:
        d.GLM(*noise(40, 3), constraints=[whole, d.Box(0.2, 0.8)]).fit()
    assert not caught.value.proved


def test_a_search_through_every_support_is_a_proof():
    with pytest.raises(d.InfeasibleError, match="cannot all hold") as caught:
        d.GLM(*noise(40, 3), constraints=[d.Sparse(1), d.Box(0.2, 0.8)]).fit()
    assert caught.value.proved


@pytest.mark.parametrize("seed", range(4))
def test_the_only_sparse_point_of_a_small_ball_is_found(seed):
    rng = np.random.default_rng(seed)
    point, rows = rng.permutation([0, 0, 0, 0, 1.0, -0.5]), rng.normal(size=(3, 6))
    sets = [d.Sparse(2), d.Linear(rows, rows @ point, rows @ point), d.Ball(1.15)]
    results = d.GLM(*noise(60, 6), constraints=sets).fit()
    assert results.converged
    assert_allclose(results.params, point, atol=1e-9)


@pytest.mark.parametrize("size", [20, 250])
@pytest.mark.parametrize("rank", [3, 6])
def test_a_rank_projection_keeps_every_copy_of_a_singular_value(size, rank):
    values = np.r_[np.full(6, 3.0), np.linspace(2.9, 0.1, size - 6)]
    nearest = d.Rank(rank, shape=(size, size)).project(np.diag(values).ravel())
    lost = np.linalg.norm(np.diag(values).ravel() - np.ravel(nearest))
    assert lost == pytest.approx(np.linalg.norm(values[rank:]))


@undetermined
@pytest.mark.parametrize("route", ["dense", "matrix-free"])
@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_the_units_of_the_response_do_not_matter(route, size):
    y, X = noise(60, 12)
    with verdicts.forced(route):
        results = d.GLM(y * size, X, constraints=d.NonNegative()).fit()
    assert results.converged
    assert_allclose(results.params / size, optimize.nnls(X, y)[0], atol=1e-8)
