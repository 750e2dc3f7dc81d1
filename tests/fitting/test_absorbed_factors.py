"""Factors after a formula's bar, against the same model with a dummy for each level."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, special

import distreg
from distreg import DistregError, IdentificationWarning, glm

POISSON = sm.families.Poisson()
DUMMIES = "C(firm) + C(year)"


def panel(n_firms=25, n_years=6, size=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"firm": rng.permutation(size) % n_firms})
    data["year"], data["dose"] = rng.integers(n_years, size=size), rng.integers(4, size=size)
    effects = rng.normal(0, 0.3, n_firms)[data.firm] + data.year / 10
    data["x"], data["z"] = rng.normal(effects), rng.normal(size=size)
    data["w"], data["n"] = rng.uniform(0.5, 2, size), rng.integers(1, 4, size)
    data["region"], data["size"] = data.firm // 3, np.sqrt(data.firm)
    eta = effects + 0.3 * data.x - 0.2 * data.z
    data["y"] = rng.poisson(np.exp(1 + eta) * rng.gamma(5, 0.2, size))
    data["wage"], data["cost"] = rng.normal(eta), rng.gamma(3, np.exp(eta) / 3)
    data["sold"] = rng.binomial(1, special.expit(eta))
    return data.assign(market=rng.integers(20, size=size))


DATA = panel()
SLOPES = ["x", "z"]
FAMILIES = {
    "gaussian": ("wage", sm.families.Gaussian()),
    "poisson": ("y", POISSON),
    "logit": ("sold", sm.families.Binomial()),
    "probit": ("sold", sm.families.Binomial(sm.families.links.Probit())),
    "gamma": ("cost", sm.families.Gamma(sm.families.links.Log())),
    "negative binomial": ("y", sm.families.NegativeBinomial(alpha=0.3)),
}


def pair(left, family=POISSON, constraints=None, data=DATA, **options):
    """Give a model with the factors absorbed, and with their dummies."""
    formulas = f"{left} | firm + year", f"{left} + {DUMMIES}"
    return [glm(each, data, family, constraints, **options) for each in formulas]


def assert_same(found, expected, rtol=1e-6):
    names = found.params.index
    assert_allclose(found.params, expected.params[names], rtol=rtol, atol=rtol / 10)
    assert_allclose(found.bse, expected.bse[names], rtol=10 * rtol)
    assert_allclose(found.fittedvalues, expected.fittedvalues, rtol=10 * rtol, atol=rtol)
    for name in ("nobs", "df_resid", "df_model", "deviance", "scale", "llf", "aic"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=rtol), name


@pytest.mark.parametrize("name", FAMILIES)
def test_families_agree_with_statsmodels(name):
    response, family = FAMILIES[name]
    found = glm(f"{response} ~ x + z | firm + year", DATA, family).fit()
    expected = smf.glm(f"{response} ~ x + z + {DUMMIES}", DATA, family=family).fit(tol=1e-13)
    assert list(found.params.index) == SLOPES
    assert_same(found, expected)
    assert found.null_deviance == pytest.approx(expected.null_deviance)
    new = DATA.assign(firm=DATA.firm.to_numpy()[::-1], x=1.0)
    assert_allclose(found.predict(new), expected.predict(new), rtol=1e-5, atol=1e-6)
    firms, years = (np.r_[0, expected.params.filter(like=each)] for each in ("firm", "year"))
    assert_allclose(found.fixed_effects["firm"], firms + expected.params["Intercept"], atol=1e-5)
    assert_allclose(found.fixed_effects["year"], years, atol=1e-5)


@pytest.mark.parametrize(
    "role, column",
    [("freq_weights", "n"), ("var_weights", "w"), ("offset", "w"), ("exposure", "w")],
)
def test_weights_and_offsets(role, column):
    found, expected = (each.fit() for each in pair("y ~ x + z", **{role: column}))
    assert_same(found, expected)
    assert_allclose(found.predict(DATA), expected.predict(DATA), rtol=1e-6)


def test_rows_of_no_weight_or_with_a_gap():
    data = DATA.assign(w=DATA.w * (DATA.index % 7 > 0), firm=DATA.firm.mask(DATA.index % 11 == 0))
    found, expected = (each.fit() for each in pair("y ~ x", data=data, var_weights="w"))
    assert_same(found, expected)
    assert_allclose(found.predict(data), expected.predict(data), rtol=1e-6)


def test_combinations_count_their_rank_and_get_no_warning():
    found = glm("y ~ x + z | region^year + firm + dose ^ year", DATA, POISSON).fit()
    dummies = (DATA.groupby(by).ngroup() for by in ("firm", ["region", "year"], ["dose", "year"]))
    design = pd.concat([DATA[SLOPES], *(pd.get_dummies(each) for each in dummies)], axis=1)
    kept = found.fittedvalues.index
    design = design.loc[kept].to_numpy(float)
    design = np.c_[design[:, :2], linalg.orth(design[:, 2:])]
    expected = sm.GLM(DATA.y[kept], design, POISSON).fit()
    assert_allclose(found.params, expected.params[:2], rtol=1e-6)
    assert_allclose(found.bse, expected.bse[:2], rtol=1e-5)
    assert found.df_resid == len(kept) - design.shape[1]
    effects, row = found.fixed_effects, DATA.loc[kept[0]]
    assert list(effects) == ["region^year", "firm", "dose^year"]
    total = effects["firm"][row.firm] + effects["region^year"][row.region, row.year]
    total += effects["dose^year"][row.dose, row.year] + found.params @ row[SLOPES]
    assert np.exp(total) == pytest.approx(expected.fittedvalues.iloc[0])


def test_no_predictor():
    found = glm("y ~ 1 | firm", DATA, POISSON).fit(cov_type="HC1")
    assert found.params.empty and found.bse.empty and found.df_model == 24
    assert_allclose(np.exp(found.fixed_effects["firm"]), DATA.groupby("firm").y.mean())
    assert_allclose(found.predict(DATA), DATA.groupby("firm").y.transform("mean"))
    assert "Absorbed factor" in str(found.summary())
    with pytest.raises(DistregError, match="no coefficient to draw"):
        found.plot()


@pytest.mark.parametrize("n_periods", [30, 1500])
def test_age_period_and_cohort_are_counted_or_noted(n_periods):
    period, age = np.indices((n_periods, 8)).reshape(2, -1)
    data = pd.DataFrame({"age": age, "period": period, "cohort": period - age, "n": 2})
    data["x"], data["wage"] = np.random.default_rng(0).normal(size=(2, len(data)))
    found = glm("wage ~ x | age + period + cohort", data, freq_weights="n").fit()
    if n_periods == 30:
        design = pd.get_dummies(data[["age", "period", "cohort"]].astype(str)).to_numpy(float)
        assert found.df_model == np.linalg.matrix_rank(design.T @ design, hermitian=True)
    assert ("Only simple overlaps" in str(found.summary())) == (n_periods == 1500)


def sandwich(fit, *ways):
    """Give the slopes' uncorrected covariance, by inclusion and exclusion for two ways."""
    scores = pd.DataFrame(fit.model.score_obs(fit.params, scale=1.0))
    moves = scores @ np.linalg.inv(fit.model.hessian(fit.params, scale=1.0))[:, -2:]
    parts = [(1, [each]) for each in ways] + [(-1, ways)] * (len(ways) - 1)
    sums = ((sign, moves.groupby([DATA[each] for each in by]).sum()) for sign, by in parts)
    return sum(sign * each.T @ each for sign, each in sums) if ways else moves.T @ moves


