"""Sparse and GroupSparse against published answers, enumeration and abess."""

import runpy
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from problems import reference_fit, simulate
from scipy import sparse

import distreg as d
from distreg import links

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "best_subsets.py"))
# bestglm on the training rows, and regsubsets in the ISLR lab.
PROSTATE = [44.52858, 37.09185, 34.90775, 32.81499, 32.06945, 30.53978, 29.43730, 29.42638]
HITTERS = [
    *(0.3214501, 0.4252237, 0.4514294, 0.4754067, 0.4908036, 0.5087146, 0.5141227, 0.5285569),
    *(0.5346124, 0.5404950, 0.5426153, 0.5436302, 0.5444570, 0.5452164, 0.5454692, 0.5457656),
    *(0.5459518, 0.5460945, 0.5461159),
]


def data(family="gaussian", seed=0, n_rows=80, n_slopes=6):
    return simulate(family, np.random.default_rng(seed), n_rows, n_slopes)


def test_prostate(data_dir):
    frame = pd.read_csv(data_dir / "prostate.csv").query("train").drop(columns="train")
    found = [d.glm("lpsa ~ .", frame, None, d.Sparse(k)).fit().deviance for k in range(1, 9)]
    assert_allclose(found, PROSTATE, atol=6e-6)


def test_hitters(data_dir):
    frame = pd.read_csv(data_dir / "hitters.csv")
    fits = [d.glm("Salary ~ .", frame, None, d.Sparse(k)).fit() for k in range(1, 20)]
    assert_allclose([1 - fit.deviance / fit.null_deviance for fit in fits], HITTERS, atol=6e-8)


@pytest.mark.parametrize("family", STUDY["FAMILIES"])
def test_small_problems_equal_enumeration(family):
    assert [STUDY["small_gap"](family, seed, 11) for seed in range(6)] == [0] * 6


@pytest.mark.parametrize("family", STUDY["FAMILIES"])
def test_no_worse_than_abess(family):
    pytest.importorskip("abess")
    assert max(STUDY["wide_gap"](family, 400, 0.8, seed) for seed in range(2)) <= 0


def test_no_worse_than_abess_on_riboflavin(data_dir):
    pytest.importorskip("abess")
    with np.load(data_dir / "riboflavin.npz") as found:
        problem = "Gaussian", found["X"].astype(float), found["y"].ravel().astype(float)
    assert max(STUDY["gap"](STUDY["by_abess"], *problem, k) for k in (2, 5, 10)) <= 0


@pytest.mark.parametrize("v", [np.inf, 100.0])
def test_the_largest_entry_may_have_the_wrong_sign(v):
    fit = d.GLM([-5.0, 3, 1], np.eye(3), None, [d.Sparse(1), d.NonNegative()]).fit(v)
    assert_allclose(fit.projected_params, [0, 3, 0], atol=1e-12)
    assert fit.support == ["x2"]


def test_projection_onto_two_sets_is_the_nearest_point():
    fit = d.GLM([-5.0, 3, 1], np.eye(3), None, [d.Sparse(1), d.NonNegative()]).fit(0)
    assert_allclose(fit.projected_params, [0, 3, 0], atol=1e-12)


