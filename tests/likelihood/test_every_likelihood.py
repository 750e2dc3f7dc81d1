"""Each row of the table of likelihoods: its derivatives, its claims, and a fit by every route."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from family_table import LIKELIHOODS
from numpy.testing import assert_allclose
from scipy import optimize
from verdicts import forced

import distreg as d
from distreg.design.formulas import assembly
from distreg.design.matrices import blocks
from distreg.solvers import plan

pytestmark = [
    pytest.mark.parametrize("name", LIKELIHOODS),
    pytest.mark.filterwarnings("ignore:.*Intercept"),
]
N_ROWS = 160


@cache
def data_for(name):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (N_ROWS, 2)), columns=["a", "b"])
    data["g"] = rng.permutation(N_ROWS) % 4
    signal = 0.3 * (data.a - data.b) + np.array([-0.4, 0.3, -0.2, 0.4])[data.g]
    return data.assign(y=LIKELIHOODS[name].draw(signal.to_numpy(), rng))


def model_of(name, constraints=()):
    return d.glm("y ~ C(g) + a + b", data_for(name), LIKELIHOODS[name].family, constraints)


@cache
def parts(name):
    """Give the likelihood, its rows, and valid coefficients that are not the optimum."""
    fit = model_of(name, d.Box(-0.01, 0.01)).fit()._fit
    return fit.specification.likelihood, fit.specification.dataset.rows, fit.params


def independent_loss(name, params):
    return LIKELIHOODS[name].loss(data_for(name).y.values, parts(name)[1].design.toarray(), params)


def differences(function, params, step=1e-6):
    moves = step * np.eye(len(params))
    return (
        np.array([function(params + each) - function(params - each) for each in moves]) / step / 2
    )


def hessian(likelihood, sample, params, kind="observed"):
    design, weights = likelihood.curvature(sample, params, kind)
    return design.gram(weights)


def test_derivatives(name):
    likelihood, sample, params = parts(name)
    gradient = likelihood.evaluate(sample, params)[1]
    expected = differences(lambda point: independent_loss(name, point), params)
    assert_allclose(gradient, expected, rtol=1e-6, atol=1e-6)
    expected = differences(lambda point: likelihood.evaluate(sample, point)[0], params)
    assert_allclose(gradient, expected, rtol=1e-6, atol=1e-6)
    expected = differences(lambda point: likelihood.evaluate(sample, point)[1], params)
    assert_allclose(hessian(likelihood, sample, params), expected, rtol=1e-6, atol=1e-6)


def test_the_abilities_that_it_claims(name):
    likelihood, sample, params = parts(name)
    value, gradient = likelihood.evaluate(sample, params)
    assert value >= 0 and likelihood.deviance(sample, params) == pytest.approx(2 * value)
    groups = np.arange(N_ROWS) if likelihood.independent_rows else likelihood.groups(sample)
    if groups is not None:
        halves = [sample.take(np.flatnonzero(groups % 2 == k)) for k in (0, 1)]
        assert sum(likelihood.evaluate(half, params)[0] for half in halves) == pytest.approx(value)
    if likelihood.has_scores:
        design, values = likelihood.scores(sample, params)
        assert_allclose(design.rmatvec(values), gradient, atol=1e-9)
    if likelihood.single_index:
        assert likelihood.independent_rows
        assert likelihood.curvature(sample, params, "observed")[0] is sample.design
    if likelihood.quadratic:
        assert_allclose(*(hessian(likelihood, sample, t * params) for t in (1, 2)), rtol=1e-12)


def constraint_for(name, kind):
    block = LIKELIHOODS[name].block
    if kind == "order":
        return d.Isotonic(f"{block}C(g)")
    # One of the two bounds binds, whether the link rises or falls.
    return d.NonNegative([f"{block}a", f"{block}b"])


@cache
def optimum(name, kind):
    """Minimise the independent loss with SciPy, and give its least value."""
    start = parts(name)[2]
    first = len(start) - 5 if not LIKELIHOODS[name].block else 1
    own = np.eye(len(start))[first : first + 5]
    rows = np.diff(own[:3], axis=0, prepend=0) if kind == "order" else own[3:]
    with np.errstate(all="ignore"):
        # Steps in units of the start's own curvature stay among the valid means.
        units = 0.1 / np.sqrt(hessian(*parts(name), "expected").diagonal().max())
        found = optimize.minimize(
            lambda u: independent_loss(name, start + units * u),
            0 * start,
            jac="3-point",
            constraints=optimize.LinearConstraint(rows, -rows @ start / units),
            tol=1e-12,
            options={"maxiter": 300},
        )
    assert (rows @ (start + units * found.x)).min() == pytest.approx(0, abs=1e-9)
    return found.fun, rows


@pytest.mark.parametrize(
    ("route", "kind"),
    [
        *((route, "order") for route in ("dense", "factor", "matrix-free", "mm")),
        *((route, "signs") for route in ("working set", "mm, matrix-free")),
    ],
)
def test_every_route_finds_the_optimum(name, route, kind):
    model, likelihood = model_of(name, constraint_for(name, kind)), parts(name)[0]
    if route == "factor" and not likelihood.single_index:
        problem = model.fit()._fit.problem
        assert plan.find_factor(problem, problem.penalties[0].columns) is None
        return
    with forced(route) as options:
        fit = model.fit(**options)
    least, rows = optimum(name, kind)
    assert fit.converged and (rows @ fit._fit.params).min() >= -1e-12
    assert independent_loss(name, fit._fit.params) == pytest.approx(least, abs=1e-7)


def test_groups_of_columns_are_eliminated_or_left_to_another_route(name, monkeypatch):
    for module in (assembly, blocks):
        monkeypatch.setattr(module, "SMALL_CELLS", 0)
    shape = () if LIKELIHOODS[name].block else d.Isotonic("b", increasing=False)
    model = d.glm("y ~ a + C(g) + C(g):b", data_for(name), LIKELIHOODS[name].family, shape)
    expected, likelihood = model.fit()._fit, parts(name)[0]
    monkeypatch.setattr(plan, "LARGE_FACTOR", 5)
    monkeypatch.setattr(plan, "FEWEST_GROUPS", 2)
    routes = plan.make(expected.problem, expected.options.settings).routes
    assert (plan.Route.GROUPED in routes) == (likelihood.single_index and not likelihood.bounded)
    monkeypatch.setattr(plan, "routes", lambda *_: () if plan.Route.GROUPED in routes else routes)
    found = model.fit()
    assert found.converged and found.deviance == pytest.approx(expected.deviance, rel=1e-9)


def test_a_factor_is_absorbed_or_refused(name):
    expected = model_of(name).fit()
    try:
        found = d.glm("y ~ a + b | g", data_for(name), LIKELIHOODS[name].family).fit()
    except d.DistregError as error:
        likelihood = parts(name)[0]
        assert "C(" in str(error) and (likelihood.bounded or not likelihood.single_index)
    else:
        assert_allclose(found.params, expected.params[["a", "b"]], rtol=1e-5)
        assert_allclose(found.bse, expected.bse[["a", "b"]], rtol=1e-5)


def test_results_survive_pickling(name):
    results = model_of(name, constraint_for(name, "order")).fit()
    assert_allclose(pickle.loads(pickle.dumps(results)).bse, results.bse)
