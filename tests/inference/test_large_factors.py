"""Fits and errors beside large factors, against statsmodels and sandwiches written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import distreg as d
from distreg import links
from distreg.inference import absorbed_covariance, absorption
from distreg.solvers import plan

FORMULA = "y ~ x + z + C(year) + C(firm)"
FAMILIES = {"gaussian": d.Gaussian(), "poisson": d.Poisson(), "gamma": d.Gamma(links.Log())}


def panel(n_firms=plan.LARGE_FACTOR + 2, family="poisson", rows=6):
    rng = np.random.default_rng(n_firms)
    firm = np.repeat(np.arange(n_firms), rows)
    effects = rng.normal(scale=0.3, size=n_firms)[firm]
    x, z = rng.normal(effects), rng.normal(size=len(firm))
    mean = np.exp(2 + effects + 0.2 * x - 0.1 * z)
    y = rng.poisson(mean) if family == "poisson" else rng.gamma(4, mean / 4)
    columns = {"year": rng.integers(5, size=len(y)), "town": rng.integers(40, size=len(y))}
    return pd.DataFrame({"y": y, "x": x, "z": z, "firm": firm, **columns})


def is_absorbed(results):
    return isinstance(results._fit.sampling.sensitivity, absorbed_covariance.AbsorbedSensitivity)


def by_statsmodels(model, columns=slice(None), **options):
    peer = sm.GLM(model.endog, model.exog[:, columns], model.family)
    start = peer.fit(tol=1e-10).params
    return peer.fit(start, method="newton" if options else "IRLS", tol=1e-12, **options)


@pytest.mark.parametrize("n_firms", [plan.LARGE_FACTOR + 1, plan.LARGE_FACTOR + 2])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "town", "firm"])
def test_the_whole_covariance_is_that_of_statsmodels(n_firms, family, kind):
    data = panel(n_firms, family)
    options = {} if kind == "nonrobust" else {"cov_type": "HC0"}
    if kind in data:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": data[kind].to_numpy()}}
    model = d.glm(FORMULA, data, FAMILIES[family])
    results, peer = model.fit(**options), by_statsmodels(model, **options)
    assert is_absorbed(results) == (n_firms - 1 > plan.LARGE_FACTOR)
    assert_allclose(results.params, peer.params, atol=1e-6)
    assert_allclose(results.bse, peer.bse, rtol=1e-5)
    assert_allclose(results.cov_params(), peer.cov_params(), atol=1e-6 * peer.bse.max() ** 2)
    assert results.df_resid == peer.df_resid
    theirs = peer.get_prediction(model.exog[:50]).se_mean
    assert_allclose(results.get_prediction(data[:50]).se_mean, theirs, rtol=1e-5)
    contrast = np.eye(len(peer.params))[-1] - np.eye(len(peer.params))[[1, -2]]
    assert_allclose(results.f_test(contrast).fvalue, peer.f_test(contrast).fvalue, rtol=1e-4)


@pytest.mark.parametrize("kind", ["HC1", "HC2", "HC3"])
def test_corrections_count_the_levels(kind):
    model = d.glm(FORMULA, panel(family="gaussian"))
    peer = sm.OLS(model.endog, model.exog).fit(cov_type=kind)
    assert_allclose(model.fit(cov_type=kind).bse, peer.bse, rtol=1e-7)


def test_a_firm_of_one_row_has_no_hc3_error_and_changes_no_other():
    data = panel(family="gaussian")
    alone = pd.concat([data, data[:1].assign(firm=999)], ignore_index=True)
    errors = d.glm(FORMULA, alone).fit(cov_type="HC3").bse
    assert np.isnan(errors.pop("C(firm)[T.999]"))
    assert_allclose(errors, d.glm(FORMULA, data).fit(cov_type="HC3").bse)


@pytest.mark.parametrize("most", [100, 4000])
@pytest.mark.parametrize("kind", ["cluster", "HAC"])
def test_two_way_clusters_and_hac(monkeypatch, most, kind):
    monkeypatch.setattr(absorbed_covariance, "MAX_DIRECTIONS", most)
    data = panel(family="gaussian")
    settings = (
        {"groups": data[["firm", "town"]].to_numpy()} if kind == "cluster" else {"maxlags": 3}
    )
    model = d.glm("y ~ x + z + C(firm)", data)
    results = model.fit(cov_type=kind, cov_kwds=settings)
    peer = sm.OLS(model.endog, model.exog).fit(cov_type=kind, cov_kwds=dict(settings))
    expected = np.sqrt(peer.cov_params().diagonal()[1:3])
    assert_allclose(results.bse[["x", "z"]], expected, rtol=1e-6)
    assert results.bse.iloc[3:].isna().all() == (most == 100 or kind == "cluster")


@pytest.mark.parametrize("n_firms", [40, 250])
@pytest.mark.parametrize("family", FAMILIES)
def test_levels_within_clusters_do_not_inflate_the_slopes_errors(n_firms, family):
    data = panel(n_firms, family, rows=10).assign(year=lambda data: data.index % 10)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data[["firm", "year"]].to_numpy()}}
    model = d.glm(FORMULA, data, FAMILIES[family])
    results, peer = model.fit(**options), by_statsmodels(model, **options).cov_params()
    assert np.linalg.eigvalsh(peer)[0] < -1e-5
    assert_allclose(results.cov_params().iloc[1:3, 1:3], peer[1:3, 1:3], rtol=1e-5)


@pytest.mark.parametrize("constraint", ["z >= 0", d.Isotonic("year")])
def test_constraints_beside_a_large_factor(monkeypatch, constraint):
    model = d.glm(FORMULA, panel(), d.Poisson(), constraint)
    found = [model.fit(v, cov_type="HC1") for v in (np.inf, 2.0)]
    errors = [each.bse for each in found]
    monkeypatch.setattr(plan, "dummy_runs", lambda *_: [])
    for v, results, bse in zip((np.inf, 2.0), found, errors, strict=True):
        dense = model.fit(v, cov_type="HC1")
        assert is_absorbed(results) and not is_absorbed(dense)
        assert_allclose(results.params, dense.params, atol=1e-7)
        assert_allclose(bse, dense.bse, rtol=1e-6)
        assert results.df_resid == pytest.approx(dense.df_resid)


def test_a_held_sign_gives_the_fit_without_that_column():
    model = d.glm(FORMULA, panel(), d.Poisson(), "z >= 0")
    results, kept = model.fit(), np.array(model.exog_names) != "z"
    assert results.params["z"] == results.bse["z"] == 0
    assert_allclose(results.bse[kept], by_statsmodels(model, kept).bse, rtol=1e-6)


@pytest.mark.parametrize("empty", [[5, 17], [0, 5]])
@pytest.mark.parametrize("kind", ["nonrobust", "HC0"])
def test_firms_with_only_zeros_diverge_and_leave_the_slopes_alone(empty, kind):
    data = panel(250)
    data.loc[data.firm.isin(empty), "y"] = 0
    with pytest.warns(d.IdentificationWarning, match="Separation"):
        results = d.glm(FORMULA, data, d.Poisson()).fit(cov_type=kind)
    rest = d.glm(FORMULA, data[~data.firm.isin(empty)], d.Poisson()).fit(cov_type=kind)
    known = results.bse.dropna()
    assert len(known) == (6 if 0 in empty else len(results.bse) - 2)
    assert_allclose(known, rest.bse[known.index], rtol=1e-6)
    assert_allclose(results.params[known.index], rest.params[known.index], atol=1e-6)
    assert results.df_model == len(results.params) - 1
    errors = results.get_prediction(data).se_mean
    assert np.array_equal(np.isnan(errors), data.firm.isin(empty))


@pytest.mark.parametrize("constraints", [None, "size >= 0", "size <= 0"])
def test_a_trait_of_the_firm_is_not_identified(constraints):
    data = panel().assign(size=lambda data: np.sqrt(data.firm), when=lambda data: data.z + 1e6)
    with pytest.warns(d.IdentificationWarning, match="Not identified.*'size'"):
        results = d.glm("y ~ x + when + size + C(firm)", data, d.Poisson(), constraints).fit()
    plain = d.glm("y ~ x + z + C(firm)", data, d.Poisson()).fit()
    assert_allclose(results.bse[["x", "when"]], plain.bse[["x", "z"]], rtol=1e-6)
    assert np.isnan(results.bse["size"])
    assert results.df_resid == plain.df_resid


@pytest.mark.parametrize("n_firms", [150, 5000])
@pytest.mark.parametrize(("origin", "spread"), [(1980, 20), (1e6, 1e3)])
def test_a_trait_far_from_zero_leaves_every_level_without_an_error(n_firms, origin, spread):
    data = panel(n_firms, "gaussian", rows=3)
    founded = np.random.default_rng(0).normal(origin, spread, n_firms).round()
    with pytest.warns(d.IdentificationWarning, match="Not identified"):
        errors = (
            d.glm("y ~ x + founded + C(firm)", data.assign(founded=founded[data.firm])).fit().bse
        )
    # A firm that was founded with the reference is still compared with it.
    assert np.array_equal(errors.iloc[3:].notna(), founded[1:] == founded[0])
    assert_allclose(errors["x"], d.glm("y ~ x + C(firm)", data).fit().bse["x"], rtol=1e-6)


def test_a_third_factor_that_groups_the_first_spends_nothing():
    data = panel(5000, "gaussian", rows=3)
    data["shop"], data["trade"] = (
        np.random.default_rng(0).integers(400, size=15_000),
        data.firm // 20,
    )
    two = d.glm("y ~ x + C(firm) + C(shop)", data).fit()
    with pytest.warns(d.IdentificationWarning, match="Not identified"):
        three = d.glm("y ~ x + C(firm) + C(shop) + C(trade)", data).fit()
    assert three.df_resid == two.df_resid == 15_000 - 5400
    assert_allclose(three.bse["x"], two.bse["x"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("kind", ["nonrobust", "HC1"])
def test_two_large_factors(monkeypatch, nested, kind):
    for module in (absorption, absorbed_covariance):
        monkeypatch.setattr(module, "MAX_DIRECTIONS", 300)
    data = panel(440, "gaussian")
    other = data.firm // 2 if nested else np.random.default_rng(0).permutation(len(data)) % 220
    model = d.glm("y ~ x + z + C(firm) + C(other)", data.assign(other=other))
    results = model.fit(cov_type=kind)
    peer = sm.OLS(model.endog, model.exog[:, : 442 if nested else None]).fit(cov_type=kind)
    assert_allclose(results.bse[["x", "z"]], peer.bse[1:3], rtol=1e-6)
    assert results.df_resid == peer.df_resid
    assert results._fit.identification.aliased.any() == nested
    assert "levels of the large factors have no standard errors" in str(results.summary())


def test_ten_thousand_firms_against_the_within_estimator(tmp_path):
    data = panel(10_000, "gaussian", rows=3)
    model = d.glm("y ~ x + z + C(firm)", data, constraints="x >= 0")
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "town", "use_correction": False})
    within = (data - data.groupby("firm").transform("mean"))[["y", "x", "z"]]
    settings = {"groups": data.town, "use_correction": False}
    peer = sm.OLS(within.y, within[["x", "z"]]).fit(cov_type="cluster", cov_kwds=settings)
    assert_allclose(results.params[["x", "z"]], peer.params)
    assert_allclose(results.bse[["x", "z"]], peer.bse)
    assert results.df_resid == 30_000 - 10_002

    text = str(results.summary())
    assert text.count("C(firm)") == 1
    assert "9,999" in text
    results.save(tmp_path / "firms.distreg")
    loaded = d.load(tmp_path / "firms.distreg")
    assert str(loaded.summary()) == text
    assert_allclose(loaded.bse, results.bse)


def test_dummies_in_a_sparse_matrix_are_a_factor_too():
    model = d.glm(FORMULA, panel(), d.Poisson())
    results = d.GLM(model.endog, sparse.csr_array(model.exog), d.Poisson()).fit()
    assert is_absorbed(results) is not None
    assert_allclose(results.bse, by_statsmodels(model).bse, rtol=1e-6)


@pytest.mark.parametrize("n_firms", [150, 260, 5000])
@pytest.mark.parametrize("between", [1e6, 1e7])
def test_a_slope_that_varies_little_within_levels(n_firms, between):
    data = panel(n_firms, "gaussian")
    starts = between * np.random.default_rng(0).normal(size=n_firms)
    results = d.glm("y ~ x + z + C(firm)", data.assign(z=data.z + starts[data.firm])).fit()
    within = data - data.groupby("firm").transform("mean")
    assert_allclose(
        results.params[["x", "z"]], sm.OLS(within.y, within[["x", "z"]]).fit().params, 1e-6
    )


@pytest.mark.parametrize("with_distance", [False, True])
def test_a_gravity_model_tells_overlap_from_collinearity_and_separation(with_distance):
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([range(15), range(15), range(3)]).to_frame(False, list("eit"))
    data = data.assign(pair=15 * data.e + data.i, et=3 * data.e + data.t, it=3 * data.i + data.t)
    data["x"], data["distance"] = rng.normal(size=len(data)), rng.normal(size=225)[data.pair]
    silent = [7, 90, 200]
    data["y"] = rng.poisson(np.exp(2 + 0.3 * data.x - 0.2 * data.distance))
    data.loc[data.pair.isin(silent), "y"] = 0
    formula = "y ~ x + C(et) + C(it) + C(pair)" + (" + distance" if with_distance else "")
    with pytest.warns(d.IdentificationWarning) as caught:
        results = d.glm(formula, data, d.Poisson()).fit()
    separation, collinearity = (str(each.message) for each in caught)
    names = results.params.index[results._fit.identification.diverging]
    assert list(names) == [f"C(pair)[T.{pair}]" for pair in silent]
    assert "ridge" not in separation + collinearity
    assert ("'distance' is collinear" in collinearity) == with_distance
    assert ("overlap, as is usual" in collinearity) != with_distance
    assert "3 diverge, 221 not identified" in str(results.summary())
    kept = d.glm("y ~ x | et + it + pair", data[~data.pair.isin(silent)], d.Poisson()).fit()
    assert_allclose(results.params["x"], kept.params["x"], rtol=1e-6)
    assert_allclose(results.bse["x"], kept.bse["x"], rtol=1e-6)
