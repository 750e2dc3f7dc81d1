"""Orders and shapes against cvxpy, and those that are not convex against enumeration."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import CONVEX_FAMILIES, draw_response, reference_fit
from scipy.interpolate import BSpline
from scipy.optimize import isotonic_regression

import distreg
from distreg import Concave, Convex, DistregError, Isotonic, Order, Unimodal

DOSES = np.array([0.0, 0.5, 1.0, 4.0, 5.0, 20.0])
FAMILIES = list(CONVEX_FAMILIES)
TREE = [(0, 1), (0, 2), (2, 3), (2, 4), (4, 5)]
UMBRELLA = [(0, 1), (1, 2), (3, 2), (4, 3), (5, 4)]
GRID = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]
CYCLE = [(0, 1), (1, 3), (3, 0), (3, 5)]


def slopes(effects):
    return cp.diff(effects) / np.diff(DOSES)


def graph(edges):
    constraint = Order([(DOSES[low], DOSES[high]) for low, high in edges], on="dose")
    return constraint, [lambda x: [x[low] <= x[high] for low, high in edges]]


def jumping(count, sign):
    def piece(gaps):
        tied = np.delete(np.arange(5), gaps)
        return lambda x: [sign * cp.diff(x) >= 0, cp.diff(x)[tied] == 0]

    pieces = [piece(list(gaps)) for gaps in combinations(range(5), count)]
    return Isotonic("dose", increasing=sign > 0, jumps=count), pieces


def peak(at):
    return lambda x: [cp.multiply(np.where(np.arange(5) < at, 1, -1), cp.diff(x)) >= 0]


SHAPES = {
    "tree": graph(TREE),
    "umbrella": graph(UMBRELLA),
    "grid": graph(GRID),
    "cycle": graph(CYCLE),
    "convex": (Convex("dose"), [lambda x: [cp.diff(slopes(x)) >= 0]]),
    "concave": (Concave("dose"), [lambda x: [cp.diff(slopes(x)) <= 0]]),
    "unimodal": (Unimodal("dose"), [peak(at) for at in range(6)]),
    "no jump": jumping(0, 1),
    "one jump": jumping(1, -1),
    "two jumps": jumping(2, 1),
}
# Each coding's term, and its effects as a function of its coefficients.
CODINGS = [
    ("C(dose)", np.eye(6)[:, 1:]),
    ("C(dose, contr.treatment(4.0))", np.delete(np.eye(6), 3, axis=1)),
    ("C(dose, contr.sum)", np.vstack([np.eye(5), -np.ones(5)])),
]


def dose_data(family, rng, tilt=0.0):
    level = np.r_[np.arange(6), rng.integers(6, size=114)]
    x = rng.normal(size=120) + 0.4 * level
    effects = rng.normal(scale=0.5, size=6) + tilt * np.arange(6)
    y = draw_response(family, effects[level] - effects.mean() + 0.3 * (x - 1), rng)
    return pd.DataFrame({"y": y, "dose": DOSES[level], "x": x}), level


@pytest.mark.parametrize("coding", range(3))
@pytest.mark.parametrize("name", SHAPES)
def test_a_shape_on_a_factor_is_the_best_of_its_convex_pieces(name, coding):
    seed = 3 * list(SHAPES).index(name) + coding
    family, rng = FAMILIES[seed % 5], np.random.default_rng(seed)
    (constraint, pieces), (term, effects) = SHAPES[name], CODINGS[coding]
    data, level = dose_data(family, rng, {"two jumps": 0.5, "one jump": -0.4}.get(name, 0.0))
    design = np.column_stack([np.ones(120), effects[level], data.x])
    beside = [distreg.Box(-0.5, 0.6, on="dose"), "x <= 0.2"] if seed % 2 else []
    sets = [([1, 2, 3, 4, 5], lambda b: [b >= -0.5, b <= 0.6]), ([6], lambda b: [b <= 0.2])]
    model = distreg.glm(f"y ~ {term} + x", data, CONVEX_FAMILIES[family][0], [constraint, *beside])
    for v in [(np.inf, 0.3), (np.inf,), (0.3,)][coding if len(pieces) > 6 else 0]:
        expected = min(
            reference_fit(
                family,
                design,
                data.y.to_numpy(),
                [
                    ([1, 2, 3, 4, 5], lambda b, piece=piece: piece(effects @ b)),
                    *sets[: len(beside)],
                ],
                v,
            )[1]
            for piece in pieces
        )
        results = model.fit(v)
        assert results.converged
        assert results.objective == pytest.approx(expected, abs=1e-7)
        nearest = cp.Variable(6, value=effects @ results.projected_params.iloc[1:6])
        assert min(max(np.max(each.violation()) for each in at(nearest)) for at in pieces) < 1e-9
        assert np.isfinite(results.bse).all()


def best_monotone_steps(y, most):
    """Try every placement of up to `most` jumps."""
    fits = [
        np.concatenate([np.full(len(part), part.mean()) for part in np.split(y, cuts)])
        for count in range(most + 1)
        for cuts in map(list, combinations(range(1, len(y)), count))
    ]
    return min(
        (fit for fit in fits if np.all(np.diff(fit) >= 0)), key=lambda f: np.sum((y - f) ** 2)
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_projection_with_few_jumps_equals_enumeration(seed):
    y = np.random.default_rng(seed).normal(size=12) + np.arange(12) * seed / 4
    for most in range(5):
        assert_allclose(Isotonic(jumps=most).project(y), best_monotone_steps(y, most), atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_a_long_unimodal_fit_equals_the_best_of_all_peaks(seed):
    t = np.arange(150)
    y = np.random.default_rng(seed).normal(size=150) + seed * np.sin(t / 50)
    fits = [
        np.r_[isotonic_regression(y[:at]).x, isotonic_regression(y[at:], increasing=False).x]
        for at in range(1, 150)
    ]
    results = distreg.glm("y ~ steps(t)", {"y": y, "t": t}, constraints=Unimodal("t")).fit()
    assert_allclose(results.fittedvalues, min(fits, key=lambda f: np.sum((y - f) ** 2)), atol=1e-10)
    assert "optimum is global" in str(results.summary()).replace("\n", " ")


def test_an_order_and_a_bound_hold_together():
    constraints = [Isotonic(), distreg.Box(upper=2.5)]
    results = distreg.GLM([3, 1, 2, 5], np.eye(4), constraints=constraints).fit()
    assert_allclose(results.params, [2, 2, 2, 2.5], atol=1e-12)


def test_jumps_that_no_piece_can_reconcile_are_infeasible():
    constraints = [Isotonic(jumps=1), distreg.Box([0, 1, 2, 3], [0.5, 1.5, 2.5, 3.5])]
    with pytest.raises(distreg.InfeasibleError):
        distreg.GLM([3, 1, 2, 5], np.eye(4), constraints=constraints).fit()


@pytest.mark.parametrize("family", ["gaussian", "poisson", "logistic"])
@pytest.mark.parametrize("basis", ["df=9", "df=6, degree=1", "df=7, degree=2", "knots=[1, 1, 4]"])
def test_a_spline_keeps_its_shape_on_a_fine_grid(basis, family):
    rng = np.random.default_rng(1)
    x = np.minimum(rng.exponential(2.0, 400), 9.0)
    data = {"x": x, "y": draw_response(family, np.sin(1.5 * x) + 0.4 * np.minimum(x, 4) - 1, rng)}
    grid = {"x": np.linspace(x.min(), x.max(), 5001)}

    def curve(constraint):
        model = distreg.glm(f"y ~ bs(x, {basis})", data, CONVEX_FAMILIES[family][0], constraint)
        return model.fit(ridge=1e-6).predict(grid, which="linear").to_numpy()

    assert np.diff(curve([])).min() < -1e-4
    rising = curve(Isotonic("x"))
    assert np.diff(rising).min() >= -1e-13
    assert rising[-1] - rising[0] > 0.3
    assert np.diff(curve(Isotonic("x", increasing=False))).max() <= 1e-13
    assert np.diff(curve(Convex("x")), 2).min() >= -1e-13
    assert np.diff(curve(Concave("x")), 2).max() <= 1e-13
    humped = curve(Unimodal("x"))
    assert np.diff(humped[: humped.argmax() + 1]).min() >= -1e-13
    assert np.diff(humped[humped.argmax() :]).max(initial=0) <= 1e-13


def test_a_convex_cubic_spline_loses_nothing_to_its_control_points():
    rng = np.random.default_rng(2)
    x = np.r_[0, 10, rng.uniform(0, 10, 200)]
    y = (x - 4) ** 2 / 8 + np.sin(2 * x) + rng.normal(size=202)
    basis = BSpline([0, 0, 0, 0, 1, 2, 7, 10, 10, 10, 10], np.eye(7), 3)
    bends = basis.derivative(2)(np.linspace(0, 10, 101))
    sets = [(list(range(7)), lambda b: [bends @ b >= 0])]
    model = distreg.glm("y ~ bs(x, knots=[1, 2, 7])", {"x": x, "y": y}, constraints=Convex("x"))
    expected = reference_fit("gaussian", basis(x), y, sets, np.inf)[1]
    assert model.fit().objective == pytest.approx(expected, abs=1e-8)


def test_convexity_follows_the_spacing_of_dates():
    days = np.array([0, 1, 2, 30, 31, 100])
    data = {"t": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"), "y": 2.0 * days}
    results = distreg.glm("y ~ steps(t)", data, constraints=[Convex("t"), Concave("t")]).fit()
    assert_allclose(results.fittedvalues, data["y"], atol=1e-9)


GROUPS = pd.DataFrame(
    {"g": list("aabbcc"), "h": list("uvuvuv"), "x": [0, 1, 3, 1, 0, 2], "y": [5, 6, 1, 2, 8, 9]}
)


def test_an_order_finds_its_nodes_by_level_or_by_name():
    by_level = distreg.glm("y ~ g + h", GROUPS, constraints=Order([("a", "b")])).fit()
    assert_allclose(by_level.fittedvalues, [3, 4, 3, 4, 8, 9])
    by_name = distreg.glm("y ~ g + h", GROUPS, constraints=Order([("g[T.c]", "h[T.v]")])).fit()
    as_text = distreg.glm("y ~ g + h", GROUPS, constraints="g[T.c] <= h[T.v]").fit()
    assert_allclose(by_name.params, as_text.params)
    assert by_name.constraint_table.active.all()


def test_grades_rise_along_a_two_way_grid(data_dir):
    grades = pd.read_csv(data_dir / "grades.csv")
    cells = list(zip(grades.HSR_level, grades.ACTC_level, strict=True))
    grades["cell"] = [f"r{row}c{column}" for row, column in cells]
    pairs = [
        (i, j)
        for i, low in enumerate(cells)
        for j, high in enumerate(cells)
        if i != j and low[0] <= high[0] and low[1] <= high[1]
    ]
    order = Order([(grades.cell[i], grades.cell[j]) for i, j in pairs], on="cell")
    results = distreg.glm("meanGPA ~ cell", grades, constraints=order, var_weights="n").fit()
    low, high = np.array(pairs).T
    sets = [(list(range(len(cells))), lambda x: [x[low] <= x[high]])]
    y, weights = grades.meanGPA.to_numpy(), grades.n.to_numpy(float)
    expected = reference_fit("gaussian", np.eye(len(y)), y, sets, np.inf, weights=weights)[0]
    assert_allclose(results.fittedvalues, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "make", "message"),
    [
        ("g", lambda: Order([]), "empty"),
        ("g", lambda: Order(("a", "b")), "pair"),
        ("g", lambda: Order([("a", "b", "c")]), "pair"),
        ("g", lambda: Order([("a", "d")], on="g"), "no level 'd'"),
        ("g + x", lambda: Order([(0, 1)]), "No factor has"),
        ("g + x", lambda: Order([("g", "x")]), "whole term"),
        ("g + x", lambda: Order([("a", "x")], on="g"), "not among"),
        ("g", lambda: Convex("g"), "no declared order"),
        ("g", lambda: Unimodal("g"), "no declared order"),
        ("x", lambda: Convex("x"), "nothing to order"),
        ("C(x)", lambda: Convex("x", positions=[1, 2, 3]), "3 value"),
        ("C(x)", lambda: Convex("x", positions=[1, 2, 2, 3]), "above the last"),
        ("C(x)", lambda: Isotonic("x", jumps=-1), "whole number"),
        ("C(x)", lambda: Isotonic("x", jumps="bic"), "isotonic_trend"),
        ("bs(x, df=3)", lambda: Isotonic("x", jumps=1), "no jumps"),
    ],
)
def test_a_mistaken_shape_is_explained(formula, make, message):
    with pytest.raises(DistregError, match=message):
        distreg.glm(f"y ~ {formula}", GROUPS, constraints=make())
