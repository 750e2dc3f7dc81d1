"""s() and te(): the fit at given weights, and the weights that REML chooses."""

import pickle

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import solve_quietly
from scipy import linalg, optimize
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from splines import curves_of, even_basis, grid, sample

import distreg as d
from distreg.sklearn import DistanceClassifier, DistanceRegressor

DATA = sample()


def least(loss, conditions):
    problem = cp.Problem(cp.Minimize(loss), conditions)
    solve_quietly(problem)
    return problem.value


def half_deviance(family, eta):
    if family == "Gaussian":
        return cp.sum_squares(DATA.y.to_numpy() - eta) / 2
    y = DATA["count"].to_numpy()
    return cp.sum(cp.exp(eta) - cp.multiply(y, eta)) + np.sum(y * np.log(np.maximum(y, 1)) - y)


def fit(terms, constraints=(), family="Gaussian", data=DATA, **options):
    response = "y" if family == "Gaussian" else "count"
    return d.glm(f"{response} ~ {terms}", data, getattr(d, family)(), constraints).fit(**options)


SHAPES = {
    "free": ([], lambda c: []),
    "rising": ([d.Isotonic("x")], lambda c: [cp.diff(c) >= 0]),
    "falling": ([d.Isotonic("x", increasing=False)], lambda c: [cp.diff(c) <= 0]),
    "convex": ([d.Convex("x")], lambda c: [cp.diff(c, 2) >= 0]),
    "saturating": (
        [d.Isotonic("x"), d.Concave("x")],
        lambda c: [cp.diff(c) >= 0, cp.diff(c, 2) <= 0],
    ),
}


