"""Tests of shapes, test_constraints, goric and influence, beside smooths and an estimated alpha."""

import runpy
from pathlib import Path

import mixtures
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import distreg as d

EXAMPLES = Path(__file__).parents[2] / "examples"
RISING, CLUSTERED = d.Isotonic("x"), {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


def sample(curve, n_rows=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(size=(n_rows, 3)), columns=["x", "z", "w"])
    data["g"], data["site"] = rng.choice(["a", "b"], n_rows), np.arange(n_rows) % 60
    data["dose"] = rng.integers(4, size=n_rows)
    eta = curve(data)
    counts = rng.poisson(rng.gamma(3, np.exp(eta) / 3))
    return data.assign(y=rng.normal(eta), counts=counts)


DATA = sample(lambda f: 2 * f.x**2 + np.sin(6 * f.z) + 0.2 * f.dose - 0.3 * f.w)


def penalty_of(formula, data):
    """Recover the diagonal of S from the normal equations of a Gaussian fit at fixed weights."""
    results = d.glm(formula, data).fit()
    design, params = results.model.exog, results.params.to_numpy()
    penalty = design.T @ (data.y - design @ params) / params
    return design, np.where(np.abs(penalty) > 1e-6, penalty, 0.0)


@pytest.mark.filterwarnings("ignore::distreg.DistregWarning")
@pytest.mark.parametrize("seed", range(12))
def test_random_models_are_not_refused(seed):
    testable = mixtures.Row(
        None, "", "model smooth", "search soft round bounded classes large slack separated"
    )
    cases = (mixtures.draw(each)[0] for each in range(1000 * seed, 1000 * seed + 1000))
    results = next(case for case in cases if testable.suits(case.tags)).fit()
    assert np.isfinite(results.test_constraints(n_draws=200).pvalue).all()
    assert np.isfinite(d.goric({"H": results}, n_draws=200).weight).all()
    assert np.isfinite(results.get_influence(observed=False).cooks_distance[0]).all()


def test_with_one_bend_linearity_is_the_t_test_of_a_square():
    data = sample(lambda f: f.x + 0.5 * f.x**2)
    expected = smf.ols("y ~ x + I(x**2)", data).fit()
    assert expected.params.iloc[2] > 0
    for shape, share in (None, 1), (RISING, 1), (d.Convex("x"), 0.5):
        found = d.glm("y ~ s(x, df=3)", data, None, shape).fit(scale=expected.scale).smooths
        z = expected.tvalues.iloc[2]
        assert found.pvalue_linear.item() == pytest.approx(share * 2 * stats.norm.sf(z), abs=0.01)
    found = d.glm("y ~ s(x, df=3)", data, None, d.Concave("x")).fit(scale=expected.scale).smooths
    assert found.pvalue_shape.item() == pytest.approx(stats.norm.sf(z), abs=0.01)


def test_neither_a_line_nor_the_weight_moves_the_tests():
    def pvalues(term, slope):
        data = DATA.assign(y=DATA.y - 2 * DATA.x**2 + slope * DATA.x)
        found = d.glm(f"y ~ {term}", data, None, d.Convex("x")).fit(scale=1.5).smooths
        return found[["pvalue_linear", "pvalue_shape"]].to_numpy()

    for term, slope in ("s(x)", 50), ("s(x, weight=1e6)", -3), ("s(x, weight=0.01)", 0):
        assert_allclose(pvalues(term, slope), pvalues("s(x)", 0), atol=0.01)


def test_a_dip_is_found_however_heavy_the_smoothing():
    data = sample(lambda f: 3 * f.x - 2.5 * np.exp(-(((f.x - 0.5) / 0.07) ** 2)), 600)
    model = d.glm("y ~ s(x, weight=1e8)", data, None, RISING)
    for results in (model.fit(), model.fit(cov_type="HC1"), model.fit(**CLUSTERED)):
        found = results.smooths.iloc[0]
        assert found.edf < 1.01 and results.deviance == pytest.approx(model.fit(v=0).deviance)
        assert found.pvalue_shape < 0.01
        table = results.test_constraints()
        assert_allclose(table.pvalue, [found.pvalue, found.pvalue_shape])
        assert table.attrs["distribution"] == "max-t"


def test_a_true_shape_is_not_rejected_for_being_steep_or_sharp():
    for curve in (lambda f: 30 * np.maximum(f.x - 0.5, 0), lambda f: 8 * (f.x > 0.4)):
        found = d.glm("y ~ s(x)", sample(curve), None, RISING).fit().smooths.iloc[0]
        assert found.pvalue_shape > 0.05 and found.pvalue_linear < 1e-6


def test_each_group_is_a_part_and_the_false_one_is_named():
    data = sample(lambda f: np.where(f.g == "a", 2, -2) * f.x + f.w)
    results = d.glm("y ~ g + s(x, by=g) + w", data, None, [RISING, "w >= 0"]).fit()
    table = results.test_constraints()
    parts = table.attrs["parts"]["violation"]
    assert list(parts) == [*results.smooths.index, "linear constraints"]
    assert [each < 0.001 for each in parts.values()] == [False, True, False]
    assert table.pvalue["violation"] == pytest.approx(3 * min(parts.values()))
    assert table.attrs["distribution"] == "Bonferroni"
    pd.testing.assert_frame_equal(results.model.fit(v=1).test_constraints(), table, atol=1e-3)


def test_a_shape_through_two_terms_is_tested_whole():
    for slope, contradicted in (-6, True), (2, False):
        data = sample(lambda f, slope=slope: (2 + slope * f.z) * f.x)
        for terms in ("z + s(x, df=8) + z:s(x, df=8)", "te(x, z)", "z + s(x) + x:z"):
            pvalues = d.glm(f"y ~ {terms}", data, None, RISING).fit().smooths.pvalue_shape
            assert pvalues.nunique() == 1 and (pvalues.iloc[0] < 0.01) == contradicted


def test_where_the_tests_do_not_apply_they_are_nan(tmp_path):
    formula = "y ~ s(x) + s(z, cyclic=1) + s(w, df=6)"
    results = d.glm(formula, DATA, None, [RISING, d.Unimodal("w")]).fit()
    missing = results.smooths[["pvalue_linear", "pvalue_shape"]].isna().to_numpy()
    assert missing.tolist() == [[False, False], [True, True], [False, True]]
    results.save(tmp_path / "model")
    pd.testing.assert_frame_equal(d.load(tmp_path / "model").smooths, results.smooths)
    for fitted, last in (results, "p shape"), (d.glm("y ~ s(x)", DATA).fit(), "p linear"):
        lines = str(fitted.summary()).splitlines()
        assert next(line for line in lines if line.startswith("Smooth ")).endswith(last)


def test_a_sign_beside_a_smooth_is_the_t_test_of_the_mixed_model():
    formula = "y ~ s(z, weight=20) + x + w"
    design, penalty = penalty_of(formula, DATA)
    free = d.glm(formula, DATA).fit()
    at = list(free.params.index).index("w")
    variance = free.scale * np.linalg.inv(design.T @ design + np.diag(penalty))[at, at]
    expected = stats.t.sf(-free.params["w"] / np.sqrt(variance), free.df_resid)
    for sign, pvalues in (">=", [1, expected]), ("<=", [expected, 1]):
        table = d.glm(formula, DATA, None, f"w {sign} 0").fit().test_constraints()
        assert_allclose(table.pvalue, pvalues, rtol=1e-5)


def test_a_constraint_on_a_smooths_coefficients_is_not_hidden_by_its_weight():
    free = d.glm("y ~ s(z, df=6, weight=0)", DATA).fit()
    expected, bound = free.f_test(np.eye(6)[2:]).pvalue, d.Box(0, 0, on=[2, 3, 4, 5])
    table = d.glm("y ~ s(z, df=6, weight=1e7)", DATA, None, bound).fit().test_constraints()
    assert expected < 1e-3
    assert np.log(table.pvalue["violation"]) == pytest.approx(np.log(expected), rel=0.1)


@pytest.mark.parametrize("terms", ["x + w", "s(z, weight=20) + w"])
def test_absorbed_factors_are_as_their_dummies(terms):
    for absorbed, dummies in ("site", "C(site)"), ("site + dose", "C(site) + C(dose)"):
        found, expected = (
            d.glm(f"y ~ {terms} {rest}", DATA, None, "w >= 0.5").fit()
            for rest in (f"| {absorbed}", f"+ {dummies}")
        )
        assert_allclose(found.test_constraints(), expected.test_constraints(), rtol=1e-5)
        assert_allclose(d.goric({"H": found}), d.goric({"H": expected}), rtol=1e-5)
        ours, theirs = (each.get_influence().summary_frame() for each in (found, expected))
        assert_allclose(ours, theirs[ours.columns], rtol=1e-4, atol=1e-7)


def test_goric_with_an_estimated_alpha_against_statsmodels():
    def fit(constraint):
        family = d.NegativeBinomial(alpha="estimate")
        return d.glm("counts ~ x + dose", DATA, family, constraint).fit()

    full, without = (
        smf.negativebinomial(f"counts ~ x{rest}", DATA).fit(disp=0, gtol=1e-9, maxiter=200).llf
        for rest in (" + dose", "")
    )
    table = d.goric({"up": fit("dose >= 0"), "down": fit("dose <= 0"), "none": fit("dose = 0")})
    assert_allclose(table.llf, [full, without, without, full], atol=1e-4)
    assert_allclose(table.penalty, [3.5, 3.5, 3, 4])
    complement = d.goric({"up": fit("dose >= 0")}, "complement").loc["complement"]
    assert_allclose(complement[["llf", "penalty"]], [without, 3.5], atol=0.01)
    with pytest.raises(d.DistregError, match="same data, family"):
        d.goric({"up": fit(None), "b": d.glm("counts ~ x + dose", DATA, d.Poisson()).fit()})


def test_the_penalty_of_a_shape_is_the_mean_edf_of_its_fits_to_noise():
    formula, rng = "y ~ s(x, df=8, weight=1)", np.random.default_rng(0)
    results = d.glm(formula, DATA, None, RISING).fit(scale=1.0)
    table = d.goric({"rising": results})
    assert table.llf["rising"] == pytest.approx(results.llf)
    assert table.goric["unconstrained"] == pytest.approx(results.model.fit(v=0, scale=1.0).aic)
    noise = [DATA.assign(y=rng.normal(size=300)) for _ in range(150)]
    edfs = [1 + d.glm(formula, each, None, RISING).fit().df_model for each in noise]
    assert table.penalty["rising"] == pytest.approx(np.mean(edfs), abs=3 * stats.sem(edfs))


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}, CLUSTERED])
def test_goric_picks_the_true_hypothesis(options):
    hypotheses = {
        "true": [RISING, d.Isotonic("dose")],
        "falling curve": [d.Isotonic("x", increasing=False), d.Isotonic("dose")],
        "falling doses": [RISING, d.Isotonic("dose", increasing=False)],
        "rising wave": [RISING, d.Isotonic("dose"), d.Isotonic("z")],
    }
    formula, family = "counts ~ s(x) + s(z) + C(dose)", d.NegativeBinomial(alpha="estimate")
    fits = {k: d.glm(formula, DATA, family, v).fit(**options) for k, v in hypotheses.items()}
    assert d.goric(fits, n_draws=1000).weight["true"] > 0.7
    assert d.goric({"true": fits["true"]}, "complement", n_draws=1000).weight["true"] > 0.7


