"""A penalty that is no distance, written against the interface alone, on every route."""

from dataclasses import dataclass
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso
from verdicts import forced

import distreg as d
from distreg.linalg.symmetric import Symmetric
from distreg.penalties.base import Penalty
from distreg.penalties.distance import Distance
from distreg.solvers import verdict
from distreg.solvers.dispatch import solve
from distreg.solvers.problem import Problem, Settings, Solution

ALPHA = 0.1


@dataclass(frozen=True, eq=False)
class L1(Penalty):
    alpha: float

    def evaluate(self, point):
        return self.alpha * np.abs(point).sum()

    def prox(self, point, weights):
        return np.sign(point) * np.maximum(np.abs(point) - self.alpha / weights, 0)

    def envelope_hessian(self, point, weights):
        return Symmetric.from_diagonal(weights * (np.abs(point) < self.alpha / weights))


class EvenL1(L1):
    """The same norm, with a proximal map that takes only one weight."""

    takes_weights = False

    def prox(self, point, weights):
        assert np.ptp(weights) == 0
        return super().prox(point, weights)


def sample(n_rows=120, n_columns=9, counts=False):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(n_rows, n_columns)) + 0.5 * rng.normal(size=(n_rows, 1))
    eta = 0.5 + columns[:, :4] @ [0.7, 0.3, -0.4, 0.2]
    y = rng.poisson(np.exp(eta)) if counts else eta + rng.normal(size=n_rows)
    return y, np.c_[np.ones(n_rows), columns]


def problem_of(model, v=np.inf, kind=L1, columns=None):
    specification = model._specification
    sets = [Distance(chosen.columns, region, v) for chosen, region in specification.bound]
    lasso = kind(specification.layout.slopes if columns is None else columns, ALPHA)
    return Problem(specification.loss(0.0), (lasso, *sets), specification.constant)


def assert_optimum(found, expected, zero=1e-7):
    assert found.converged
    assert_allclose(found.params, expected, atol=2e-6)
    assert_array_equal(found.params == 0, np.abs(expected) < zero)
    assert 0 < np.count_nonzero(found.params) < len(expected)


def lasso(y, design):
    fitted = Lasso(ALPHA, tol=1e-13, max_iter=100_000).fit(design[:, 1:], y)
    return np.r_[fitted.intercept_, fitted.coef_]


@pytest.mark.parametrize("kind", [L1, EvenL1])
@pytest.mark.parametrize("route", ["dense", "matrix-free"])
@pytest.mark.parametrize("shape", [(120, 9), (40, 70)])
def test_alone_it_is_the_lasso_of_scikit_learn(shape, route, kind):
    y, design = sample(*shape)
    with forced(route):
        found = solve(problem_of(d.GLM(y, design), kind=kind), Settings())
    assert_optimum(found, lasso(y, design))


@pytest.mark.parametrize("route", ["dense", "matrix-free"])
def test_columns_far_from_zero_and_in_any_units(route):
    y, design = sample()
    design[:, 1:] = design[:, 1:] * np.logspace(-2, 3, 9) + np.logspace(4, 0, 9)
    with forced(route):
        assert_optimum(solve(problem_of(d.GLM(y, design)), Settings()), lasso(y, design), 1e-12)


def test_the_planner_chooses_for_many_columns():
    y, design = sample(100, 400)
    assert_optimum(solve(problem_of(d.GLM(y, design)), Settings()), lasso(y, design))


BESIDE = {
    "signs": (d.NonNegative(), lambda b: [b >= 0]),
    "zero sum": (d.Linear(np.ones((1, 9)), 0, 0), lambda b: [cp.sum(b) == 0]),
    "order": (d.Isotonic(increasing=False), lambda b: [cp.diff(b) <= 0]),
    "ball": (d.Ball(0.6), lambda b: [cp.norm(b) <= 0.6]),
}


@pytest.mark.parametrize("route", ["dense", "matrix-free"])
@pytest.mark.parametrize("v", [np.inf, 2.0])
@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("name", BESIDE)
def test_beside_a_constraint_it_matches_cvxpy(name, counts, v, route):
    (constraint, conditions), (y, design) = BESIDE[name], sample(counts=counts)
    b, nearest = cp.Variable(10), cp.Variable(9)
    eta = design @ b
    loss = cp.sum(cp.exp(eta)) - y @ eta if counts else cp.sum_squares(y - eta) / 2
    objective = loss / len(y) + ALPHA * cp.norm1(b[1:])
    if v < np.inf:
        objective += v / 2 * cp.sum_squares(b[1:] - nearest)
    convex = cp.Problem(cp.Minimize(objective), conditions(nearest if v < np.inf else b[1:]))
    convex.solve("SCS", eps=1e-11)
    model = d.GLM(y, design, d.Poisson() if counts else None, constraint)
    with forced(route):
        assert_optimum(solve(problem_of(model, v), Settings()), b.value)


def test_a_subset_search_finds_the_best_penalised_fit():
    y, design = sample(n_columns=6)
    found = solve(problem_of(d.GLM(y, design, None, d.Sparse(2))), Settings())

    def fitted(support):
        params = np.zeros(7)
        params[[0, *support]] = lasso(y, design[:, [0, *support]])
        return np.mean((y - design @ params) ** 2) / 2 + ALPHA * np.abs(params[1:]).sum(), *params

    assert_optimum(found, np.array(min(map(fitted, combinations(range(1, 7), 2)))[1:]))


