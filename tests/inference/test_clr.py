"""Conditional likelihood-ratio intervals, against their definition and against Wald's."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.iolib.summary2 import summary_col

import distreg as d
from distreg.inference import signed_root
from distreg.linalg.square_root import unit_rows

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "interval_simulation.py"))


def sample(seed, slopes=(0.0, 0.05, -0.05, 0.3), n_rows=120):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, len(slopes))) + 0.6 * rng.normal(size=(n_rows, 1))
    return rng.normal(1 + X @ slopes), sm.add_constant(X)


def by_definition(b, S, rows, limits, a, value):
    """Give Ketz's p-value and the likelihood ratio, by a general optimiser."""
    root, t, s = np.linalg.cholesky(S), a @ b, np.sqrt(a @ S @ a)

    def distance(point, cut):
        conditions = [optimize.LinearConstraint(rows @ root, ub=limits - rows @ point)]
        conditions += [
            optimize.LinearConstraint(a @ root / s, *[(value - a @ point) / s] * 2)
        ] * cut
        start = np.zeros(len(b))
        return optimize.minimize(
            lambda z: z @ z,
            start,
            jac=lambda z: 2 * z,
            constraints=conditions,
            method="SLSQP",
            tol=1e-14,
        ).fun

    def ratio(u):
        point = b + S @ a * (u - t) / s**2
        return distance(point, True) - distance(point, False)

    side = 1 if ratio(t + 1e-3 * s) < ratio(t) else -1
    far, observed = value + side * 9 * s, ratio(t)
    other = (
        far
        if ratio(far) < observed
        else optimize.brentq(lambda u: ratio(u) - observed, t + side * 1e-3 * s, far)
    )
    low, high = sorted((t, other))
    return stats.norm.cdf(low, value, s) + stats.norm.sf(high, value, s), observed


SYSTEMS = {
    "signs": (d.NonNegative(), -np.eye(5)[1:], np.zeros(4)),
    "order": (d.Isotonic(), -np.diff(np.eye(5)[1:], axis=0), np.zeros(3)),
    "box": (d.Box(-0.02, 0.2), np.r_[-np.eye(5)[1:], np.eye(5)[1:]], np.repeat([0.02, 0.2], 4)),
    "redundant": (
        ["x1 <= x2, x2 <= x3, x1 <= x3", "x1 <= x4, x4 <= x3"],
        np.eye(5)[[1, 2, 1, 4]] - np.eye(5)[[2, 3, 4, 3]],
        np.zeros(4),
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("seed", range(3))
def test_p_values_and_limits_are_those_of_the_definition(system, seed):
    (y, X), (constraint, rows, limits) = sample(seed), SYSTEMS[system]
    results, free = (
        d.GLM(y, X, None, constraint).fit(scale=1.0, conf_method="clr"),
        sm.OLS(y, X).fit(),
    )
    model = free.params, free.normalized_cov_params, rows, limits
    for a in (np.eye(5)[0], np.eye(5)[2], np.array([0, -1, 0, 0.5, 1])):
        test = results.t_test(a)
        (lower, upper), estimate = test.conf_int()[0], test.effect[0]
        for value in ((lower + estimate) / 2, (estimate + 2 * upper) / 3):
            if abs(value - estimate) > 1e-3:
                conditional, ratio = by_definition(*model, a, value)
                # In so small a system no simulated mean of the root is above the least, 0.6.
                expected = min(conditional, 10 * stats.norm.sf(np.sqrt(ratio) - 0.6))
                assert results.t_test((a, value)).pvalue == pytest.approx(expected, abs=1e-5)
        for limit, outward in ((lower, -1e-7), (upper, 1e-7)):
            assert results.t_test((a, limit + outward)).pvalue <= 0.05 + 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "HC3"},
        {"use_t": True},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(120) // 4}},
    ],
)
@pytest.mark.parametrize("family", [d.Gaussian(), d.Poisson()])
def test_far_from_every_bound_they_are_walds(family, options):
    y, X = sample(0)
    constraints = [d.Box(-5, 5), "x1 = x2"]
    results = d.GLM(np.round(np.exp(y)), X, family, constraints).fit(**options)
    clr, wald = (results.summary_frame(0.1, conf_method=each) for each in ("clr", "wald"))
    assert_allclose(clr.iloc[:, :6], wald.iloc[:, :6], rtol=1e-6, atol=1e-12)
    ours, theirs = (results.get_prediction(X[:4], conf_method=each) for each in ("clr", "wald"))
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("bound", [0.0, 0.7, 30.0])
def test_a_held_coefficient_has_an_interval_that_starts_at_its_bound(bound):
    y, X = sample(1, slopes=(-0.2,))
    results = d.GLM(y, X, None, f"x1 >= {bound}").fit(conf_method="clr")
    lower, upper = results.conf_int().loc["x1"]
    assert lower == bound < upper
    assert results.pvalues["x1"] == (bound == 0)