@pytest.mark.parametrize(
    "family",
    [
        d.Gamma(),
        d.Gamma(links.Identity()),
        d.InverseGaussian(),
        d.Gaussian(links.Log()),
        d.Poisson(links.Sqrt()),
        d.Tweedie(var_power=1.5),
        d.NegativeBinomial(alpha=0.5),
        d.Binomial(links.Cauchy()),
    ],
    ids=lambda family: f"{type(family).__name__}-{type(family.link).__name__}",
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_other_families_with_weights_and_an_offset(family):
    rng = np.random.default_rng(3)
    design = np.column_stack([np.ones(90), rng.uniform(size=(90, 5))])
    y = rng.gamma(9, (2 + design[:, 1:4] @ [1, 0.7, 0.5]) / 9)
    y = (y > 3) * 1.0 if isinstance(family, d.Binomial) else y
    options = {"offset": rng.uniform(0, 0.02, 90), "freq_weights": rng.integers(1, 4, 90)}
    fits = [
        sm.GLM(y, design[:, [0, *pair]], family, **options).fit(tol=1e-12)
        for pair in combinations(range(1, 6), 2)
    ]
    ours = d.GLM(y, design, family, d.Sparse(2), **options).fit()
    assert_allclose(ours.deviance, min(fit.deviance for fit in fits), rtol=1e-8)
    assert ours.df_model == 2


def zero(x):
    return [x == 0]


SLOPES = np.arange(1, 6)
OTHERS = {
    "alone": ([], []),
    "non-negative": ([d.NonNegative()], [(SLOPES, lambda x: [x >= 0])]),
    "box": ([d.Box(-0.1, 0.2)], [(SLOPES, lambda x: [x >= -0.1, x <= 0.2])]),
    "simplex": ([d.Simplex()], [(SLOPES, lambda x: [x >= 0, sum(x) == 1])]),
    "ball": ([d.Ball(0.3)], [(SLOPES, lambda x: [sum(x**2) <= 0.09])]),
    "string": (["x1 + x2 + x5 = -1"], [([1, 2, 5], lambda x: [sum(x) == -1])]),
    "forced": (["x3 >= 0.7"], [([3], lambda x: [x >= 0.7])]),
}


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize(("family", "v"), [("gaussian", np.inf), ("poisson", 0.5)])
def test_with_convex_sets_and_a_ridge(other, family, v):
    (design, y), (constraints, sets) = data(family, n_slopes=5), OTHERS[other]
    weights = [v] + [np.inf] * len(sets)
    references = [
        reference_fit(family, design, y, [(list(rest), zero), *sets], weights, ridge=0.01)
        for rest in combinations(SLOPES, 3)
    ]
    kind = d.Poisson() if family == "poisson" else None
    fit = d.GLM(y, design, kind, [d.Sparse(2), *constraints]).fit(weights, ridge=0.01)
    assert_allclose(fit.objective, min(each[1] for each in references if each), atol=1e-7)
    assert fit.converged
    assert len(fit.support) <= 2


def test_beside_a_divergence_on_kept_columns():
    (design, y), prior = data(), d.Box(0.5, 1, on=[1], divergence="kl")
    fits = [
        d.GLM(y, design[:, [0, 1, *pair]], None, prior).fit(2.0)
        for pair in combinations(range(2, 7), 2)
    ]
    fit = d.GLM(y, design, None, [d.Sparse(2, on=range(2, 7)), prior]).fit([np.inf, 2.0])
    assert_allclose(fit.objective, min(each.objective for each in fits))


def least_squares(design, y, columns):
    return sm.OLS(y, design[:, [0, *columns]]).fit().ssr


@pytest.mark.parametrize("seed", range(4))
def test_several_budgets_at_once(seed):
    (design, y), groups = data(seed=seed, n_slopes=9), np.array([0, 0, 1, 1, 1, 2, 3, 3, 4])
    unions = [1 + np.flatnonzero(np.isin(groups, pair)) for pair in combinations(range(5), 2)]
    halves = product(combinations(range(1, 5), 1), combinations(range(5, 9), 2))
    for constraints, supports in (
        ([d.GroupSparse(2, groups=groups)], unions),
        (
            [d.GroupSparse(2, groups=groups), d.Sparse(2)],
            [pair for union in unions for pair in combinations(union, 2)],
        ),
        (
            [d.Sparse(1, on=range(1, 5)), d.Sparse(2, on=range(5, 9))],
            [(*first, *second, 9) for first, second in halves],
        ),
    ):
        best = min(least_squares(design, y, support) for support in supports)
        assert_allclose(d.GLM(y, design, None, constraints).fit().deviance, best)


def test_a_term_enters_whole_and_groups_have_several_spellings():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(90, 2)), columns=["a", "b"]).assign(g=list("pqr") * 30)
    frame["y"] = (frame["g"] == "q") * 3 + frame["a"] + rng.normal(size=90)
    labels = {"b": 1, "g[T.q]": 2, "g[T.r]": 2, "a": 3}
    for groups in (None, [1, 2, 3, 3], [["g"], ["a"], ["b"]], labels, pd.Series(labels)):
        fit = d.glm("y ~ a + b + g", frame, None, d.GroupSparse(1, groups=groups)).fit()
        assert fit.support == ["g[T.q]", "g[T.r]"]