@pytest.mark.parametrize("name", ["gaussian", "poisson", "probit"])
@pytest.mark.parametrize(
    "ways, n_counted",
    [([], 32), (["dose"], 32), (["firm"], 8), (["region"], 8), (["firm", "market"], 8)],
)
def test_corrections_leave_out_levels_nested_in_clusters(name, ways, n_counted):
    response, family = FAMILIES[name]
    options = {"cov_type": "cluster", "cov_kwds": {"groups": ways}} if ways else {"cov_type": "HC1"}
    found = glm(f"{response} ~ x + z | firm + year", DATA, family).fit(**options)
    fit = smf.glm(f"{response} ~ {DUMMIES} + x + z", DATA, family=family).fit(tol=1e-13)
    n_clusters = min((DATA[each].nunique() for each in ways), default=600)
    correction = 599 / (600 - n_counted) * n_clusters / (n_clusters - 1)
    assert_allclose(found.cov_params(), correction * sandwich(fit, *ways), rtol=1e-5)


def with_rows_to_leave_out():
    data = DATA.copy()
    data.loc[data.firm == 3, "y"] = 0
    data.loc[[0, 1], "firm"] = [100, 101]
    return data, (data.firm != 3) & (data.firm < 100)


def test_singletons_and_separated_rows_are_left_out():
    data, kept = with_rows_to_leave_out()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}
    model, clean = (glm("y ~ x + z | firm + year", each, POISSON) for each in (data, data[kept]))
    found = model.fit(**options)
    assert_same(found, clean.fit(**options))
    for groups in (data.region.to_numpy(), data.region[kept].to_numpy()):
        assert_allclose(model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, found.bse)
    text = " ".join(str(found.summary()).split())
    assert "firm 24 3 year 6 0" in text and "2 row(s) were left out as singletons" in text
    assert f"{(data.firm == 3).sum()} row(s) were left out as separated" in text
    assert set(found.fixed_effects["firm"].index) == set(data.firm[kept])
    with pytest.warns(UserWarning, match="predicted as NaN"):
        assert found.predict(data).notna().equals(kept)