def test_one_bound_gives_the_one_sided_p_value():
    y, X = sample(2, slopes=(0.15,))
    results = d.GLM(y, X, None, "x1 >= 0").fit()
    assert results.summary_frame(conf_method="clr").pvalue["x1"] == pytest.approx(
        results.pvalues["x1"] / 2
    )


def test_a_curve_that_the_data_force_flat_keeps_a_band():
    x = np.linspace(0, 1, 300)
    data = {"x": x, "y": np.random.default_rng(0).normal(-3 * x)}
    results = d.glm("y ~ bs(x, df=6)", data, None, d.Isotonic("x")).fit()
    table = results.effects("x")[1:]
    assert (table.status == "held").all()
    assert (table.upper > table.lower).all()
    assert "contradict the constraints (p < 0.001)" in " ".join(str(results.summary()).split())


def ordered_means(seed, shape, slope=0.0, size=20):
    y = np.random.default_rng(seed).normal(slope * np.arange(size))
    return d.GLM(y, np.eye(size), None, shape).fit(scale=1.0, conf_method="clr")


@pytest.mark.parametrize("shape", [d.Isotonic(), d.Convex()])
@pytest.mark.parametrize("slope", [0.0, 0.4, -0.5])
@pytest.mark.parametrize("alpha", [0.2, 0.05, 0.001])
def test_a_p_value_agrees_with_its_interval(shape, slope, alpha):
    results, unit = ordered_means(0, shape, slope), np.eye(20)
    rows = np.vstack([unit, unit[1:] - unit[0]])
    lower, upper = results.t_test(rows).conf_int(alpha).T
    inward = 1e-4 * (upper - lower)
    for limit, step in ((lower, inward), (upper, -inward)):
        assert (results.t_test((rows, limit + step)).pvalue >= alpha).all()
        assert (results.t_test((rows, limit - step)).pvalue < alpha).all()


def test_an_interval_is_the_same_alone_in_a_table_negated_and_under_another_coding():
    y, unit = np.random.default_rng(1).normal(size=20), np.eye(20)
    table = d.GLM(y, unit, None, d.Isotonic()).fit(scale=1.0, conf_method="clr")
    for at in (0, 10, 19):
        alone, negated = (table.t_test(sign * unit[at]).conf_int()[0] for sign in (1, -1))
        assert_allclose([alone, -negated[::-1]], [table.conf_int().iloc[at]] * 2, atol=1e-8)
    data = pd.DataFrame({"y": y, "level": np.arange(20)})
    coded = d.glm("y ~ C(level)", data, None, d.Isotonic("level")).fit(scale=1.0, conf_method="clr")
    assert_allclose(coded.get_prediction(data).conf_int(), table.conf_int(), atol=1e-7)


def test_the_middle_of_equal_means_borrows_from_its_neighbours():
    lengths = [np.diff(ordered_means(seed, d.Isotonic()).conf_int(on=10)) for seed in range(40)]
    assert np.mean(lengths) < 0.5 * 3.92


