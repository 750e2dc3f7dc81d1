"""Bregman projections and penalties against general-purpose solvers."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import draw_response, solve_quietly
from scipy import optimize, special

import distreg as d

SIZE = 4
Q = np.eye(SIZE) + 0.4 * np.outer([1, -1, 2, 0.5], [1, -1, 2, 0.5])
A = np.array([1.0, 0.7, -0.5, 0.8])


def quartic(x):
    return (x @ x) ** 2 / 4 + x @ x / 2


def quartic_gradient(x):
    return (x @ x + 1) * x


# name: (divergence=, the generator in cvxpy, its gradient)
GENERATORS = {
    "kl": ("kl", lambda z: -cp.sum(cp.entr(z)), lambda b: np.log(b) + 1),
    "itakura-saito": ("itakura-saito", lambda z: -cp.sum(cp.log(z)), lambda b: -1 / b),
    "mahalanobis": (d.Mahalanobis(Q), lambda z: cp.quad_form(z, Q) / 2, lambda b: Q @ b),
    "exponential": (d.Bregman(np.exp, np.exp, np.exp), lambda z: cp.sum(cp.exp(z)), np.exp),
    "quartic": (
        d.Bregman(quartic, quartic_gradient),
        lambda z: cp.square(cp.sum_squares(z)) / 4 + cp.sum_squares(z) / 2,
        quartic_gradient,
    ),
    "binary entropy": (
        d.Bregman(lambda x: -special.entr(x) - special.entr(1 - x), special.logit, domain=(0, 1)),
        lambda z: -cp.sum(cp.entr(z) + cp.entr(1 - z)),
        special.logit,
    ),
}
SETS = {
    "box": (d.Box(0.3, 0.5), lambda z: [z >= 0.3, z <= 0.5]),
    "hyperplane": (d.Hyperplane(A, 1.0), lambda z: [A @ z == 1]),
    "half-space": (d.HalfSpace(A, 1.0), lambda z: [A @ z <= 1]),
    "simplex": (d.Simplex(), lambda z: [z >= 0, cp.sum(z) == 1]),
    "isotonic": (d.Isotonic(), lambda z: [cp.diff(z) >= 0]),
}
every_generator = pytest.mark.parametrize("generator", GENERATORS)
every_set = pytest.mark.parametrize("kind", SETS)


def constraint(kind, generator):
    return replace(SETS[kind][0], divergence=GENERATORS[generator][0])


def divergence(generator, z, b):
    _, phi, gradient = GENERATORS[generator]
    return phi(cp.Constant(z)).value - phi(cp.Constant(b)).value - gradient(b) @ (z - b)


def model(constraints, slopes=(0.6, 0.45, 0.25, 0.5), seed=0):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(300), rng.normal(size=(300, SIZE))])
    y = draw_response("poisson", design @ [0.2, *slopes], rng)
    return d.GLM(y, design, d.Poisson(), constraints), design, y


@every_set
@every_generator
def test_projection_agrees_with_cvxpy(generator, kind):
    _, phi, gradient = GENERATORS[generator]
    for point in np.random.default_rng(1).uniform(0.02, 0.98, (3, SIZE)):
        z = cp.Variable(SIZE)
        solve_quietly(cp.Problem(cp.Minimize(phi(z) - gradient(point) @ z), SETS[kind][1](z)))
        ours = constraint(kind, generator).project(point)
        assert_allclose(ours, z.value, atol=1e-4)
        assert divergence(generator, ours, point) <= divergence(generator, z.value, point) + 1e-8


def test_projections_with_a_closed_form():
    point = np.array([1e-9, 3.0, 1.0, 2e3])
    assert_allclose(d.Simplex(divergence="kl").project(point), point / point.sum(), rtol=1e-12)
    assert_allclose(d.Isotonic(divergence="kl").project([4, 1]), 2, rtol=1e-12)
    assert_allclose(d.Isotonic(divergence="itakura-saito").project([4, 1]), 1.6, rtol=1e-12)


@every_set
@every_generator
def test_gradient_and_hessian_agree_with_finite_differences(generator, kind):
    region = model(constraint(kind, generator))[0]._specification.bound[0][1]
    point, step = np.array([0.8, 0.45, 0.1, 0.55]), 1e-5
    ahead, behind = (
        [region.penalty(point + sign * step * unit) for unit in np.eye(SIZE)] for sign in (1, -1)
    )
    values, gradients = (
        [(a[part] - b[part]) / step / 2 for a, b in zip(ahead, behind, strict=True)]
        for part in (0, 1)
    )
    assert_allclose(region.penalty(point)[1], values, rtol=1e-6, atol=1e-8)
    assert_allclose(region.penalty_hessian(point, 1.0).toarray(), gradients, rtol=1e-4, atol=1e-4)


@every_set
@every_generator
def test_the_fit_is_stationary_and_tends_to_the_constrained_one(generator, kind):
    measured = constraint(kind, generator)
    built, design, y = model(measured)

    def objective(params, v=2.0):
        penalty = divergence(generator, measured.project(params[1:]), params[1:])
        return np.mean(special.kl_div(y, np.exp(design @ params))) + v * penalty

    results = built.fit(2.0)
    params = results.params.to_numpy()
    assert results.converged
    assert results.objective == pytest.approx(objective(params), abs=1e-12)
    assert_allclose(optimize.approx_fprime(params, objective, 1e-8), 0, atol=1e-5)
    assert_allclose(results.projected_params[1:], measured.project(params[1:]))
    assert results.objective == pytest.approx(results.deviance / 600 + results.distances[0] ** 2)
    assert_allclose(built.fit(2.0, method="mm-qn").params, params, atol=1e-6)

    limit = model(SETS[kind][0])[0].fit()
    assert limit.params[1:].min() > 0
    for v, tolerance in ((1e4, 1e-3), (1e9, 1e-8), (np.inf, 1e-12)):
        near = built.fit(v)
        assert near.converged
        assert near.n_iter < 30
        assert_allclose(near.params, limit.params, atol=tolerance)
        assert_allclose(near.bse, limit.bse, atol=max(tolerance, 1e-7))


@pytest.mark.parametrize("v", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("kind", ["simplex", "half-space", "isotonic"])
def test_the_fit_stays_in_the_domain_when_the_data_pull_it_out(kind, v):
    built, design, y = model(constraint(kind, "kl"), slopes=(-0.5, 0.9, -0.3, 0.6))
    results = built.fit(v)
    params, z = cp.Variable(SIZE + 1), cp.Variable(SIZE)
    loss = cp.sum(cp.exp(design @ params) - cp.multiply(y, design @ params)) / 300
    problem = cp.Problem(cp.Minimize(loss + v * cp.sum(cp.kl_div(z, params[1:]))), SETS[kind][1](z))
    solve_quietly(problem)
    assert results.converged
    assert results.params[1:].min() > 0
    assert results.objective == pytest.approx(
        problem.solution.opt_val + np.mean(special.xlogy(y, y) - y), abs=1e-6
    )
    if v <= 1:
        assert built.fit(v, method="mm-qn").objective == pytest.approx(results.objective, abs=1e-9)
    assert "edge of a divergence's domain" in str(built.fit().summary())


def test_mm_descends_inside_the_domain():
    built = model(constraint("simplex", "itakura-saito"))[0]
    results = built.fit(0.3, method="mm")
    assert np.all(np.diff(results.objective_history) <= 0)
    assert_allclose(results.params, built.fit(0.3).params, atol=1e-6)


def test_the_identity_matrix_is_the_euclidean_distance():
    plain = model([d.Isotonic(), "x4 <= 0.5"])[0].fit([3.0, np.inf])
    measured = model([d.Isotonic(divergence=d.Mahalanobis(np.eye(SIZE))), "x4 <= 0.5"])[0].fit(
        [3.0, np.inf]
    )
    for name in ("params", "bse", "objective", "distances", "df_resid"):
        assert_allclose(getattr(measured, name), getattr(plain, name), atol=1e-9)


def test_the_default_path_ends_at_the_constrained_fit():
    path = model(constraint("simplex", "kl"))[0].fit(1.0).path()
    assert path.table.converged.all()
    assert path.table.distance.is_monotonic_decreasing
    assert path.params.iloc[-1, 1:].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: d.Ball(1, divergence="kl"), "only under the Euclidean"),
        (lambda: d.Projection(np.abs, divergence="kl"), "only under the Euclidean"),
        (lambda: d.Simplex(divergence="KL-divergence"), "no divergence"),
        (lambda: d.NonPositive(divergence="kl"), "strictly between 0 and inf"),
        (lambda: [d.Simplex(divergence="kl"), "x1 <= -1"], "cannot all hold"),
        (lambda: d.Simplex(divergence=d.Mahalanobis(np.eye(3))), "3 row"),
        (lambda: d.Simplex(divergence=d.Mahalanobis([[1, 2], [2, 1]])), "positive definite"),
        (lambda: d.Simplex(divergence=d.Bregman(np.exp, np.cos)), "not the derivative"),
        (lambda: d.Simplex(divergence=d.Bregman(np.sin, np.cos)), "strictly convex"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(d.DistregError, match=message):
        model(build())[0].fit(1.0)


def test_a_labelled_matrix_is_matched_by_name():
    names = ["x1", "x2", "x3", "x4"]
    shuffled = pd.DataFrame(Q, names, names).iloc[[2, 0, 3, 1], ::-1]
    fits = [model(d.Simplex(divergence=d.Mahalanobis(each)))[0].fit(1.0) for each in (Q, shuffled)]
    assert_allclose(fits[0].params, fits[1].params)
