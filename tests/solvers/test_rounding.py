"""Conditions that are only rounding, valleys of collinear columns, and sets with no interior."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from distreg import GLM, Ball, Concave, Convex, Hyperplane, Isotonic, glm
from distreg.solvers.steps import dense_qp


@pytest.mark.parametrize(
    "terms",
    [
        "cr(x, df=4, constraints='center')",
        "0 + cr(x, df=7)",
        "cr(x, df=3, constraints='center') * g",
    ],
)
@pytest.mark.parametrize(("sign", "shape"), [(1, Convex("x")), (-1, Concave("x"))])
def test_a_natural_spline_that_has_the_shape_is_left_alone(terms, sign, shape):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"x": rng.uniform(1, 5, 200), "g": rng.choice(["a", "b"], 200)})
        data["y"] = sign * (data.x - 3) ** 2 + rng.normal(0, 0.02, 200)
        results = glm(f"y ~ {terms}", data, constraints=shape).fit()
        assert results.deviance == pytest.approx(glm(f"y ~ {terms}", data).fit().deviance)
        assert "0 of 1 constraints active" in repr(results)


def valley(seed):
    """Two equal columns, of which one can meet the hyperplane at no cost."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 5)) * [1e5, 1e5, 1e-3, 1, 1]
    X[:, 1] = X[:, 0]
    y = 1e8 * (rng.normal(size=100) + 1e3 * X[:, 2] + X[:, 3])
    sets = [Hyperplane([1, 1], 0.0, on=[1, 2]), Ball(1e9, on=[3, 4])]
    return GLM(y, X, constraints=sets), sm.OLS(y, X[:, 1:]).fit().ssr


@pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_valley_beside_a_ball_is_followed_to_its_end(seed):
    model, least = valley(seed)
    results = model.fit()
    assert results.converged and results.deviance == pytest.approx(least, rel=1e-7)


@pytest.mark.filterwarnings("ignore")
def test_a_stop_in_that_valley_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(dense_qp, "_LEAST_FLAT_DAMPING", 1e-6)
    model, least = valley(0)
    results = model.fit()
    assert results.deviance > 1.001 * least and not results.converged


@pytest.mark.parametrize("size", [1.0, 1e7])
def test_inequalities_that_imply_an_equality_have_its_intervals(size):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 4)) * [size, 1, 1, 1], columns=list("abcy"))
    sets = [Isotonic(["a", "b", "c"]), Concave(["b", "a", "c"]), Concave(["b", "a", "c"])]
    results = glm("y ~ a + b + c", data, constraints=sets).fit(use_t=True)
    right = sm.OLS(data.y, sm.add_constant(data.a + data.b + data.c)).fit().conf_int().iloc[1]
    for method in ("clr", "profile"):
        assert_allclose(results.conf_int(method=method).iloc[1:], [right] * 3, rtol=1e-3)


@pytest.mark.parametrize("n_firms", [150, 210])
def test_a_profile_interval_ends_at_its_bound_beside_a_large_factor(n_firms):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["x", "y"])
    data["firm"] = np.arange(1500) % n_firms
    results = glm("y ~ x + C(firm)", data, constraints="x <= 0.01").fit()
    lower, upper = results.conf_int(method="profile", on="x").iloc[0]
    assert lower < results.params["x"] and upper == 0.01
