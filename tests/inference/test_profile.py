"""Profile intervals against cvxpy, statsmodels and closed forms."""

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from problems import CONVEX_FAMILIES, simulate, solve_quietly
from scipy import optimize, stats

import distreg as d

CUTOFF = stats.chi2.ppf(0.95, 1)
SETS = {
    "bounds": (d.Box(0, 0.3), lambda x: [x >= 0, x <= 0.3]),
    "order": (d.Isotonic(), lambda x: [cp.diff(x) >= 0]),
    "simplex": (d.Simplex(total=0.5), lambda x: [x >= 0, cp.sum(x) == 0.5]),
    "ball": (d.Ball(0.25), lambda x: [cp.norm(x) <= 0.25]),
    "taxicab": (d.Ball(0.3, norm=1), lambda x: [cp.norm1(x) <= 0.3]),
    "fixed": (["x1 = 0.1", "x2 >= x3"], lambda x: [x[0] == 0.1, x[1] >= x[2]]),
}


@pytest.mark.parametrize("family", ["gaussian", "poisson", "logistic"])
@pytest.mark.parametrize("name", SETS)
def test_limits_are_the_extremes_of_the_likelihood_region(family, name):
    design, y = simulate(family, np.random.default_rng(5), 60, 3)
    constraint, conditions = SETS[name]
    law, expression, _ = CONVEX_FAMILIES[family]
    results = d.GLM(y, design, law, constraint).fit(scale=1.0)
    params, direction = cp.Variable(4), cp.Parameter(4)
    loss = cp.sum(expression(y, design @ params))
    params.value = results.params.to_numpy()
    region = [loss <= loss.value + CUTOFF / 2, *conditions(params[1:])]
    problem, expected = cp.Problem(cp.Minimize(direction @ params), region), np.empty((4, 2))
    for column, side in np.ndindex(4, 2):
        direction.value = np.eye(4)[column] * (1 - 2 * side)
        solve_quietly(problem)
        expected[column, side] = params.value[column]
    assert_allclose(results.conf_int(method="profile"), expected, atol=1e-5)


def test_a_limit_at_a_bound_is_the_bound_exactly():
    design, y = simulate("poisson", np.random.default_rng(5), 60, 3)
    results = d.GLM(y, design, d.Poisson(), d.Box(0, 0.01)).fit()
    limits = results.conf_int(method="profile").iloc[1:]
    assert results.conf_int().isna().any(axis=None)
    assert (limits[0] == 0).all()
    assert (limits[1] == 0.01).all()


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
def test_a_free_linear_model_gives_students_intervals(unit):
    design, y = simulate("gaussian", np.random.default_rng(1), 12, 3)
    units = np.array([1, unit, 1 / unit, 1])
    limits = d.GLM(y * unit, design * units).fit().conf_int(0.1, "profile")
    assert_allclose(limits * units[:, None] / unit, sm.OLS(y, design).fit().conf_int(0.1), 1e-8)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("family", "scale"),
    [(d.Poisson(), "X2"), (d.Quasi("mu"), None), (d.Poisson(d.links.Identity()), None)],
)
def test_the_deviance_has_risen_by_the_cutoff_at_each_limit(family, scale):
    design, y = simulate("poisson", np.random.default_rng(2), 50, 2)
    results = d.GLM(y + 2, design, family).fit(scale=scale)
    cutoff = CUTOFF if results.scale == 1 else results.scale * stats.f.ppf(0.95, 1, 47)
    for limit in results.conf_int(method="profile", on="x2").loc["x2"]:
        law = sm.families.Poisson(family.link)
        fixed = sm.GLM(y + 2, design[:, :2], law, offset=limit * design[:, 2]).fit(tol=1e-12)
        assert fixed.deviance - results.deviance == pytest.approx(cutoff, rel=1e-6)


