"""Orders on graphs and convex shapes of many levels, against cvxpy and optimality conditions."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import verdicts
from numpy.testing import assert_allclose
from problems import CONVEX_FAMILIES, draw_response, solve_quietly
from scipy import optimize

import distreg as d
from distreg.constraints.level_cone import FEW_EFFECTS
from distreg.linalg.convex_regression import ConvexRegression
from distreg.linalg.order_regression import OrderRegression
from distreg.linalg.quadratic import Quadratic, QuadraticProgram
from distreg.solvers import verdict


def grid_edges(size):
    cells = np.arange(size**2).reshape(size, size)
    low, high = np.r_[cells[:-1], cells.T[:-1]], np.r_[cells[1:], cells.T[1:]]
    return np.c_[low.ravel(), high.ravel()]


def by_duality(values, weights, rows):
    """Project onto ``rows @ x >= 0`` by SciPy's non-negative least squares on the polar cone."""
    units = np.sqrt(weights)
    multipliers = optimize.nnls((rows / units).T, -values * units, maxiter=10_000)[0]
    return values + multipliers @ rows / weights


def draw_values(rng, size):
    values = rng.normal(size=size) + np.linspace(-1, 2, size) ** 2 * rng.choice([0, 1, 10])
    weights = 10 ** rng.uniform(0, rng.choice([0, 1, 6]), size)
    return values.round(rng.choice([0, 9])), weights, rng.choice([None, rng.integers(size)])


def pinned(rows, pin):
    held = np.eye(rows.shape[1])[[] if pin is None else [pin]]
    return np.vstack([rows, held, -held])


@pytest.mark.parametrize("seed", range(40))
def test_the_regression_on_any_graph_from_any_start(seed):
    rng = np.random.default_rng(seed)
    edges = grid_edges(7) if seed % 2 else rng.integers(49, size=(rng.integers(20, 90), 2))
    low, high = np.unique(edges[edges[:, 0] != edges[:, 1]], axis=0).T
    (values, weights, pin), blocks = draw_values(rng, 49), None
    for change in (0, 0.01, 1):
        values = values + change * rng.normal(size=49)
        levels, blocks = OrderRegression(values, weights, low, high, pin).solve(blocks)
        rows = pinned(np.eye(49)[high] - np.eye(49)[low], pin)
        # Cycles make the polar cone degenerate, so the dense quadratic program judges here.
        program = QuadraticProgram(-rows, np.zeros(len(rows)), np.zeros(len(rows), dtype=bool))
        nearest = program.minimize(Quadratic(np.diag(np.sqrt(weights)), 0 * values, values)).point
        assert_allclose(levels, nearest, atol=1e-9)
        assert np.all(levels[low] <= levels[high])


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("direction", [0, 1, -1])
def test_the_convex_regression_from_any_start(seed, direction):
    rng = np.random.default_rng(seed)
    positions, knots = np.cumsum(rng.uniform(0.2, 2, 40)), None
    values, weights, pin = draw_values(rng, 40)
    rows = np.diff(np.diff(np.eye(40), axis=0) / np.diff(positions)[:, None], axis=0)
    if direction:
        rows = np.vstack(
            [rows, direction * np.diff(np.eye(40), axis=0)[0 if direction > 0 else -1]]
        )
        values = values[::direction]
    for change in (0, 0.01, 1):
        values = values + change * rng.normal(size=40)
        levels, knots = ConvexRegression(values, weights, positions, pin, direction).solve(knots)
        assert_allclose(levels, by_duality(values, weights, pinned(rows, pin)), atol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "logistic"])
@pytest.mark.parametrize("shape", ["order", "convex", "concave"])
@pytest.mark.parametrize("size", [FEW_EFFECTS - 5, 36, 324])
@pytest.mark.parametrize(("covariate", "v"), [(0, np.inf), (1, np.inf), (1, 0.1)])
def test_fits_against_cvxpy(family, shape, size, covariate, v):
    rng, edges = np.random.default_rng(size), grid_edges(round(size**0.5))
    cell, x = np.tile(np.arange(size), 12), rng.normal(size=12 * size)
    y = draw_response(family, np.cos(4 * cell / size) / 3 + 0.3 * x, rng)
    constraint = {"order": d.Order(edges, on="cell"), "convex": d.Convex("cell")}
    model = d.glm(
        "y ~ C(cell)" + " + x" * covariate,
        {"y": y, "x": x, "cell": cell},
        CONVEX_FAMILIES[family][0],
        constraint.get(shape, d.Concave("cell")),
    )
    results = model.fit(v)

    levels, slope, excess = cp.Variable(size), cp.Variable(), cp.Variable(size)
    inside = levels - excess * np.isfinite(v)
    conditions = {
        "order": inside[edges[:, 0]] <= inside[edges[:, 1]],
        "convex": size * cp.diff(inside, 2) >= 0,
        "concave": size * cp.diff(inside, 2) <= 0,
    }
    eta = levels[cell] + covariate * slope * x
    loss = cp.sum(CONVEX_FAMILIES[family][1](y, eta)) + len(y) * min(v, 1) / 2 * cp.sum_squares(
        excess
    )
    solve_quietly(cp.Problem(cp.Minimize(loss), [conditions[shape], excess[0] == 0]))
    assert results.converged
    assert_allclose(model.exog @ results.params, eta.value, atol=2e-3)
    theirs = CONVEX_FAMILIES[family][2](y, eta.value).mean()
    assert results.objective <= (theirs + min(v, 1) / 2 * excess.value @ excess.value) * (1 + 1e-7)


