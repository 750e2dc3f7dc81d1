"""A shape on a variable holds through every term that uses it."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import solve_quietly
from splines import curves_of, grid, sample

import distreg as d

DATA = sample()
POINTS = grid(DATA, g=list("abc"), z=np.linspace(DATA.z.min(), DATA.z.max(), 13), t=[0, 5])
FORMULAS = [
    *("x", "x * g", "x * z", "x * g * z", "x * g + x:z", "x * C(g, Sum)", "np.log(x) * g"),
    *("bs(x, df=5) * g", "bs(x, df=5) * z", "bs(x, df=5) * bs(z, df=4)", "bs(1 / x, df=5) * g"),
    *("g + s(x, by=g)", "g * s(x, df=8)", "g + s(x) + x:z + z", "g + s(1 / x, by=g)", "te(x, z)"),
    *("te(z, x)", "g + te(x, z, df=4, by=g)", "x + I(x**2)", "poly(x, 4) * g", "x * poly(z, 3)"),
    *("bs(x, df=4, degree=1) + x:z + z", "cr(x, df=5, constraints='center')", "I((x - 2)**3) * g"),
]


@pytest.mark.parametrize("terms", FORMULAS)
@pytest.mark.parametrize("sign", [1, -1])
def test_monotone_in_every_group_on_a_fine_grid(terms, sign):
    model = d.glm(f"y ~ {terms}", DATA, constraints=d.Isotonic("x", increasing=sign > 0))
    results = model.fit()
    assert results.converged
    assert np.min(sign * np.diff(curves_of(results, POINTS))) > -1e-11


@pytest.mark.parametrize(
    "terms", ["bs(x, df=6) * g", "te(x, z)", "s(x) + x:z + z", "poly(x, 3) * z", "x * g + I(x**2)"]
)
def test_convex_in_every_group(terms):
    results = d.glm(f"y ~ {terms}", DATA, constraints=d.Convex("x")).fit()
    assert np.diff(curves_of(results, POINTS), 2).min() > -1e-11


@pytest.mark.parametrize("terms", ["bs(x, df=6) * g", "te(x, z)", "bs(x, df=5) * z"])
@pytest.mark.parametrize("v", [np.inf, 1e9])
def test_one_peak_in_every_group(terms, v):
    data = DATA.assign(y=DATA.y + np.cos(5 * DATA.x) * DATA.z)
    model = d.glm(f"y ~ {terms}", data, constraints=d.Unimodal("x"))
    rises = np.diff(curves_of(model.fit(v), POINTS))
    assert not np.any(np.logical_or.accumulate(rises < -1e-8, axis=1) & (rises > 1e-8))


@pytest.mark.parametrize(
    ("terms", "variable", "where"),
    [
        ("x * g", "x", {}),
        ("x * z", "x", {}),
        ("x * g * z", "x", {}),
        ("x * g + I(x**2)", "x", {}),
        ("bs(x, df=4, degree=2) * g", "x", {}),
        ("g + g:steps(t)", "t", {}),
        ("C(t, Sum) * g", "t", {}),
        ("steps(t) + t:z + z", "t", {}),
        ("C(t) * z", "t", {}),
        ("C(t) * g", "t", {"g": "a"}),
        ("C(t) * g", "t", {"g": ["b", "c"]}),
        ("x * z", "x", {"z": [0.5, 1.5]}),
    ],
)
def test_the_fit_is_the_best_that_is_monotone_on_a_grid(terms, variable, where):
    """For these terms the constraint loses nothing, so cvxpy can state it by predictions."""
    shape = d.Isotonic(variable, increasing=False, where=where or None)
    model = d.glm(f"y ~ {terms}", DATA, constraints=shape)
    along = np.arange(6) if variable == "t" else np.linspace(DATA.x.min(), DATA.x.max(), 1001)
    axes = {"g": list("abc"), "z": [DATA.z.min(), DATA.z.max()]}
    axes |= {key: np.atleast_1d(values) for key, values in where.items()} | {variable: along}
    points = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    rows = model._specification.dataset.encoder.encode(points).design.toarray()
    rises = np.diff(rows.reshape(-1, len(along), rows.shape[1]), axis=1).reshape(-1, rows.shape[1])
    params = cp.Variable(rows.shape[1])
    loss = cp.sum_squares(DATA.y.to_numpy() - model.exog @ params)
    solve_quietly(problem := cp.Problem(cp.Minimize(loss), [len(along) * rises @ params <= 0]))
    results = model.fit()
    assert results.constraint_table.active.all()
    assert_allclose(results.deviance, problem.value, rtol=1e-4 if len(along) > 6 else 1e-8)


@pytest.mark.parametrize(
    "shape",
    [
        d.Isotonic("t", jumps=1),
        d.Fused(2, "t"),
        d.Unimodal("t"),
        d.Concave("t"),
        d.Order([(0, 3), (5, 3)], on="t"),
    ],
    ids=repr,
)
def test_groups_that_share_nothing_are_fitted_as_if_alone(shape):
    whole = d.glm("count ~ C(t) * g", DATA, d.Poisson(), shape).fit()
    parts = [d.glm("count ~ C(t)", rows, d.Poisson(), shape).fit() for _, rows in DATA.groupby("g")]
    assert_allclose(whole.deviance, sum(each.deviance for each in parts))


def test_text_levels_in_a_declared_order():
    data = DATA.assign(dose=pd.Categorical.from_codes(DATA.t // 2, ["none", "low", "high"], True))
    results = d.glm("y ~ dose * g", data, constraints=d.Isotonic("dose", increasing=False)).fit()
    points = pd.DataFrame(product("abc", ["none", "low", "high"]), columns=["g", "dose"])
    assert np.diff(results.predict(points).to_numpy().reshape(3, 3)).max() < 1e-12


def test_on_a_plain_number_it_is_a_sign():
    expected = d.glm("y ~ x + t", DATA, constraints="t <= 0").fit().params
    falling = d.Isotonic("t", increasing=False)
    assert expected["t"] == 0
    assert_allclose(d.glm("y ~ x + t", DATA, constraints=falling).fit().params, expected)
    columns = DATA[["x", "t"]].assign(one=1.0)[["one", "x", "t"]]
    assert_allclose(d.GLM(DATA.y, columns, constraints=falling).fit().params, expected)


def test_a_term_or_a_list_still_means_just_those_coefficients():
    with pytest.warns(d.DistregWarning, match="main effect alone.*on='t'"):
        by_term = d.glm("y ~ C(t) * g", DATA, constraints=d.Isotonic("C(t)", False)).fit()
    limited = d.glm("y ~ C(t) * g", DATA, constraints=d.Isotonic("t", False, where={"g": "a"}))
    assert_allclose(by_term.params, limited.fit().params, atol=1e-12)
    listed = d.glm("y ~ x * g", DATA, constraints=d.Isotonic(["x", "x:g[T.b]"])).fit().params
    assert listed["x"] == listed["x:g[T.b]"]


@pytest.mark.parametrize(
    ("terms", "shape", "message"),
    [
        ("g + g:steps(t)", d.Isotonic("g:steps(t)"), "name its variable in on=, such as 't'"),
        ("x * g", d.Isotonic("x", where={"z": 1}), "does not interact.*'g'"),
        ("x * g", d.Isotonic("x", where={"g": "d"}), "'d'"),
        ("x * g", d.Isotonic(["x", "x:g[T.b]"], where={"g": "a"}), "Name the variable"),
        ("x * g", d.Convex("x"), "nothing to bend"),
        ("x * g", d.Isotonic("g"), "no declared order"),
        ("x + I(x * z)", d.Isotonic("x"), "x:z"),
        ("x + np.abs(x - 1.7)", d.Isotonic("x"), r"Use s\(x\)"),
        ("x + C(x > 2)", d.Isotonic("x"), r"Use s\(x\)"),
        ("C(t) * z", d.Fused(1, "t"), "where="),
    ],
)
def test_what_cannot_be_guaranteed_is_refused(terms, shape, message):
    with pytest.raises(d.DistregError, match=message):
        d.glm(f"y ~ {terms}", DATA, constraints=shape)


def test_a_bend_along_a_transform_is_warned_of():
    with pytest.warns(d.DistregWarning, match=r"holds along np.log\(x\)"):
        d.glm("y ~ g + s(np.log(x), by=g)", DATA, constraints=d.Concave("x"))