def test_under_a_robust_covariance_it_is_the_gorica():
    z = smf.ols("y ~ x + w", DATA).fit(cov_type="HC1").tvalues["w"]
    fits = {s: d.glm("y ~ x + w", DATA, None, f"w {s} 0").fit(cov_type="HC1") for s in ("<=", ">=")}
    table = d.goric(fits)
    assert z < 0 and table.attrs["criterion"] == "GORICA"
    assert_allclose(table[["llf", "penalty"]].T, [[0, -(z**2) / 2, 0], [2.5, 2.5, 3]], atol=1e-9)
    assert_allclose(d.goric({"<=": fits["<="]}, "complement").goric, table.goric[:2])
    with pytest.raises(d.DistregError, match="same cov_type"):
        d.goric(fits | {"plain": fits["<="].model.fit()})


def test_influence_is_the_change_when_a_row_is_left_out():
    formula = "y ~ s(x, weight=30) + s(z, weight=3) + w"
    design, penalty = penalty_of(formula, DATA)
    results = d.glm(formula, DATA).fit()
    found = results.get_influence()
    assert found.hat_matrix_diag.sum() == pytest.approx(results.df_model + 1)
    for row in range(5):
        rest, y = np.delete(design, row, 0), np.delete(DATA.y, row)
        without = np.linalg.solve(rest.T @ rest + np.diag(penalty), rest.T @ y)
        assert_allclose(found.params_one[row], without, atol=1e-7)
        change = results.params.to_numpy() - without
        assert found.d_linpred[row] == pytest.approx(design[row] @ change, rel=1e-5)
        size = np.sum((design @ change) ** 2) + penalty @ change**2
        cook = size / results.scale / (results.df_model + 1)
        assert found.cooks_distance[0][row] == pytest.approx(cook, rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"v": 0.5}, {"ridge": 0.01}])