def test_a_predictor_that_separates_rows():
    data = DATA.assign(ban=1.0 * ((DATA.y == 0) & (DATA.index < 200)))
    with pytest.warns(IdentificationWarning, match="ban.* collinear"):
        found = glm("y ~ x + ban | firm", data, POISSON).fit()
    expected = smf.glm("y ~ x + C(firm)", data[data.ban == 0], family=POISSON).fit()
    assert found.nobs == expected.nobs
    assert found.bse["x"] == pytest.approx(expected.bse["x"], rel=1e-5)
    with pytest.warns(UserWarning, match="predicted as NaN"):
        assert found.predict(data).isna().equals(data.ban == 1)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_an_absorbed_predictor_is_named(name, cov_type):
    response, family = FAMILIES[name]
    with pytest.warns(IdentificationWarning, match=r"size'? is collinear .* Drop it") as caught:
        found = glm(f"{response} ~ x + size | firm + year", DATA, family).fit(cov_type=cov_type)
    expected = glm(f"{response} ~ x | firm + year", DATA, family).fit(cov_type=cov_type)
    assert len(caught) == 1 and np.isnan(found.bse["size"]) and found.df_resid == expected.df_resid
    assert found.bse["x"] == pytest.approx(expected.bse["x"])
    assert_allclose(found.predict(DATA), expected.fittedvalues, atol=1e-7)


def test_predictions_that_the_data_do_not_determine():
    data = DATA[(DATA.firm < 12) == (DATA.year < 3)]
    found = glm("wage ~ x | firm + year", data).fit()
    assert found.df_resid == len(data) - (1 + 25 + 6 - 2)
    assert_allclose(found.fixed_effects["year"][[0, 3]], 0, atol=1e-12)
    with pytest.warns(UserWarning, match="do not determine that combination"):
        assert found.predict(DATA).notna().equals((DATA.firm < 12) == (DATA.year < 3))
    with pytest.raises(DistregError, match="firm has a level that the fit never saw"):
        found.predict(DATA.assign(firm=99))


@pytest.mark.parametrize("left", ["y ~ x + s(z)", "y ~ 1"])
def test_saving_and_pickling(left, tmp_path):
    data, kept = with_rows_to_leave_out()
    found = glm(f"{left} | firm + dose^year", data.astype({"firm": str}), POISSON).fit()
    found.save(tmp_path / "first.distreg")
    distreg.load(tmp_path / "first.distreg").save(tmp_path / "second.distreg")
    for other in (distreg.load(tmp_path / "second.distreg"), pickle.loads(pickle.dumps(found))):
        assert str(other.summary()) == str(found.summary())
        assert_allclose(other.predict(data[kept].astype({"firm": str})), found.fittedvalues)
        for name, effects in found.fixed_effects.items():
            pd.testing.assert_series_equal(other.fixed_effects[name], effects)


@pytest.mark.parametrize(
    "right, constraint, options",
    [
        ("x + z", "z >= 0", {}),
        ("x + z", "x + z = 0", {"v": 2.0}),
        ("x + z", None, {"cov_type": "HC0"}),
        ("x + z", None, {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}),
        ("x + z", "x <= 0.1", {"method": "mm", "v": 1.0, "tol": 1e-10}),
        ("x + C(dose)", distreg.Isotonic("dose"), {}),
        ("x + C(dose)", distreg.Fused(1, on="dose"), {}),
        ("x + z + w + n", distreg.Sparse(2, on=["x", "z", "w", "n"]), {}),
        ("x + z", distreg.Ball(0.2, on=SLOPES), {}),
    ],
)
def test_constraints_and_options(right, constraint, options):
    models = pair(f"y ~ {right}", constraints=constraint)
    assert_same(*(each.fit_distance_penalized(**{"v": np.inf} | options) for each in models), 1e-5)


