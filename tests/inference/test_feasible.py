"""Wald's limits, cut to the constraints where the default method falls back."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import distreg as d
from distreg.inference import feasible


def printed(results):
    return results.summary2().tables[1].iloc[:, 4:].to_numpy()


def noisy(constraints, unit=1.0, **options):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(30, 4))
    y = unit * rng.normal(X @ [0.1, 0.2, 0.3, 0.4])
    # With fewer clusters than coefficients, the covariance is singular.
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(30) % 3}}
    return d.GLM(y, X, None, constraints).fit(**(options or errors))


STEPS = -np.diff(np.eye(4), axis=0)
REGIONS = {
    "simplex": (
        d.Simplex(),
        np.r_[-np.eye(4), np.ones((1, 4)), -np.ones((1, 4))],
        [0] * 4 + [1, -1],
    ),
    "signs by an order": (["x1 >= 0", d.Isotonic()], np.r_[-np.eye(4)[:1], STEPS], [0] * 4),
    "a capped order": (
        ["x1 >= 0, x4 <= 0.5", d.Isotonic()],
        np.r_[-np.eye(4)[:1], STEPS, np.eye(4)[3:]],
        [0] * 4 + [0.5],
    ),
    "a budget": (
        [d.NonNegative(), "x2 + 2*x3 + x4 <= 1.2"],
        np.r_[-np.eye(4), [[0, 1, 2, 1]]],
        [0] * 4 + [1.2],
    ),
}


@pytest.mark.parametrize("name", REGIONS)
def test_each_limit_is_walds_or_the_end_of_the_feasible_range(name, tmp_path):
    constraints, rows, limits = REGIONS[name]
    results = noisy(constraints)
    wald = results.conf_int(1e-6).to_numpy()
    ends = np.array(
        [
            [linprog(sign * row, rows, limits, bounds=(None, None)).fun for sign in (1, -1)]
            for row in np.eye(4)
        ],
        dtype=float,
    )
    ends = np.where(np.isnan(ends), -np.inf, ends) * [1, -1]
    expected = np.clip(wald, ends[:, :1], ends[:, 1:])
    assert np.nanmax(np.abs(expected - wald)) > 0.01
    results.save(tmp_path / "m")
    for each in (results, d.load(tmp_path / "m")):
        assert_allclose(each.summary2(alpha=1e-6).tables[1].iloc[:, 4:], expected, atol=1e-9)
        assert "cut to the values that the constraints allow" in " ".join(
            str(each.summary()).split()
        )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_the_response_do_not_matter(unit):
    def limits(unit):
        constraints = [f"x1 >= 0, x4 <= {0.5 * unit}", d.Isotonic()]
        return printed(noisy(constraints, unit)) / unit

    assert_allclose(limits(unit), limits(1.0), atol=1e-7)


def test_only_hard_sets_cut():
    assert np.nanmin(printed(noisy(d.NonNegative(), ridge=0.01))) == 0
    assert np.nanmin(printed(noisy([d.NonNegative(), d.Sparse(3)], ridge=0))) >= 0
    assert np.nanmax(np.abs(printed(noisy(d.Ball(0.45), use_t=True)))) <= 0.45
    soft = noisy(d.NonNegative(), v=0.1)
    assert_allclose(printed(soft), soft.conf_int())
    assert printed(soft).min() < 0


@pytest.mark.parametrize("increasing", [True, False])
@pytest.mark.parametrize("n_levels", [300, feasible._MOST_DENSE + 50, feasible._MOST_LINKED + 50])
def test_a_long_order_keeps_the_sign_of_its_effects(n_levels, increasing):
    level, sign = np.arange(2 * n_levels) // 2, 1 if increasing else -1
    y = sign * np.random.default_rng(0).normal(3 * level / n_levels)
    order = d.Isotonic("level", increasing=increasing)
    results = d.glm("y ~ C(level)", pd.DataFrame({"y": y, "level": level}), None, order).fit()
    cut, wald = (results.effects("level", conf_method=each) for each in (None, "wald"))
    wald = sign * wald[["lower", "upper"]].to_numpy()
    assert np.nanmin(wald) < 0
    assert_allclose(sign * cut[["lower", "upper"]], np.maximum(wald, 0), atol=1e-12)