@pytest.mark.parametrize("family", ["Gaussian", "Poisson"])
@pytest.mark.parametrize("shape", SHAPES)
def test_curves_by_group_agree_with_cvxpy(family, shape):
    constraints, conditions = SHAPES[shape]
    results = fit("g + s(x, df=9, by=g, weight=0.7)", constraints, family)
    basis, points = even_basis(DATA.x, 9), {level: cp.Variable(9) for level in "abc"}
    eta = sum((basis * (DATA.g == level).to_numpy()[:, None]) @ c for level, c in points.items())
    penalty = sum(0.7 / 2 * cp.sum_squares(cp.diff(c, 2)) for c in points.values())
    held = [each for c in points.values() for each in conditions(c)]
    best = least(half_deviance(family, eta) + penalty, held)
    assert_allclose(results.objective * len(DATA), best, rtol=1e-7)
    assert_allclose(results.predict(which="linear"), eta.value, atol=2e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_surface_agrees_with_cvxpy(shape):
    constraints, conditions = SHAPES[shape]
    results = fit("te(x, z, df=(6, 5), weight=(0.5, 3))", constraints)
    points = cp.Variable((6, 5))
    eta = cp.sum(cp.multiply(even_basis(DATA.x, 6) @ points, even_basis(DATA.z, 5)), axis=1)
    penalty = 0.5 * cp.sum_squares(cp.diff(points, 2)) + 3 * cp.sum_squares(cp.diff(points.T, 2))
    best = least(half_deviance("Gaussian", eta) + penalty / 2, conditions(points))
    assert_allclose(results.objective * len(DATA), best, rtol=1e-7)


@pytest.mark.parametrize("v", [0.01, 1.0])
def test_a_finite_v_measures_the_distance_of_the_control_points(v):
    results, points, near = fit("s(x, df=9, weight=2)", d.Isotonic("x"), v=v), *cp.Variable((2, 9))
    loss = half_deviance("Gaussian", even_basis(DATA.x, 9) @ points)
    loss = (loss + cp.sum_squares(cp.diff(points, 2))) / len(DATA)
    best = least(loss + v / 2 * cp.sum_squares(points - near), [cp.diff(near) >= 0])
    assert_allclose(results.objective, best, rtol=1e-7)


def test_a_peak_in_each_group_equals_enumeration():
    results, best = fit("g + s(x, df=7, by=g, weight=0.1)", d.Unimodal("x")), 0.0
    basis, points = even_basis(DATA.x, 7), cp.Variable(7)
    for level in "abc":
        rows = (DATA.g == level).to_numpy()
        loss = cp.sum_squares(DATA.y[rows].to_numpy() - basis[rows] @ points)
        loss += 0.1 * cp.sum_squares(cp.diff(points, 2))
        signs = (np.where(np.arange(6) < peak, 1, -1) for peak in range(7))
        best += min(least(loss / 2, [cp.multiply(each, cp.diff(points)) >= 0]) for each in signs)
    assert_allclose(results.objective * len(DATA), best, rtol=1e-7)


def reml(y, free, design, penalties, logs):
    """Give the restricted log-likelihood of the mixed model, from the covariance of y."""
    precision = sum(np.exp(log) * each for log, each in zip(logs, penalties, strict=True))
    contrasts = linalg.null_space(free.T)
    design, y = contrasts.T @ design, contrasts.T @ y
    covariance = np.eye(len(y)) + design @ np.linalg.pinv(precision, 1e-11) @ design.T
    return -len(y) * np.log(y @ np.linalg.solve(covariance, y)) - np.linalg.slogdet(covariance)[1]


def test_the_weights_of_a_surface_maximise_the_restricted_likelihood():
    data = DATA[:150].assign(y=lambda f: f.y + np.sin(3 * f.x) * np.cos(2 * f.z))
    first, second = even_basis(data.x, 6), even_basis(data.z, 6)
    design = (first[:, :, None] * second[:, None, :]).reshape(len(data), -1)
    bends = np.diff(np.eye(6), 2, axis=0)
    penalties = np.kron(bends.T @ bends, np.eye(6)), np.kron(np.eye(6), bends.T @ bends)
    free = np.column_stack([np.ones(len(data)), data.x, data.z, data.x * data.z])
    found = optimize.minimize(
        lambda logs: -reml(data.y, free, design, penalties, logs), [0, 0], method="Nelder-Mead"
    )
    assert_allclose(fit("te(x, z)", data=data).smooths.weight.iloc[0], np.exp(found.x), rtol=5e-3)


def test_the_weight_is_chosen_among_the_curves_that_the_constraints_leave():
    rng = np.random.default_rng(1)
    data = DATA.assign(y=rng.normal(np.abs(DATA.x - 1.8) ** 1.5, 0.1))
    results, basis = fit("s(x, df=12)", d.Isotonic("x"), data=data), even_basis(data.x, 12)
    points = np.linalg.lstsq(basis, results.fittedvalues, rcond=None)[0]
    ties = np.diff(np.eye(12), axis=0)[np.abs(np.diff(points)) < 1e-9]
    face = linalg.null_space(ties)
    bends, ones = np.diff(face, 2, axis=0), np.ones((len(data), 1))
    found = optimize.minimize_scalar(
        lambda log: -reml(data.y, ones, basis @ face, [bends.T @ bends], [log]), bounds=(-9, 9)
    )
    assert len(ties) > 3
    assert_allclose(results.smooths.weight.iloc[0], np.exp(found.x), rtol=0.02)


def test_mcycle_matches_mgcv(data_dir):
    data, times = pd.read_csv(data_dir / "mcycle.csv"), {"times": [10, 20, 30, 40]}
    results = d.glm("accel ~ s(times)", data).fit()
    assert_allclose(results.predict(times), [1.52, -114.24, 29.77, 3.98], atol=0.02)
    assert_allclose([results.smooths.edf.iloc[0], results.scale], [11.034, 512.59], rtol=5e-4)
    # mgcv's errors take the weight as known.
    known = d.glm(f"accel ~ s(times, weight={results.smooths.weight.iloc[0]})", data).fit()
    assert_allclose(known.get_prediction(times).se_mean, [6.86, 5.75, 6.67, 7.32], atol=0.01)
    assert np.all(results.get_prediction(times).se_mean > known.get_prediction(times).se_mean)


def test_belgian_policies_match_mgcv_and_superglm(data_dir):
    policies = pd.read_csv(data_dir / "bemtpl97.csv.gz")
    held_out, shapes = policies[::5], [d.Isotonic("bm"), d.Isotonic("power")]
    formula = "nclaims ~ coverage + fuel + s(ageph) + s(bm, df=10) + s(power)"
    model = d.glm(formula, policies.drop(held_out.index), d.Poisson(), shapes, exposure="expo")
    means = model.fit().predict(held_out).to_numpy()
    assert abs(d.Poisson().deviance(held_out.nclaims.to_numpy(), means) - 17_275.0) < 2


@pytest.mark.parametrize("slope", [0.0, 2.0])
@pytest.mark.parametrize("constraints", [[], [d.Isotonic("x")], [d.Convex("x")]])
def test_an_exact_line_settles_on_a_line(slope, constraints):
    results = fit("s(x)", constraints, data=DATA.assign(y=1 + slope * DATA.x))
    assert results.converged
    assert results.smooths.edf.iloc[0] < 1.01
    assert_allclose(results.fittedvalues, 1 + slope * DATA.x, atol=1e-9)
    assert "s(x)" in str(results.summary())


@pytest.mark.parametrize("terms", ["s(x) + s(t)", "g + s(x, by=g)", "te(x, z)", "z + z:s(x)"])
def test_every_storage_gives_one_design(terms):
    large = d.glm(f"y ~ {terms}", sample(20_000))
    encoder, rows = large._specification.dataset.encoder, sample(20_000)[:40]
    assert type(large._specification.dataset.rows.design).__name__ == "BlockDesign"
    assert_allclose(encoder.encode(rows).design.toarray(), large.exog[:40], atol=1e-14)


def test_weights_offsets_units_and_partitions():
    repeats = np.random.default_rng(0).integers(3, size=len(DATA))
    data, terms, shape = DATA.assign(w=repeats, size=2.0), "g + s(x, by=g) + s(z)", d.Concave("x")
    repeated = data.loc[data.index.repeat(repeats)].reset_index(drop=True)
    expected, some = fit(terms, shape, "Poisson", repeated), repeated[:50]

    def check(data, points=some, **options):
        results = d.glm(f"count ~ {terms}", data, d.Poisson(), shape, **options).fit()
        assert_allclose(results.predict(points), expected.predict(some), rtol=1e-5)
        assert_allclose(
            results.smooths[["edf", "pvalue"]], expected.smooths[["edf", "pvalue"]], atol=2e-3
        )

    check(data, freq_weights="w")
    check(repeated, exposure="size")
    check(dd.from_pandas(repeated, npartitions=3))
    check(repeated.assign(x=1e9 + 1e6 * repeated.x), some.assign(x=1e9 + 1e6 * some.x))
    scaled, plain = (fit("s(x)", shape, data=DATA.assign(y=k * DATA.y)) for k in (1e9, 1))
    assert_allclose(scaled.fittedvalues / 1e9, plain.fittedvalues, atol=1e-6)


FAMILIES = {
    d.Binomial(): "I(y > 0.3)",
    d.Binomial(d.links.Probit()): "I(y > 0.3)",
    d.Gamma(): "np.exp(y)",
    d.Gamma(d.links.Log()): "np.exp(y)",
    d.InverseGaussian(d.links.Log()): "np.exp(y)",
    d.Poisson(d.links.Identity()): "count",
    d.NegativeBinomial(alpha="estimate"): "I(count**2)",
    d.Tweedie(var_power=1.5): "count",
    d.Quasi("mu"): "count",
}


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_every_family_finds_a_bend(family):
    data = sample(1500).query("g == 'c'")
    results = d.glm(f"{FAMILIES[family]} ~ s(x)", data, family).fit()
    curve = results.predict({"x": [1.5, 2.5]})
    assert results.converged
    assert 3 < results.smooths.edf.iloc[0] < 9
    assert results.smooths.pvalue.iloc[0] < 1e-6
    assert curve[0] > 1.5 * curve[1]


def test_multinomial_has_a_curve_for_each_class():
    data = DATA.assign(kind=pd.cut(DATA.y, [-9, 0, 0.6, 9], labels=list("pqr")))
    results = d.glm("kind ~ s(x, df=8)", data, d.Multinomial(), d.Isotonic("r:x")).fit()
    assert results.smooths.index.tolist() == ["q:s(x, df=8)", "r:s(x, df=8)"]
    assert np.diff(results.predict(grid(data), which="linear")["r"]).min() > -1e-12
    two = data.assign(kind=data.kind == "r")
    pair = (d.glm("kind ~ s(x)", two, family).fit() for family in (d.Multinomial(), d.Binomial()))
    assert_allclose(*(each.smooths.edf for each in pair), rtol=1e-3)


@pytest.mark.parametrize(("cyclic", "period"), [("True", 5), ("6", 6)])
def test_a_cyclic_curve_repeats_smoothly(cyclic, period):
    results = fit(f"s(t, cyclic={cyclic})", data=DATA.assign(y=DATA.y + np.sin(DATA.t)))
    times = np.linspace(-1, 1, 2001)
    curve = results.predict({"t": times})
    assert_allclose(results.predict({"t": times + period}), curve, atol=1e-12)
    assert np.abs(np.diff(curve, 2)).max() < 1e-5 < np.ptp(curve)


def test_group_sparse_keeps_or_drops_a_smooth_whole():
    data = DATA.assign(y=np.random.default_rng(0).normal(np.sin(4 * DATA.z), 0.3))
    results = fit("s(x) + s(z) + s(t) + g", d.GroupSparse(1), data=data)
    assert_allclose(results.fittedvalues, fit("s(z)", data=data).fittedvalues, atol=1e-3)
    assert results.smooths.edf.gt(0).tolist() == results.smooths.pvalue.notna().tolist()
    assert results.smooths.edf.gt(0).tolist() == [False, True, False]
    shaped = fit("s(x) + s(z) + g", [d.GroupSparse(1), d.Unimodal("z")], data=data)
    assert {name[:4] for name in shaped.support} == {"s(z)"}


def test_other_constraints_leave_a_smooth_alone_by_default():
    expected = fit("s(x) + z + t", d.NonPositive(["z", "t"])).params
    assert_allclose(fit("s(x) + z + t", d.NonPositive()).params, expected)
    assert len(fit("s(x, df=5) + z + t", d.Sparse(1)).support) == 5


def test_refits_choose_the_weights_again():
    model = d.glm("y ~ s(x) + z", DATA, constraints=d.Isotonic("x", increasing=False))
    path = model.fit().path(v=[0, 0.1, np.inf])
    for v, results in zip([0, 0.1, np.inf], path, strict=True):
        assert_allclose(results.fittedvalues, model.fit(v).fittedvalues, atol=1e-4)
    assert np.isfinite(model.cross_validate(v=[0, np.inf], cv=3).table.to_numpy(float)).all()
    assert path[2].bootstrap(5).n_failed == 0
    assert_allclose(model.fit(0.1, method="mm-qn").fittedvalues, path[1].fittedvalues, atol=1e-3)
    split = d.glm("y ~ s(x) + s(z)", DATA, constraints=d.GroupSparse(1)).fit_split()
    assert split.smooths.pvalue.notna().sum() == 1


@pytest.mark.parametrize(
    "terms", ["g + s(x, by=g) + s(t, cyclic=6)", "te(x, z)", "bs(x, df=5) * g"]
)
def test_saving_and_pickling(terms, tmp_path):
    results = fit(terms, d.Isotonic("x"), "Poisson", cov_type="HC1")
    results.save(tmp_path / "model.distreg")
    for other in (d.load(tmp_path / "model.distreg"), pickle.loads(pickle.dumps(results))):
        assert str(other.summary()) == str(results.summary())
        assert_allclose(other.predict(DATA), results.fittedvalues)
        pd.testing.assert_frame_equal(other.smooths, results.smooths)
        at = {"x": [1.5, 2.5]}
        pd.testing.assert_frame_equal(other.effects("x", at=at), results.effects("x", at=at))


def test_estimators_take_a_formula():
    X, shape = DATA[["x", "g"]], d.Isotonic("x")
    regressor = DistanceRegressor(constraints=shape, formula="g + s(x, by=g)")
    expected = fit("g + s(x, by=g)", shape)
    assert_allclose(clone(regressor).fit(X, DATA.y).predict(X), expected.fittedvalues)
    assert cross_val_score(regressor, X, DATA.y, cv=3).min() > 0.2
    with pytest.raises(d.DistregError, match="left side"):
        DistanceRegressor(formula="np.log(y) ~ s(x)").fit(X, DATA.y)
    classifier = DistanceClassifier(formula="s(x0, df=6)").fit(DATA[["x"]].to_numpy(), DATA.g)
    shares = d.glm("g ~ s(x, df=6)", DATA, d.Multinomial()).fit().fittedvalues
    assert_allclose(classifier.predict_proba(DATA[["x"]].to_numpy()), shares)


def test_a_function_of_ones_own_wins():
    def s(x, by=None):
        return x * (by == "a")

    assert d.glm("y ~ s(x, by=g)", DATA).exog_names == ["Intercept", "s(x, by=g)"]
    assert len(d.glm("y ~ s(s, df=4)", DATA.assign(s=DATA.x), context={}).exog_names) == 4


@pytest.mark.parametrize("n_values", [2, 3, 4, 5])
def test_few_distinct_values_lower_the_size(n_values):
    data = DATA.assign(t=DATA.t % n_values)
    assert_allclose(
        fit("s(t, weight=0)", data=data).fittedvalues, fit("C(t)", data=data).fittedvalues
    )
    assert fit("s(t)", d.Isotonic("t"), data=data).smooths.edf.iloc[0] <= n_values - 1 + 1e-9


def test_a_line_is_not_kept_where_a_rough_curve_is_far_better():
    x = np.arange(400.0)
    y = np.random.default_rng(0).normal(np.cos(2 * np.pi * 6 * x / 400) * 0.7)
    basis, bends = even_basis(x, 20), np.diff(np.eye(20), 2, axis=0)
    logs = np.linspace(-5, 15, 41)
    scores = [reml(y, np.c_[np.ones(400), x], basis, [bends.T @ bends], [log]) for log in logs]
    weight = fit("s(x)", data={"x": x, "y": y}).smooths.weight.iloc[0]
    assert scores[-1] > scores[20]
    assert abs(np.log(weight) - logs[np.argmax(scores)]) < 0.5


def test_an_outlier_that_crowds_the_rest_is_warned_of():
    with pytest.warns(d.DistregWarning, match="nearly all rows"):
        fit("s(x)", data=DATA.assign(x=np.r_[99, DATA.x[1:]]))


@pytest.mark.parametrize("n_rows", [304, 336])
def test_more_coefficients_than_rows(n_rows):
    results = fit("C(g) + s(x, by=g)", data=DATA[:n_rows].assign(g=np.arange(n_rows) % 16))
    assert np.isfinite(results.smooths.drop(columns="pvalue_shape")).all().all()
    assert np.isfinite(results.bse).all()


def test_a_level_with_few_rows():
    data = DATA.assign(g=np.r_[["rare"] * 3, DATA.g[3:]])
    assert fit("g + s(x, by=g)", d.Isotonic("x"), data=data).converged
    with pytest.warns(d.IdentificationWarning, match=r"straight part of 's\(x\):g\[rare\]'"):
        results = fit("g + s(x, by=g)", data=data[2:])
    assert results.smooths.pvalue.isna().tolist() == [False, False, False, True]
    assert "add g to the formula" in str(fit("s(x, by=g)").summary())


@pytest.mark.parametrize(
    ("terms", "constraints", "message"),
    [
        ("s(0 * x)", [], "constant"),
        ("s(g)", [], "by=g"),
        ("s(C(t))", [], "by=g"),
        ("s(x, weight=-1)", [], "0 or more"),
        ("s(x, df=1)", [], "2 or more"),
        ("s(x, cyclic='yes')", [], "length of a period"),
        ("s(x, z)", [], r"te\(x, z\)"),
        ("te(x)", [], r"s\(x\)"),
        ("te(x, z, df=(3, 4, 5))", [], "one for each"),
        ("s(x):s(z)", [], r"te\(x, z\)"),
        ("s(x, by=h)", [], "no column or variable 'h'"),
        ("s(x, cyclic=True)", d.Isotonic("x"), "ends where it starts"),
        ("s(x)", d.NonNegative("x"), "mean nothing"),
        ("s(x)", d.Isotonic("x", jumps=2), "no jumps"),
        ("s(x)", d.Order([(2, 8)], "x"), "must be levels"),
        ("s(x, by=z)", [], r"z \+ z:s\(x\)"),
        ("s(x) + z", d.Isotonic(), "variable alone"),
        ("te(x, z)", d.Isotonic(), "Name the one"),
    ],
)
def test_bad_smooths(terms, constraints, message):
    with pytest.raises(d.DistregError, match=message):
        fit(terms, constraints)


def test_new_values_outside_the_range_keep_the_shape():
    wide = pd.DataFrame({"x": np.linspace(-5, 9, 401), "g": "a"})
    curve = curves_of(fit("g + s(x, by=g)", [d.Isotonic("x"), d.Concave("x")]), wide)
    assert np.diff(curve).min() > -1e-12
    assert np.diff(curve, 2).max() < 1e-12
    with pytest.warns(d.DistregWarning, match="held at its edge"):
        surface = curves_of(fit("te(x, z)", d.Isotonic("x")), wide.assign(z=7.0))
    assert np.diff(surface).min() > -1e-12