def test_a_ridge_leaves_the_levels_free():
    found = glm("wage ~ x + z | firm", DATA).fit(ridge=0.2)
    within = DATA - DATA.groupby("firm").transform("mean")
    expected = glm("wage ~ 0 + x + z", within).fit(ridge=0.2)
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize("constraint", [None, distreg.Isotonic("x")])
@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_smooths(name, constraint):
    response, family = FAMILIES[name]
    data = DATA.assign(x=np.arcsinh(3 * DATA.x))
    found, expected = (m.fit() for m in pair(f"{response} ~ s(x) + z", family, constraint, data))
    assert found.df_resid == pytest.approx(expected.df_resid, abs=0.05)
    assert found.bse["z"] == pytest.approx(expected.bse["z"], rel=1e-3)
    columns = ["estimate", "lower", "upper"]
    assert_allclose(found.effects("x")[columns], expected.effects("x")[columns], atol=0.01)


def test_an_estimated_alpha():
    family = distreg.NegativeBinomial(alpha="estimate")
    found, expected = (each.fit() for each in pair("y ~ x + z", family))
    assert_same(found, expected, 1e-4)
    assert found.family.alpha == pytest.approx(expected.family.alpha, rel=1e-4)


def test_intervals_tests_paths_and_plots():
    found, expected = (
        m.fit() for m in pair("y ~ x + C(dose)", constraints=distreg.Isotonic("dose"))
    )
    for method in ("clr", "profile"):
        limits = found.conf_int(method=method)
        assert_allclose(limits, expected.conf_int(method=method).loc[limits.index], atol=2e-3)
    assert_allclose(*(each.test_constraints().statistic for each in (found, expected)), atol=1e-5)
    assert_allclose(*(each.effects("dose").estimate for each in (found, expected)), atol=1e-7)
    path, other = (each.path(v=[0.01, 1.0]).params for each in (found, expected))
    assert_allclose(path, other[path.columns], atol=1e-6)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert found.plot().axes and found.plot("dose").axes
    pyplot.close("all")


@pytest.mark.parametrize(
    "kind, options",
    [
        ("rows", {}),
        ("parametric", {}),
        ("rows", {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}),
    ],
)
def test_bootstrap(kind, options):
    fits = (each.fit(**options) for each in pair("y ~ x + z"))
    assert_allclose(*(each.bootstrap(4, kind=kind).params[SLOPES] for each in fits), atol=1e-6)


def test_cross_validation_with_a_level_that_a_fold_lacks():
    data = DATA.assign(firm=DATA.firm.mask(DATA.index < 20, 100 + DATA.index // 2))
    folds = [(np.arange(300, 600), np.arange(300)), (np.arange(300), np.arange(300, 600))]
    models = pair("wage ~ x + z", None, "z >= 0", data)
    found, expected = (each.cross_validate(v=[0.1, 10], cv=folds).table for each in models)
    assert_allclose(found.iloc[:, :2], expected.iloc[:, :2], rtol=1e-6)


def test_what_needs_the_levels_as_coefficients_is_refused():
    model = glm("y ~ x + x:C(year) | firm + year", DATA, POISSON)
    found = model.fit()
    assert set(found.effects().variable) == {"x"}
    for call in (
        found.get_prediction,
        found.get_margeff,
        lambda: found.effects("firm"),
        lambda: found.effects("year"),
        lambda: model.predict(found.params),
        lambda: model.fit(cov_type="HC3"),
        lambda: glm("y ~ x | firm + year", DATA, POISSON, distreg.Isotonic("year")),
        lambda: glm("dose ~ x | firm + year", DATA, distreg.Multinomial()),
        lambda: glm("y ~ x | firm + year", DATA, sm.families.Poisson(sm.families.links.Sqrt())),
    ):
        with pytest.raises(DistregError, match=r"Write C\(firm\) \+ C\(year\) among the"):
            call()
    with pytest.raises(DistregError, match="No rows are left"):
        glm("y ~ x | row", DATA.assign(row=DATA.index), POISSON)


def test_a_trend_is_refused():
    with pytest.raises(DistregError, match=r"Write C\(firm\)"):
        distreg.isotonic_trend(DATA, "y", "year", POISSON, covariates="x | firm")


def test_dask_is_refused():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    with pytest.raises(DistregError, match=r"write C\(firm\)"):
        glm("y ~ x | firm", frame, POISSON)


def test_a_wild_trial_does_not_spoil_the_levels_of_later_ones():
    rng = np.random.default_rng(0)
    data = {"x": rng.integers(2, size=120), "firm": np.arange(120) % 6}
    data["y"] = rng.integers(2, size=120)
    loss = glm("y ~ x | firm", data, distreg.Binomial())._specification.loss(0.0)
    before = loss.evaluate(np.array([0.1]))[0]
    loss.evaluate(np.array([-1e4]))
    assert loss.evaluate(np.array([0.1]))[0] == pytest.approx(before)