def test_beside_a_long_ordered_factor():
    rng = np.random.default_rng(1)
    data = {"g": np.arange(400) % 40, "a": rng.normal(size=400), "b": rng.normal(size=400)}
    data["y"] = data["g"] / 20 + data["a"] + rng.normal(size=400)
    model = d.glm("y ~ C(g) + a + b", data, constraints=d.Isotonic("g"))
    found, b = solve(problem_of(model, columns=np.array([40, 41])), Settings()), cp.Variable(42)
    objective = cp.sum_squares(data["y"] - model.exog @ b) / 800 + ALPHA * cp.norm1(b[40:])
    convex = cp.Problem(cp.Minimize(objective), [b[1] >= 0, cp.diff(b[1:40]) >= 0])
    convex.solve("SCS", eps=1e-11)
    assert_optimum(found, b.value)


@pytest.mark.parametrize("terms", ["C(g)", "C(g) + C(h)", "C(g) + C(g):x"])
def test_beside_large_factors_and_groups_of_columns(terms):
    rng = np.random.default_rng(1)
    data = dict(zip("abx", rng.normal(size=(3, 1500)), strict=True))
    data |= {"g": np.arange(1500) % 250, "h": rng.permutation(1500) % 210}
    data["y"] = data["g"] / 100 + data["a"] + rng.normal(size=1500)
    model = d.glm(f"y ~ {terms} + a + b", data)
    own = model._specification.layout.names.get_indexer(["a", "b"])
    found = solve(problem_of(model, columns=own), Settings())
    # The unpenalised columns can be projected out first.
    free, kept = np.delete(model.exog, own, axis=1), np.c_[data["y"], model.exog[:, own]]
    left = kept - free @ np.linalg.lstsq(free, kept, rcond=None)[0]
    assert found.converged and found.params[own[1]] == 0
    assert_allclose(found.params[own], lasso(left[:, 0], left)[1:], atol=2e-6)


@pytest.mark.parametrize("kind", [L1, EvenL1])
def test_the_exit_check_rejects_a_point_that_is_not_optimal(kind):
    y, design = sample()
    problem, best = problem_of(d.GLM(y, design), kind=kind), lasso(y, design)
    free = np.linalg.lstsq(design, y, rcond=None)[0]
    for params, optimal in ((best, True), (free, False), (best * (np.arange(10) != 3), False)):
        claimed = Solution(params, [-problem.loss.evaluate(params)[1][1:]], [0.0], 0)
        assert verdict.check(problem, claimed, 1e-7).converged == optimal


@pytest.mark.parametrize("method", ["mm", "mm-qn"])
@pytest.mark.parametrize("constraint", [(), d.NonNegative()])
def test_majorisation_finds_it_too(constraint, method):
    y, design = sample()
    problem = problem_of(d.GLM(y, design, None, constraint))
    assert_optimum(solve(problem, Settings(method)), solve(problem, Settings()).params)


def test_beside_a_search_for_one_jump():
    y, design = sample(n_columns=5)
    found, b = solve(problem_of(d.GLM(y, design, None, d.Fused(1))), Settings()), cp.Variable(6)
    objective = cp.Minimize(cp.sum_squares(y - design @ b) / 240 + ALPHA * cp.norm1(b[1:]))
    values = [
        cp.Problem(objective, [cp.diff(b[1:])[np.arange(4) != gap] == 0]).solve("SCS", eps=1e-11)
        for gap in range(4)
    ]
    assert found.converged and found.history[-1] == pytest.approx(min(values), abs=1e-8)


def test_beside_a_rank():
    y, design = sample(n_columns=4)
    problem = problem_of(d.GLM(y, design, None, d.Rank(1, shape=(2, 2))))
    found, values = solve(problem, Settings()), []
    # With one factor's direction held, what is left is a lasso in the other.
    for angle in np.linspace(0, np.pi, 200, endpoint=False):
        factor = np.array([np.cos(angle), np.sin(angle)])
        basis = np.kron(factor[:, None] / np.abs(factor).sum(), np.eye(2))
        intercept, *other = lasso(y, np.c_[design[:, 0], design[:, 1:] @ basis])
        values.append(problem.objective(np.r_[intercept, basis @ other]))
    assert found.converged and min(values) - 1e-4 < found.history[-1] <= min(values) + 1e-9
    assert np.linalg.matrix_rank(found.params[1:].reshape(2, 2)) == 1


@pytest.mark.parametrize("route", ["dense", "matrix-free"])
def test_with_means_on_their_boundary(route):
    (y, design), b = sample(counts=True), cp.Variable(10)
    eta = design @ b
    loss = (cp.sum(eta) - y[y > 0] @ cp.log(eta[y > 0])) / len(y)
    cp.Problem(cp.Minimize(loss + ALPHA * cp.norm1(b[1:])), [eta >= 0]).solve("SCS", eps=1e-11)
    with forced(route):
        found = solve(problem_of(d.GLM(y, design, d.Poisson(d.links.Identity()))), Settings())
    assert eta.value.min() < 1e-8
    assert_optimum(found, b.value)
