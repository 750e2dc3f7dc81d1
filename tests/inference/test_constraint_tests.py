"""test_constraints() against published values, closed forms and brute force."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from problems import simulate
from scipy import optimize, stats

import distreg as d


def weights(table, row):
    return list(table.attrs["weights"][row].values())


def groups(sizes, seed=0):
    dose = np.repeat(np.arange(len(sizes)), sizes)
    return pd.DataFrame({"dose": dose, "y": np.random.default_rng(seed).poisson(5, len(dose))})


def ordered(data, family=None, **options):
    return d.glm("y ~ C(dose)", data, family, d.Isotonic("dose")).fit(**options)


@pytest.fixture(scope="module")
def linear():
    return simulate("gaussian", np.random.default_rng(4), 40, 3)[::-1]


def test_bodyfat_as_published(data_dir):
    """Groemping (2010), Inference with linear equality and inequality constraints using R."""
    data = pd.read_csv(data_dir / "bodyfat.csv")
    model = d.glm("BodyFat ~ Triceps + Thigh + Midarm", data, constraints=d.NonNegative())
    table = model.fit().test_constraints()
    assert table.attrs["distribution"] == "E-bar-square"
    assert_allclose(table["statistic"], [0.7966, 0.1050], atol=5e-5)
    assert table.loc["equality", "pvalue"] < 1e-4
    assert table.loc["violation", "pvalue"] == pytest.approx(0.4100, abs=5e-5)
    pd.testing.assert_frame_equal(model.fit(v=0.1).test_constraints(), table)


@pytest.mark.parametrize("family", [d.Gaussian(), d.Poisson()])
@pytest.mark.parametrize(
    ("n_groups", "stirling"), [(3, [2, 3, 1]), (4, [6, 11, 6, 1]), (6, [120, 274, 225, 85, 15, 1])]
)
def test_equal_ordered_groups(family, n_groups, stirling):
    table = ordered(groups([8] * n_groups), family).test_constraints()
    assert table.attrs["exact"]["equality"]
    assert list(table.attrs["weights"]["equality"]) == list(range(n_groups))
    assert_allclose(weights(table, "equality"), np.divide(stirling, sum(stirling)), rtol=1e-7)


@pytest.mark.parametrize("sizes", [[3, 20, 5, 9], [30, 3, 4, 25, 6, 12]])
def test_unequal_groups_against_counted_levels(sizes):
    rng, results = np.random.default_rng(1), ordered(groups(sizes))
    means = rng.normal(size=(10_000, len(sizes))) / np.sqrt(sizes)
    levels = [len(optimize.isotonic_regression(row, weights=sizes).weights) for row in means]
    table = results.test_constraints(n_draws=5000)
    assert table.attrs["exact"]["equality"] == (len(sizes) == 4)
    expected = np.bincount(levels)[1:] / 10_000
    assert_allclose(weights(table, "equality")[:4], expected[:4], atol=0.02)
    assert_allclose(weights(table, "violation"), weights(table, "equality")[::-1])
    assert table.attrs == results.test_constraints(n_draws=5000).attrs


def test_one_inequality_is_the_one_sided_t_test(linear):
    free = sm.OLS(*linear).fit()
    sign, other = (">=", "<=") if free.params[2] > 0 else ("<=", ">=")
    met, broken = (
        d.GLM(*linear, constraints=f"x2 {each} 0").fit().test_constraints()
        for each in (sign, other)
    )
    assert_allclose(met["pvalue"], [free.pvalues[2] / 2, 1])
    assert_allclose(broken["pvalue"], [1, free.pvalues[2] / 2])


def test_equalities_alone_give_the_classical_tests(linear):
    table = d.GLM(*linear, constraints=["x1 = x2", "x3 = 0.2"]).fit().test_constraints()
    expected = sm.OLS(*linear).fit().f_test("x1 = x2, x3 = 0.2").pvalue
    assert_allclose(table["pvalue"], [1, expected])

    design, y = simulate("poisson", np.random.default_rng(0), 80, 3)
    fall = -np.diff([sm.GLM(y, design[:, :k], d.Poisson()).fit().deviance for k in (2, 4)])[0]
    model = d.GLM(y, design, d.Poisson(), "x2 = x3 = 0")
    assert_allclose(model.fit().test_constraints().iloc[1], [fall, stats.chi2.sf(fall, 2)], 1e-6)
    ratio = fall / sm.GLM(y, design, d.Poisson()).fit(scale="X2").scale
    table = model.fit(scale="X2").test_constraints()
    assert table.attrs["distribution"] == "F-bar"
    assert_allclose(table.iloc[1], [ratio, stats.f.sf(ratio / 2, 2, 76)], rtol=1e-6)


@pytest.mark.parametrize(
    ("plain", "redundant"),
    [
        (["x1 >= 0.5", "x2 >= 0"], ["x1 >= 0.5", "2*x1 >= 1", "x2 >= 0", "x1 + x2 >= 0.5"]),
        (["x1 >= 0.5", "x2 >= 0"], ["x1 >= 0.49", "x1 >= 0.5", "x2 >= 0", "x1 + x2 >= 0"]),
        (["x1 = x2", "x3 >= 1"], ["x1 <= x2", "x2 <= x1", "x3 >= 1"]),
        (["x1 = x2 = x3"], ["x1 <= x2 <= x3 <= x1"]),
        (["x1 = 1", "x2 >= 0"], ["x1 = 1", "x1 >= 0", "x1 + x2 >= 1"]),
        (["x1 >= 0.5", "x2 >= 0"], ["0.5 <= x1 <= 90", "0 <= x2 <= 90"]),
    ],
)
def test_descriptions_of_one_set_agree(linear, plain, redundant):
    first, second = (
        d.GLM(*linear, constraints=each).fit().test_constraints() for each in (plain, redundant)
    )
    assert_allclose(second, first, rtol=1e-8)
    for row in first.index:
        assert second.attrs["weights"][row] == pytest.approx(first.attrs["weights"][row])


def test_narrow_bounds_approach_an_equality(linear):
    def pvalue(constraint):
        results = d.GLM(*linear, constraints=constraint).fit()
        return results.test_constraints().loc["violation", "pvalue"]

    assert pvalue("1 <= x1 <= 1.00001") == pytest.approx(pvalue("x1 = 1"), rel=1e-3)
    assert pvalue("1 <= x1 <= 50") == pytest.approx(pvalue("x1 = 1") / 2)
    assert pvalue(d.Box(0.1, 0.100001)) == pytest.approx(pvalue("x1 = x2 = x3 = 0.1"), rel=1e-3)


def test_a_cone_with_more_facets_than_dimensions():
    """For the square pyramid x3 >= max(|x1|, |x2|), solid angles give the outer weights."""
    design = np.tile(np.eye(3), (4, 1))
    rows = [[1, 0, -1], [-1, 0, -1], [0, 1, -1], [0, -1, -1]]
    model = d.GLM(np.sin(np.arange(12)), design, constraints=d.Linear(rows, upper=0))
    found = weights(model.fit().test_constraints(), "violation")
    inside, polar = 1 / 6, np.arcsin(1 / 3) / np.pi
    assert_allclose(found, [inside, 0.5 - polar, 0.5 - inside, polar], atol=0.01)


def test_an_equality_that_only_identifies_costs_nothing():
    data = groups([6, 7, 9])
    design = np.column_stack([np.ones(22), np.eye(3)[data.dose]])
    results = d.GLM(data.y, design, constraints=["x1 + x2 + x3 = 0", "x1 <= x2 <= x3"]).fit()
    assert_allclose(results.test_constraints(), ordered(data).test_constraints())


def test_units_weights_and_dask_change_nothing():
    data = groups([9, 12, 7], 3).assign(repeats=lambda frame: 1 + frame.index % 3)
    expected = ordered(data.loc[data.index.repeat(data.repeats)], d.Poisson()).test_constraints()
    for frame in (data, dd.from_pandas(data, npartitions=2)):
        model = d.glm("y ~ C(dose)", frame, d.Poisson(), d.Isotonic("dose"), freq_weights="repeats")
        assert_allclose(model.fit().test_constraints(), expected, rtol=1e-6)

    design, y = simulate("logistic", np.random.default_rng(0), 80, 3)
    plain, scaled = (
        d.GLM(y, design * units, d.Binomial(), d.NonNegative()).fit().test_constraints()
        for units in (1, [1, 1e-7, 1e7, 1])
    )
    assert_allclose(scaled, plain, rtol=1e-6)


def test_multinomial():
    data = groups([30, 30]).assign(y=lambda frame: frame.y % 3)
    table = d.glm("y ~ dose", data, d.Multinomial(), "dose = 0").fit().test_constraints()
    theirs = smf.mnlogit("y ~ dose", data).fit(disp=0)
    assert_allclose(table.loc["violation"], [theirs.llr, theirs.llr_pvalue], rtol=1e-4)


def test_counts_that_start_with_zeros():
    data = groups([5, 5, 5]).assign(y=lambda frame: frame.y * (frame.dose > 0))
    with pytest.warns(d.IdentificationWarning):
        results = ordered(data, d.Poisson())
    with pytest.warns(d.DistregWarning, match="rough"):
        table = results.test_constraints()
    assert table.loc["equality", "statistic"] == pytest.approx(
        results.null_deviance - results.deviance
    )
    assert table["pvalue"].notna().all()


def test_a_corner_without_valid_means_spoils_only_the_equality_test():
    results = d.glm(
        "y ~ dose", groups([9, 9]), d.Poisson(d.links.Identity()), "Intercept >= -1"
    ).fit()
    with pytest.warns(d.DistregWarning, match="equality test is NaN"):
        assert_allclose(results.test_constraints()["pvalue"], [np.nan, 1])


@pytest.mark.parametrize(
    ("constraint", "options", "message"),
    [
        ((), {}, "no constraint"),
        (d.Ball(1), {}, r"Ball\(1\) is not"),
        (d.NonNegative(), {"ridge": 1}, "ridge"),
    ],
)
def test_refused_where_it_is_not_valid(linear, constraint, options, message):
    with pytest.raises(d.DistregError, match=message):
        d.GLM(*linear, constraints=constraint).fit(**options).test_constraints()


def test_refused_where_the_free_model_is_not_identified(linear):
    y, design = linear
    results = d.GLM(y, design[:, [0, 1, 1]], constraints=["x1 >= 5", "x2 >= 5"]).fit()
    with pytest.raises(d.DistregError, match="not identified"):
        results.test_constraints()
    with pytest.raises(d.DistregError, match="no residuals"):
        d.GLM(y[:4], design[:4], constraints="x1 >= 5").fit().test_constraints()