def test_multinomial_selects_a_predictor_across_classes():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(150), rng.normal(size=(150, 4))])
    y = np.argmax(design @ rng.normal(size=(5, 3)) + rng.gumbel(size=(150, 3)), axis=1)
    fits = [
        sm.MNLogit(y, design[:, [0, *pair]]).fit(disp=0) for pair in combinations(SLOPES[:4], 2)
    ]
    grouped = d.GLM(y, design, d.Multinomial(), d.GroupSparse(2)).fit()
    assert_allclose(grouped.llf, max(fit.llf for fit in fits))
    single = d.GLM(y, design, d.Multinomial(), d.Sparse(4)).fit()
    assert len(single.support) == 4
    assert single.llf >= grouped.llf - 1e-8


@pytest.mark.parametrize("n_slopes", [12, 400])
def test_order_units_storage_and_zero_weights_do_not_matter(n_slopes):
    rng = np.random.default_rng(1)
    columns, y = STUDY["simulate"]("logistic", 100, n_slopes, 6, 0.8, rng)
    design = STUDY["with_intercept"](columns)

    def fit(y, design, **options):
        return d.GLM(y, design, d.Binomial(), d.Sparse(4), **options).fit().params.to_numpy()

    expected, rows, order = fit(y, design), rng.permutation(100), rng.permutation(n_slopes + 1)
    units = 10.0 ** rng.uniform(-6, 6, n_slopes + 1)
    assert_allclose(fit(y[rows], (design * units)[rows][:, order]) * units[order], expected[order])
    assert_allclose(fit(y, sparse.csc_array(design)), expected)
    padded = np.vstack([design, 1e3 * rng.normal(size=(5, n_slopes + 1))])
    assert_allclose(fit(np.r_[y, [1] * 5], padded, var_weights=np.arange(105) < 100), expected)


@pytest.mark.parametrize("n_slopes", [6, 300])
def test_a_huge_mean_does_not_hide_a_column(n_slopes):
    design, y = data(n_slopes=n_slopes)
    y = y + 3 * design[:, 5]
    expected = d.GLM(y, design, None, d.Sparse(1)).fit()
    design[:, 5] += 1e6
    assert d.GLM(y, design, None, d.Sparse(1)).fit().support == expected.support == ["x5"]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_useless_columns_take_no_place(family):
    (design, y), kind = data(family), d.Poisson() if family == "poisson" else None
    padded = np.column_stack([design, 0 * y, 0 * y + 7, design[:, 1:], -2 * design[:, 1:]])
    for k in (3, 6):
        fit = d.GLM(y, padded, kind, d.Sparse(k)).fit()
        assert_allclose(fit.deviance, d.GLM(y, design, kind, d.Sparse(k)).fit().deviance)
        assert len(fit.support) == k
        assert np.isfinite(fit.bse[fit.support]).all()
    with pytest.warns(d.DistregWarning, match="k=7 is above the rank of the design: at most 6"):
        assert len(d.GLM(y, padded, kind, d.Sparse(7)).fit().support) == 6


def test_k_above_the_rows_or_the_groups_warns():
    design, y = data(n_rows=10, n_slopes=30)
    with pytest.warns(d.DistregWarning, match="at most 9 of"):
        assert d.GLM(y, design, None, d.Sparse(12)).fit().deviance < 1e-15
    design, y = data()
    with pytest.warns(d.DistregWarning, match="number of groups, 2"):
        d.GLM(y, design, None, d.GroupSparse(3, groups=[0, 0, 0, 1, 1, 1])).fit()