def test_leverage_under_a_shape_is_the_response_to_a_rows_own_count(options):
    def fit(data):
        model = d.glm("counts ~ s(z, weight=5) + x", data, d.Poisson(), d.Isotonic("z", False))
        return model.fit(tol=1e-10, **options)

    results = fit(DATA)
    assert results.deviance > 1 + results.model.fit(**options | {"v": 0}).deviance
    leverages = results.get_influence().hat_matrix_diag
    for row in range(3):
        moved = fit(DATA.assign(counts=DATA.counts + 1e-4 * (DATA.index == row)))
        assert (moved.mu - results.mu)[row] / 1e-4 == pytest.approx(leverages[row], rel=2e-3)


def test_collinear_columns_spoil_only_their_own_influence():
    with pytest.warns(d.IdentificationWarning):
        results = d.glm("y ~ x + I(2 * x) + w", DATA, None, "w <= 0").fit()
    plain = d.glm("y ~ x + w", DATA, None, "w <= 0").fit()
    found, expected = (each.get_influence().summary_frame() for each in (results, plain))
    assert found.dfb_x.isna().all()
    assert_allclose(found.iloc[:, -5:], expected.iloc[:, -5:], rtol=1e-6)
    assert_allclose(d.goric({"H": results}), d.goric({"H": plain}))