@pytest.mark.parametrize("shift", [0, 1e6])
@pytest.mark.parametrize("size", [200, 201, 10_000])
def test_a_long_convex_fit_is_optimal_and_counts_its_kinks(size, shift):
    x = np.linspace(-1, 1, size)
    data = pd.DataFrame({"x": x, "y": shift + np.random.default_rng(0).normal(2 * x**2, 0.3)})
    results = d.glm("y ~ steps(x)", data, constraints=d.Convex("x")).fit()
    residuals, bends = results.resid_response.to_numpy(), np.diff(results.fittedvalues, 2)
    kinks = np.flatnonzero(bends > 1e-8) + 1
    # No hinge can lower the loss, and those in the fit are at their best.
    pulls = np.cumsum(np.cumsum(residuals)) / size
    assert bends.min() > -1e-9
    assert pulls.max() < 1e-7 * (1 + shift / 1e3)
    assert_allclose(pulls[[*(kinks - 1), -2, -1]], 0, atol=1e-7 * (1 + shift / 1e3))
    assert results.converged
    assert results.df_model == len(kinks) + 1
    hinges = np.c_[np.ones(size), x, np.maximum(x[:, None] - x[kinks], 0)]
    expected = d.GLM(data.y, hinges).fit().get_prediction().se_mean
    assert_allclose(results.get_prediction().se_mean, expected, rtol=1e-6)


def test_a_large_grid_has_exact_ties_whose_levels_are_their_means():
    edges, cell = grid_edges(60), np.arange(3600)
    y = np.random.default_rng(0).normal(np.add(*np.divmod(cell, 60)) / 10)
    results = d.glm("y ~ C(cell)", {"y": y, "cell": cell}, None, d.Order(edges, on="cell")).fit()
    fitted = results.fittedvalues.to_numpy()
    blocks = pd.Series(y).groupby(fitted)
    assert np.all(fitted[edges[:, 0]] <= fitted[edges[:, 1]])
    assert_allclose(blocks.transform("mean"), fitted, atol=1e-12)
    assert results.df_model == blocks.ngroups - 1
    expected = np.sqrt(results.scale / blocks.transform("size"))
    assert_allclose(results.get_prediction().se_mean, expected)
    levels = cp.Variable(3600)
    conditions = [levels[edges[:, 0]] <= levels[edges[:, 1]]]
    solve_quietly(cp.Problem(cp.Minimize(cp.sum_squares(levels - y)), conditions))
    assert_allclose(fitted, levels.value, atol=1e-3)


@pytest.mark.parametrize("constraint", [d.Order(grid_edges(6)), d.Convex()])
@pytest.mark.parametrize("method", ["auto", "matrix-free"])
def test_shapes_on_plain_columns(constraint, method):

    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 36))
    y = rng.normal(X @ np.linspace(0, 1, 36))
    with verdicts.forced("dense" if method == "auto" else method):
        results = d.GLM(y, X, None, constraint).fit()
    b, edges = cp.Variable(36), grid_edges(6)
    holds = (
        cp.diff(b, 2) >= 0 if isinstance(constraint, d.Convex) else b[edges[:, 0]] <= b[edges[:, 1]]
    )
    solve_quietly(cp.Problem(cp.Minimize(cp.sum_squares(X @ b - y)), [holds]))
    assert_allclose(results.params, b.value, atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "logistic"])
@pytest.mark.parametrize("size", [FEW_EFFECTS - 1, 60, 260])
@pytest.mark.parametrize("bend", [1, -1])
@pytest.mark.parametrize("way", [1, -1])
def test_a_monotone_bend_is_a_sum_of_hinges(family, size, bend, way):
    rng = np.random.default_rng(size)
    places = np.cumsum(rng.uniform(0.5, 1.5, size)) / size
    x, z = np.tile(places, 20), rng.normal(size=20 * size)
    y = draw_response(family, bend * 2 * (x - 0.6) ** 2 + 0.3 * z, rng)
    shapes = [d.Isotonic("x", increasing=way > 0), (d.Convex if bend > 0 else d.Concave)("x")]
    model = d.glm("y ~ z + steps(x)", {"x": x, "y": y, "z": z}, CONVEX_FAMILIES[family][0], shapes)
    results = model.fit()

    hinges = bend * np.maximum(bend * way * (x[:, None] - places[:: bend * way][:-1]), 0)
    signs = d.NonNegative(on=slice(2, None))
    peer = d.GLM(y, np.c_[np.ones(len(y)), z, hinges], model.family, signs).fit()
    assert results.converged
    assert_allclose(results.fittedvalues, peer.fittedvalues, atol=1e-6)
    assert results.df_model == peer.df_model
    assert_allclose(results.bse["z"], peer.bse.iloc[1], rtol=1e-6)
    assert np.all(way * np.diff(np.r_[0, results.params.iloc[2:]]) >= -1e-15)
    # Each of the two multipliers must satisfy the conditions of its own set.
    fit = results._fit
    assert verdict.measured(fit.problem, fit.solution, 1e-6).residual <= 1


def test_a_concave_start_of_zero_counts_may_underflow():
    rng = np.random.default_rng(0)
    x, z = np.r_[np.linspace(0, 0.1, 30), np.linspace(0.103, 1, 300)], rng.normal(size=330)
    data = pd.DataFrame({"x": x, "z": z, "y": np.r_[np.zeros(30), 1 + rng.poisson(2, 300)]})
    rest = d.glm("y ~ z + steps(x)", data[30:], d.Poisson(), d.Concave("x")).fit()
    with pytest.warns(d.IdentificationWarning, match="Separation"):
        results = d.glm("y ~ z + steps(x)", data, d.Poisson(), d.Concave("x")).fit()
    assert results.converged
    assert results.deviance == pytest.approx(rest.deviance)
