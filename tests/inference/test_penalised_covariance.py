"""The covariance and the degrees of freedom, against finite differences of the fit itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import simulate

import distreg as d

CASES = {
    "bounds": (d.NonPositive(), 0.4, 0.0),
    "order": (d.Isotonic(), 0.4, 0.0),
    "ridge": ((), np.inf, 0.2),
    "ridge on a face": (d.Isotonic(), np.inf, 0.2),
    "mixed": (["x1 = x2", d.Box(-0.1, 0.1)], [np.inf, 2.0], 0.0),
    "ball": (d.Ball(0.2), np.inf, 0.0),
    "soft ball": (d.Ball(0.2), 1.5, 0.0),
    "taxicab": (d.Ball(0.3, norm=1), np.inf, 0.0),
    "simplex": (d.Simplex(), 0.8, 0.0),
    "sparse": (d.Sparse(1), 0.4, 0.0),
    "kl": (d.Simplex(total=0.2, divergence="kl"), 0.3, 0.0),
    "itakura-saito": (d.Box(0.01, 0.05, divergence="itakura-saito"), 0.01, 0.0),
    "own ball": (d.Projection(lambda x: x / max(5 * np.linalg.norm(x), 1), convex=True), np.inf, 0),
    "sphere": (d.Projection(lambda point: 2 * point / np.linalg.norm(point)), 0.3, 0.0),
}


def response_of(fit, y, step=1e-4):
    """Differentiate the coefficients in each response."""
    shifts = step * np.eye(len(y))
    return np.column_stack([fit(y + shift).params - fit(y - shift).params for shift in shifts]) / (
        2 * step
    )


@pytest.mark.parametrize("case", CASES)
def test_poisson_sandwich_is_the_delta_method(case):
    constraints, v, ridge = CASES[case]
    design, y = simulate("poisson", np.random.default_rng(3), 14, 3)

    def fit(y):
        return d.GLM(y + 0.5, design, d.Poisson(), constraints).fit(v, ridge=ridge, tol=1e-10)

    results, slopes = fit(y), response_of(fit, y)
    mean = results.fittedvalues.to_numpy()
    assert results.constraint_table["active"].all()
    assert_allclose(results.cov_params(), slopes * mean @ slopes.T, rtol=1e-4, atol=1e-7)
    assert_allclose(14 - results.df_resid, np.trace(mean[:, None] * design @ slopes), rtol=1e-4)


@pytest.mark.parametrize(("constraints", "v"), [((), np.inf), (d.NonNegative(), 0.5)])
def test_more_columns_than_rows(constraints, v):
    design, y = simulate("gaussian", np.random.default_rng(0), 12, 350)
    results = d.GLM(y, design, constraints=constraints).fit(v, ridge=0.3, scale=2.0)
    stiffness = np.r_[0, np.full(350, 0.6)]
    if constraints:
        stiffness[1:] += v * (results.params.iloc[1:] < 0)
    slopes = np.linalg.solve(design.T @ design + 12 * np.diag(stiffness), design.T)
    assert_allclose(results.cov_params(), 2 * slopes @ slopes.T, atol=1e-9)
    assert_allclose(results.df_resid, 12 - np.trace(design @ slopes), rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize("constraint", [d.NonPositive(), d.Isotonic(), d.Ball(0.2)])
def test_errors_run_from_the_free_fit_to_the_face(constraint, cov_type):
    design, y = simulate("gamma", np.random.default_rng(2), 80, 4)
    model = d.GLM(y, design, d.Gamma(d.links.Log()), constraint)
    free, light, heavy, bound = (model.fit(v, cov_type=cov_type) for v in (0, 1e-9, 1e9, np.inf))
    assert bound.df_resid > free.df_resid + 0.9
    for near, limit in ((light, free), (heavy, bound)):
        assert_allclose(near.cov_params(), limit.cov_params(), atol=1e-8)
        assert_allclose(near.df_resid, limit.df_resid, atol=1e-6)


def test_one_bound_changes_the_errors_smoothly():
    design, y = simulate("gaussian", np.random.default_rng(2), 80, 2)
    model, grid = d.GLM(y, design, constraints="x1 >= 2"), np.logspace(-4, 4, 17)
    free = model.fit(0, scale=1.0).bse["x1"]
    errors = [model.fit(v, scale=1.0).bse["x1"] for v in grid]
    assert_allclose(errors, free / (1 + grid * 80 * free**2), rtol=1e-8)


@pytest.mark.parametrize("v", [1e8, 1e11, 1e14, 1e20])
@pytest.mark.parametrize(
    "constraint", [d.Box(0.5, 1), d.Simplex(), d.Ball(0.2), d.Ball(0.2, norm=1)]
)
def test_a_distance_lost_in_rounding_still_gives_the_faces_errors(constraint, v):
    design, y = simulate("poisson", np.random.default_rng(2), 80, 4)
    model = d.GLM(y, design, d.Poisson(), constraint)
    assert_allclose(model.fit(v).bse, model.fit().bse, atol=1e-5)
