"""Robust covariances against statsmodels, and against their definitions where it has none."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import distreg as d
from distreg import links

FAMILIES = {
    "gaussian": ("level", d.Gaussian()),
    "poisson": ("count", d.Poisson()),
    "logit": ("event", d.Binomial()),
    "probit": ("event", d.Binomial(links.Probit())),
    "trials": ("count + misses", d.Binomial()),
    "gamma": ("level", d.Gamma(links.Log())),
    "negative binomial": ("count", d.NegativeBinomial(alpha=0.5)),
}
SLACK = ["x <= 10", "z >= -10"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=240), "z": rng.normal(size=240)})
    mean = np.exp(0.5 + 0.3 * frame.x - 0.2 * frame.z)
    return frame.assign(
        level=rng.gamma(4, mean / 4),
        count=rng.poisson(mean * rng.gamma(3, 1 / 3, 240)),
        misses=rng.poisson(2, 240) + 1,
        event=rng.binomial(1, mean / (2 + mean)),
        firm=rng.integers(30, size=240),
        year=rng.integers(25, size=240),
        repeats=rng.integers(1, 4, 240),
        size=rng.uniform(0.5, 2, 240),
    )


def settings(name, data):
    return {
        "HC0": ("HC0", None),
        "cluster": ("cluster", {"groups": data.firm.to_numpy()}),
        "plain cluster": ("cluster", {"groups": data.firm.to_numpy(), "use_correction": False}),
        "two ways": ("cluster", {"groups": data[["firm", "year"]].to_numpy()}),
        "HAC": ("HAC", {"maxlags": 4}),
        "automatic HAC": ("hac", {"maxlags": None, "use_correction": True}),
        "uniform HAC": ("HAC", {"maxlags": 2, "kernel": "uniform"}),
    }[name]


def reference(formula, data, family, **options):
    model = {key: options.pop(key) for key in ("var_weights", "freq_weights") if key in options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return smf.glm(formula, data, family=family, **model).fit(tol=1e-13, **options)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "name", ["HC0", "cluster", "plain cluster", "two ways", "HAC", "automatic HAC", "uniform HAC"]
)
def test_agrees_with_statsmodels(data, family, name):
    response, family = FAMILIES[family]
    kind, keywords = settings(name, data)
    formula, options = f"{response} ~ x + z", {"cov_type": kind, "cov_kwds": keywords}
    ours = d.glm(formula, data, family, SLACK, var_weights="size").fit(**options)
    theirs = reference(formula, data, family, var_weights=data["size"], **options)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6, atol=1e-9)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)


@pytest.mark.parametrize("kind", ["HC1", "HC2", "HC3"])
def test_corrections_agree_with_least_squares(data, kind):
    ours = d.glm("level ~ x + z", data, var_weights="size").fit(cov_type=kind)
    theirs = smf.wls("level ~ x + z", data, weights=data["size"]).fit(cov_type=kind)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-9)
    assert f"the {kind} correction" in " ".join(str(ours.summary()).split())


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", ["HC1", "HC2", "HC3"])
def test_corrections_follow_from_the_scores_and_leverages_of_statsmodels(data, family, kind):
    response, family = FAMILIES[family]
    theirs = reference(f"{response} ~ x + z", data, family)
    left = 1 - theirs.get_hat_matrix_diag(observed=False)
    divisor = {"HC1": np.full(240, 237 / 240), "HC2": left, "HC3": left**2}[kind]
    params = theirs.params.to_numpy()
    influence = theirs.model.score_obs(params) @ np.linalg.inv(theirs.model.hessian(params))
    ours = d.glm(f"{response} ~ x + z", data, family).fit(cov_type=kind)
    assert_allclose(ours.bse**2, (1 / divisor) @ influence**2, rtol=1e-6)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "cluster"])
def test_frequency_weights_are_repeated_rows(data, kind):
    options = {"cov_type": kind, "cov_kwds": {"groups": "firm"} if kind == "cluster" else None}
    data = data.assign(repeats=data.repeats * (data.firm != 3))
    weighted = d.glm("count ~ x", data, d.Poisson(), freq_weights="repeats").fit(**options)
    repeated = d.glm("count ~ x", data.loc[data.index.repeat(data.repeats)], d.Poisson())
    assert_allclose(weighted.cov_params(), repeated.fit(**options).cov_params(), rtol=1e-7)


@pytest.mark.parametrize("name", ["HC0", "cluster", "HAC"])
def test_on_an_active_face_it_is_that_of_the_smaller_model(data, name):
    kind, keywords = settings(name, data)
    options, family = {"cov_type": kind, "cov_kwds": keywords}, d.Gamma(links.Log())
    tied = d.glm("level ~ x + z", data, family, "z >= x").fit(**options)
    theirs = reference("level ~ I(x + z)", data, family, **options)
    assert_allclose(tied.bse, theirs.bse.iloc[[0, 1, 1]], rtol=1e-6)


def test_at_finite_v_it_sums_each_rows_influence(data):
    data, family = data.head(40), d.Gamma(links.Log())

    def fit(weights, **options):
        model = d.glm("level ~ x + z", data, family, "z >= x", var_weights=weights)
        return model.fit(v=0.7, tol=1e-11, **options)

    influence = [(fit(1 + step).params - fit(1 - step).params) / 2e-4 for step in 1e-4 * np.eye(40)]
    expected = np.transpose(influence) @ influence
    assert_allclose(fit(None, cov_type="HC0").cov_params(), expected, rtol=1e-5)


def test_multinomial_agrees_with_mnlogit(data):
    for kind, keywords in (settings("HC0", data), settings("cluster", data)):
        ours = d.glm("repeats ~ x", data, d.Multinomial()).fit(cov_type=kind, cov_kwds=keywords)
        plain = smf.mnlogit("repeats ~ x", data).fit(disp=0, tol=1e-12)
        params = plain.params.to_numpy().ravel(order="F")
        scores = pd.DataFrame(plain.model.score_obs(params))
        if kind == "cluster":
            scores = scores.groupby(data.firm).sum() * np.sqrt(30 / 29 * 239 / 236)
        influence = scores.to_numpy() @ np.linalg.inv(plain.model.hessian(params))
        assert_allclose(ours.cov_params(), influence.T @ influence, rtol=1e-6)


def test_groups_follow_the_rows_that_are_dropped(data):
    gappy = data.assign(x=data.x.mask(data.index % 7 == 0), name=data.firm.map("firm {}".format))
    gappy.loc[0, "name"] = None
    gappy.index = gappy.index // 2
    kept = gappy.dropna(subset="x")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": kept.firm.to_numpy()}}
    expected = reference("count ~ x", kept.reset_index(), d.Poisson(), **options).bse
    model = d.glm("count ~ x", gappy, d.Poisson())
    arrays = d.GLM(gappy["count"].to_numpy(), sm.add_constant(gappy.x.to_numpy()), d.Poisson())
    for each, groups in [
        *((model, groups) for groups in ("name", ["firm"], gappy.name, kept.name, list(kept.firm))),
        (model, gappy.name.astype("category")),
        (model, gappy[["firm"]]),
        (arrays, gappy.firm.to_numpy()),
        (pickle.loads(pickle.dumps(model)), gappy.firm.to_numpy()),
    ]:
        assert_allclose(
            each.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, expected, 1e-6
        )


@pytest.mark.parametrize("family", FAMILIES)
def test_pearson_dispersion(data, family):
    response, family = FAMILIES[family]
    theirs = reference(f"{response} ~ x + z", data, family)
    # With trials, statsmodels' own scale="X2" disagrees with its pearson_chi2.
    scale = float(theirs.pearson_chi2 / theirs.df_resid) if "+" in response else "X2"
    expected = reference(f"{response} ~ x + z", data, family, scale=scale).bse
    assert_allclose(d.glm(f"{response} ~ x + z", data, family).fit(scale="X2").bse, expected, 1e-6)


def test_two_ways_by_name(data):
    model = d.glm("count ~ x", data, d.Poisson())
    named, given = (
        model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        for groups in (["firm", "year"], data[["firm", "year"]].to_numpy())
    )
    assert_allclose(named.bse, given.bse)
    assert "30 and 25 clusters" in str(named.summary())


def test_a_two_way_estimate_is_made_positive_semidefinite(data):
    groups = np.column_stack([data.firm % 2, data.year % 2])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    theirs = reference("level ~ x + z", data, d.Gaussian(), **options)
    ours = d.glm("level ~ x + z", data).fit(**options)
    assert np.linalg.eigvalsh(theirs.cov_params())[0] < -1e-5
    assert np.linalg.eigvalsh(ours.cov_params())[0] > -1e-15
    assert "negative eigenvalues" in str(ours.summary())


def test_a_row_of_leverage_one_spoils_only_what_it_determines(data):
    lonely = data.assign(first=1.0 * (data.index == 0))
    ours = d.glm("level ~ x + first", lonely).fit(cov_type="HC3")
    theirs = smf.ols("level ~ x", data.iloc[1:]).fit(cov_type="HC3")
    assert_allclose(ours.bse, [*theirs.bse, np.nan])


def test_clusters_that_the_model_fits_exactly_give_no_errors(data):
    results = d.glm("level ~ C(repeats)", data).fit(
        cov_type="cluster", cov_kwds={"groups": "repeats"}
    )
    assert results.bse.isna().all()


def test_badly_conditioned_columns_lose_no_digits(data):
    shifted = data.assign(x=1e-6 * (data.x + 1e6))
    plain, moved = (d.glm("count ~ x + z", each, d.Poisson()) for each in (data, shifted))
    errors = moved.fit(cov_type="HC3").bse.iloc[1:] * [1e-6, 1]
    assert_allclose(errors, plain.fit(cov_type="HC3").bse.iloc[1:], rtol=1e-6)


def test_dask(data):
    def model(frame):
        return d.glm("level ~ x + z", frame, d.Gamma(links.Log()), "z >= x")

    spread = model(dd.from_pandas(data, npartitions=3))
    for kind in ("HC1", "HC3"):
        assert_allclose(spread.fit(cov_type=kind).bse, model(data).fit(cov_type=kind).bse, 1e-7)
    for kind, keywords in (("cluster", {"groups": "firm"}), ("HAC", {"maxlags": 1})):
        with pytest.raises(d.DistregError, match="Dask"):
            spread.fit(cov_type=kind, cov_kwds=keywords)


@pytest.mark.parametrize(
    ("kind", "keywords", "message"),
    [
        ("HC4", None, "no cov_type 'HC4'"),
        (None, None, "no cov_type None"),
        ("nonrobust", {"groups": "firm"}, "belongs to cov_type='cluster'"),
        ("HC1", "firm", "must be a dict"),
        ("cluster", None, "needs each row's cluster"),
        ("cluster", {"group": "firm"}, "Did you mean 'groups'"),
        ("cluster", {"groups": "frim"}, "Did you mean 'firm'"),
        ("cluster", {"groups": np.arange(7)}, "has 7 rows"),
        ("cluster", {"groups": np.ones(240)}, "one cluster"),
        ("cluster", {"groups": np.r_[np.arange(239), np.nan]}, "missing in row 239"),
        ("cluster", {"groups": np.ones((240, 3))}, "3 columns"),
        ("cluster", {"groups": pd.Series(range(240), range(1, 241))}, "index"),
        ("cluster", {"groups": "firm", "use_correction": "no"}, "True or False"),
        ("HAC", {}, "longest lag"),
        ("HAC", {"maxlags": 1.5}, "whole number"),
        ("HAC", {"maxlags": 240}, "only 240 rows"),
        ("HAC", {"maxlags": 2, "kernel": "bartlet"}, "Did you mean 'bartlett'"),
        ("HAC", {"maxlags": 2, "weights_func": np.ones}, "each lag from 0 to 2"),
    ],
)
def test_bad_settings(data, kind, keywords, message):
    with pytest.raises(d.DistregError, match=message):
        d.glm("level ~ x", data).fit(cov_type=kind, cov_kwds=keywords)


def test_pairings_that_have_no_meaning(data):
    with pytest.raises(d.DistregError, match="freq_weights"):
        d.glm("level ~ x", data, freq_weights="repeats").fit(
            cov_type="HAC", cov_kwds={"maxlags": 1}
        )
    with pytest.raises(d.DistregError, match="leverage"):
        d.glm("repeats ~ x", data, d.Multinomial()).fit(cov_type="HC3")