def test_a_level_of_zero_counts_has_a_one_sided_interval():
    data = pd.DataFrame({"y": [0, 0, 0, 0, 3, 1, 2, 5], "g": [*"aaaabbbb"]})
    with pytest.warns(d.IdentificationWarning):
        results = d.glm("y ~ 0 + g", data, d.Poisson()).fit()
    limits = results.conf_int(method="profile").to_numpy()
    assert_allclose(limits[0], [-np.inf, np.log(CUTOFF / 8)], rtol=1e-7)

    with pytest.warns(d.IdentificationWarning):
        results = d.glm("y ~ g", data, d.Poisson()).fit()
    # Given the total, the counts of b are binomial, and all 11 fell there.
    odds = 1 / np.expm1(CUTOFF / 22)
    assert_allclose(results.conf_int(method="profile").iloc[1], [np.log(odds), np.inf], rtol=1e-7)


def test_a_mean_on_its_boundary():
    data = pd.DataFrame({"y": [0, 0, 0, 0, 3, 1, 2, 5], "g": [*"aaaabbbb"]})
    results = d.glm("y ~ 0 + g", data, d.Poisson(d.links.Identity())).fit()

    def rise(mean):
        return 2 * (11 * np.log(2.75 / mean) + 4 * mean - 11) - CUTOFF

    ends = [optimize.brentq(rise, *bracket) for bracket in ((0.1, 2.75), (2.75, 20))]
    assert_allclose(results.conf_int(method="profile"), [[0, CUTOFF / 8], ends], rtol=1e-7)


def test_aliased_coefficients_have_no_interval_and_leave_the_others_alone():
    design, y = simulate("poisson", np.random.default_rng(2), 50, 2)
    with pytest.warns(d.IdentificationWarning):
        doubled = d.GLM(y, design[:, [0, 1, 2, 2]], d.Poisson()).fit()
    plain = d.GLM(y, design, d.Poisson()).fit().conf_int(method="profile")
    assert_allclose(doubled.conf_int(method="profile"), [*plain.values[:2], *[[np.nan] * 2] * 2])


def test_two_classes_and_dask_give_the_logistic_intervals():
    design, y = simulate("logistic", np.random.default_rng(2), 80, 1)
    data = pd.DataFrame({"y": y, "x": design[:, 1]})
    expected = d.glm("y ~ x", data, d.Binomial(), "x <= 0").fit().conf_int(method="profile")
    classes = d.glm("y ~ x", data, d.Multinomial(), "x <= 0").fit()
    assert_allclose(classes.conf_int(method="profile"), expected, atol=1e-7)
    spread = d.glm("y ~ x", dd.from_pandas(data, npartitions=2), d.Binomial(), "x <= 0").fit()
    assert_allclose(spread.conf_int(method="profile", on="x"), expected.loc[["x"]], atol=1e-7)


@pytest.mark.parametrize(
    ("constraint", "options", "message"),
    [
        (d.NonNegative(), {"v": 3}, "finite v"),
        (d.NonNegative(), {"ridge": 1}, "ridge"),
        (d.NonNegative(), {"cov_type": "HC1"}, "HC1 errors"),
        (d.Projection(np.abs), {}, "not convex"),
    ],
)
def test_refused_where_it_is_not_valid(constraint, options, message):
    design, y = simulate("gaussian", np.random.default_rng(1), 30, 3)
    results = d.GLM(y, design, constraints=constraint).fit(**options)
    with pytest.raises(d.DistregError, match=message):
        results.conf_int(method="profile")
    assert "conf_method" not in str(results.summary())


def test_bad_requests():
    design, y = simulate("gaussian", np.random.default_rng(1), 3, 2)
    results = d.GLM(y, design).fit()
    with pytest.raises(d.DistregError, match="no residuals"):
        results.conf_int(method="profile")
    with pytest.raises(d.DistregError, match="'wald' or 'profile'"):
        results.conf_int(method="lr")
    with pytest.raises(d.DistregError, match="alpha"):
        results.conf_int(95)