def test_a_shape_is_identified_where_its_terms_are_not():
    with pytest.warns(d.IdentificationWarning):
        results = d.glm("y ~ x + s(x, weight=5)", DATA, None, RISING).fit()
    plain = d.glm("y ~ s(x, weight=5)", DATA, None, RISING).fit()
    assert_allclose(d.goric({"H": results}), d.goric({"H": plain}), atol=0.05)
    assert (results.test_constraints().pvalue < 0.05).tolist() == [True, False]


def test_influence_keeps_rows_whose_labels_repeat():
    found, expected = (
        d.glm("y ~ s(x)", each).fit().get_influence().summary_frame()
        for each in (DATA.set_index("g"), DATA)
    )
    assert_allclose(found, expected)


def test_pvalues_are_uniform_under_the_least_favourable_nulls():
    script = runpy.run_path(str(EXAMPLES / "shape_test_simulation.py"))
    for _, pvalues in script["alone"]("Poisson", 40, seed=1).items():
        assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_a_row_with_a_level_to_itself_has_no_influence_to_measure():
    data = sample(lambda f: f.x, 60).assign(g=["alone", *["a"] * 30, *["b"] * 29])
    found = d.glm("y ~ x + g", data).fit().get_influence()
    expected = smf.glm("y ~ x + g", data).fit().get_influence()
    table = found.summary_frame()
    assert table.hat_diag[0] == pytest.approx(1)
    assert table.iloc[0].drop("hat_diag").isna().all()
    with np.errstate(all="ignore"):
        assert_allclose(
            np.array(found.cooks_distance)[:, 1:], np.array(expected.cooks_distance)[:, 1:]
        )


@pytest.mark.filterwarnings("ignore::distreg.DistregWarning")
def test_influence_at_a_mean_of_zero_is_refused_without_numpys_warning():
    data = {"g": list("aaabbbccc"), "y": [1, 3, 2, 0, 0, 0, 4, 2, 3]}
    with pytest.raises(d.DistregError, match="no leverage"):
        d.glm("y ~ g", data, d.Poisson(d.links.Identity())).fit().get_influence()