SHAPES = {
    "order": -np.diff(np.eye(12), axis=0),
    "convex": -np.diff(np.eye(12), 2, axis=0),
    "grid, with redundant rows": np.r_[
        np.kron(-np.diff(np.eye(3), axis=0), np.eye(4)),
        np.kron(np.eye(3), -np.diff(np.eye(4), axis=0)),
    ],
    "both sides of a narrow box": np.r_[np.eye(12)[:3], -np.eye(12)[:6]],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_mean_of_the_signed_root_is_that_of_two_projections(shape, monkeypatch):
    monkeypatch.setattr(signed_root, "_N_DRAWS", 300)
    normals, rng = unit_rows(SHAPES[shape]), np.random.default_rng(1)
    directions = unit_rows(np.r_[np.eye(12)[[0, 4]], [np.eye(12)[11] - np.eye(12)[0]]])

    def project(point, rows):
        return point - optimize.nnls(rows.T, point)[0] @ rows

    for direction, mean in zip(
        directions, signed_root.mean_roots(normals, directions), strict=True
    ):
        across, roots = np.eye(12) - np.outer(direction, direction), []
        for point in rng.normal(size=(3000, 12)):
            free, held = project(point, normals), project(across @ point, normals @ across)
            roots.append(np.sign(free @ direction) * np.sqrt(max(free @ free - held @ held, 0)))
        assert mean == pytest.approx(np.mean(roots), abs=0.08)
        assert np.std(roots) < 1.03


@pytest.mark.parametrize("case", ["on a bound", "beside ten bounds"])
def test_coverage_where_walds_fails(case):
    found = STUDY["coverage"]("Gaussian", case, 200).iloc[0]
    assert 91 <= found["clr"] <= 99
    assert found["Wald"] < 85


def test_one_method_everywhere(tmp_path):
    y, X = sample(0)
    model = d.GLM(y, X, None, d.NonNegative())
    plain, results = model.fit(), model.fit(conf_method="clr")
    assert {
        each.attrs["method"] for each in (plain.conf_int(), plain.pvalues, plain.summary_frame())
    } == {"wald"}
    assert str(plain.summary()) == str(results.summary())
    results.save(tmp_path / "m")
    for each in (results, d.load(tmp_path / "m"), results.path(v=[np.inf])[0]):
        table = each.summary_frame()
        assert table.attrs["method"] == "clr"
        assert_allclose(table[["ci_lower", "ci_upper"]], plain.conf_int(method="clr"), atol=1e-9)
        assert_allclose(each.t_test(np.eye(5)).conf_int(), each.conf_int(), atol=1e-12)
        assert_allclose(each.t_test(np.eye(5)).pvalue, each.pvalues)
        assert_allclose(each.get_prediction(np.eye(5)).conf_int(), each.conf_int(), atol=1e-12)
    assert (results.params == 0).any()
    assert "(0.0000)" not in str(summary_col([results, plain], stars=True))


@pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")
@pytest.mark.parametrize(
    ("constraint", "options", "reason"),
    [
        (d.NonNegative(), {"v": 2}, "finite v"),
        (d.NonNegative(), {"ridge": 1}, "ridge"),
        (d.Sparse(2), {}, "not convex"),
        (d.Ball(0.1), {}, "not given by linear inequalities"),
        (
            d.NonNegative(),
            {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(120) % 3}},
            "singular",
        ),
        (d.NonNegative(), {"twice": True}, "not identified"),
    ],
)
def test_where_it_does_not_apply_the_output_says_why(constraint, options, reason):
    y, X = sample(0)
    options = dict(options)
    model = d.GLM(y, np.c_[X, -X[:, 1]] if options.pop("twice", False) else X, None, constraint)
    results = model.fit(**options)
    text = " ".join(str(results.summary()).split())
    assert "Intervals: Wald" in text
    assert reason in text
    with pytest.raises(d.DistregError, match=reason):
        results.conf_int(method="clr")
    with pytest.warns(d.DistregWarning, match=f"are Wald's.*{reason}"):
        assert model.fit(conf_method="clr", **options).conf_int().attrs["method"] == "wald"


@pytest.mark.parametrize(("size", "default"), [(200, "clr"), (201, "wald")])
def test_the_size_above_which_it_must_be_asked_for(size, default, tmp_path):
    y, X = sample(0, np.zeros(size - 1), 300)
    results = d.GLM(y, X, None, "x1 >= 0").fit()
    results.save(tmp_path / "m")
    for each in (results, d.load(tmp_path / "m")):
        assert each.effects("x1").attrs["method"] == default
    assert results.conf_int(method="clr", on="x1").iloc[0, 0] >= 0


@pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}])
@pytest.mark.parametrize("empty", ["a", "c"])
def test_a_separated_level_beside_the_order_leaves_its_intervals(empty, options, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"dose": np.arange(160) % 4, "site": rng.choice(list("abc"), 160)})
    data["y"] = rng.poisson(np.exp(0.3 * (data.dose > 0))) * (data.site != empty)
    whole, rest = (
        d.glm("y ~ C(dose) + site", each, d.Poisson(), d.Isotonic("dose")).fit(**options)
        for each in (data, data[data.site != empty])
    )
    whole.save(tmp_path / "m")
    for results in (whole, d.load(tmp_path / "m")):
        table = results.effects("dose")
        assert table.attrs["method"] == "clr"
        assert_allclose(table[["lower", "upper"]], rest.effects("dose")[["lower", "upper"]], 1e-5)
        assert results.conf_int(method="clr").loc["site[T.c]"].isna().all()


@pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}])
@pytest.mark.parametrize("coding", ["C(dose)", "0 + C(dose)", "C(dose, Sum)"])
@pytest.mark.parametrize(("first", "last"), [(1, 6), (2, 6), (0, 5), (2, 5)])
def test_separated_ends_of_an_order_leave_the_other_intervals(
    first, last, coding, options, tmp_path
):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"dose": np.arange(420) % 7, "x": rng.normal(size=420)})
    data["y"] = rng.binomial(1, np.array([0.2, 0.2, 0.4, 0.3, 0.6, 0.5, 0.7])[data.dose])
    data["y"] = data.y.mask(data.dose < first, 0).mask(data.dose > last, 1)
    whole, rest = (
        d.glm(f"y ~ {coding} + x", each, d.Binomial(), d.Isotonic("dose")).fit(**options)
        for each in (data, data[data.dose.between(first, last)])
    )
    expected = rest.effects("dose", reference=2)
    assert "tied to 2" in set(expected.status)
    whole.save(tmp_path / "m")
    for results in (whole, d.load(tmp_path / "m")):
        table = results.effects("dose", reference=2)
        inside = table.value.between(first, last)
        assert table.attrs["method"] == "clr"
        assert_allclose(table[inside][["lower", "upper"]], expected[["lower", "upper"]], atol=1e-5)
        assert table[~inside][["lower", "upper"]].isna().all(axis=None)
    assert ("'profile'" in str(whole.summary())) == (not options)


def test_classes():
    y, X = sample(0)
    results = d.GLM(np.digitize(y, [0.5, 1.5]), X, d.Multinomial(), d.Box(-9, 9)).fit(
        conf_method="clr"
    )
    assert_allclose(results.conf_int(), results.conf_int(method="wald"), rtol=1e-6)
    ours, wald = (results.get_prediction(X[:2], conf_method=each) for each in (None, "wald"))
    assert_allclose(ours.conf_int(), wald.conf_int(), rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(120) // 10}}]
)
def test_use_t_agrees_with_least_squares(options):
    y, X = sample(0)
    ours, theirs = d.GLM(y, X).fit(use_t=True, **options), sm.OLS(y, X).fit(use_t=True, **options)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-8)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-8)
    assert_allclose(ours.get_prediction(X[:2]).conf_int(), theirs.t_test(X[:2]).conf_int())
    assert ours.wald_test(np.eye(5)[1:3]).pvalue == pytest.approx(
        theirs.f_test(np.eye(5)[1:3]).pvalue
    )
    assert "P>|t|" in str(ours.summary())


@pytest.mark.parametrize("sign", [">=", "<="])
def test_a_robust_test_of_one_constraint_is_the_one_sided_z_test(sign):
    y, X = sample(0)
    free = sm.GLM(y, X).fit(cov_type="HC0")
    table = d.GLM(y, X, None, f"x4 {sign} 0").fit(cov_type="HC0").test_constraints()
    row, other = ("equality", "violation") if sign == ">=" else ("violation", "equality")
    assert_allclose(table.loc[row], [free.tvalues[4] ** 2, free.pvalues[4] / 2])
    assert table.loc[other].tolist() == [0, 1]


def test_robust_tests_are_near_the_likelihood_ratios_when_the_variance_is_right():
    y, X = sample(3, n_rows=6000, slopes=(0.02, -0.02, 0.0, 0.01))
    model = d.GLM(y, X, None, ["0 <= x1 <= x2", "x3 = x4"])
    robust, plain = (
        model.fit(scale=1.0, cov_type=kind).test_constraints() for kind in ("HC0", "nonrobust")
    )
    pd.testing.assert_frame_equal(robust, plain, rtol=0.15, atol=0.01)


def test_limits_do_not_depend_on_the_order_of_the_inequalities():
    rng = np.random.default_rng(0)
    data = {"dose": np.arange(90) % 6, "y": rng.normal(size=90), "a": rng.normal(size=90)}
    steps = [f"C(dose)[T.{k}] <= C(dose)[T.{k + 1}]" for k in range(1, 5)] + ["C(dose)[T.1] >= 0"]
    first, second = (
        d.glm("y ~ a + C(dose)", data, constraints=order).fit().conf_int(method="clr")
        for order in (steps, steps[::-1])
    )
    assert_allclose(first, second, atol=1e-8)