def test_k_of_zero():
    design, y = data()
    assert_allclose(d.GLM(y, design, None, d.Sparse(0)).fit().params, [y.mean()] + [0] * 6)
    assert not d.GLM(y, design[:, 1:], None, d.Sparse(0)).fit().params.any()


def test_huge_counts():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(200), rng.normal(size=(200, 300))])
    y = rng.poisson(np.exp(22 + design[:, [3, 50, 200]] @ [3.0, -2.0, 1.0]))
    fit = d.GLM(y, design, d.Poisson(), d.Sparse(3)).fit()
    assert fit.converged
    assert_allclose(fit.params[["x3", "x50", "x200"]], [3, -2, 1], atol=1e-5)


def test_separation_ends_with_advice():
    design, _ = data(n_slopes=200)
    model = d.GLM(design[:, 1] > design[:, 2], design, d.Binomial(), d.Sparse(3))
    with pytest.warns(Warning) as caught:
        assert not model.fit().converged
    assert any("ridge=" in str(each.message) for each in caught)
    assert {"x1", "x2"} <= set(model.fit(ridge=0.01).support)


@pytest.mark.parametrize(
    "others", [["x1 >= 1", "x2 <= -1"], ["x1 + x2 = 1", "x3 + x4 = 1"], ["x1 >= 1", "x1 <= 0"]]
)
def test_constraints_that_need_more_columns(others):
    design, y = data()
    with pytest.raises(d.InfeasibleError, match="cannot all hold"):
        d.GLM(y, design, None, [d.Sparse(1), *others]).fit()


def test_the_one_feasible_support_is_found():
    design, y = data()
    others = ["5*x1 + x2 = 1", "5*x3 + x2 = 1"]
    assert d.GLM(y, design, None, [d.Sparse(1), *others]).fit().support == ["x2"]


def test_errors_and_summary_are_those_of_the_chosen_columns():
    design, y = data(n_slopes=3000)
    fit = d.GLM(y, design, None, d.Sparse(3)).fit()
    chosen = np.flatnonzero(fit.params)
    assert_allclose(fit.bse.iloc[chosen], sm.OLS(y, design[:, chosen]).fit().bse)
    assert np.all(np.diff(fit.objective_history) <= 0)
    text = " ".join(str(fit.summary()).split())
    for words in ("2,997 that are zero", "may be local", "ignore the selection"):
        assert words in text


def test_maxiter_stops_the_search_with_a_warning():
    columns, y = STUDY["simulate"]("Poisson", 100, 400, 10, 0.8, np.random.default_rng(0))
    model = d.GLM(y, STUDY["with_intercept"](columns), d.Poisson(), d.Sparse(8))
    with pytest.warns(sm.tools.sm_exceptions.ConvergenceWarning, match="raise maxiter"):
        assert not model.fit(maxiter=1).converged


@pytest.mark.parametrize("bad", [-1, 2.5, "3", True, None, np.nan])
@pytest.mark.parametrize("kind", [d.Sparse, d.GroupSparse, d.Rank])
def test_sizes_must_be_whole_numbers(kind, bad):
    with pytest.raises(d.DistregError, match="whole number"):
        kind(bad)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([0, 1], "2 label"),
        ([0, 0, 1, 1, 2, None], "missing label"),
        ([["x1", "x2"], ["x3"]], "in no group"),
        ([[1, 2, 3], [3, 4, 5, 6]], "more than one group"),
        ([[0, 1, 2, 3], [4, 5, 6]], "not in on="),
        ("abcdef", "must be a list"),
    ],
)
def test_bad_groups(groups, message):
    design, y = data()
    with pytest.raises(d.DistregError, match=message):
        d.GLM(y, design, None, d.GroupSparse(1, groups=groups))
