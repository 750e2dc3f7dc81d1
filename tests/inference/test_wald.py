"""t_test, wald_test and get_prediction against statsmodels, and where they must not answer."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import distreg as d
from distreg import links

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")

MODELS = {
    "gaussian": ("level", d.Gaussian(), {}),
    "poisson": ("count", d.Poisson(), {"scale": "X2"}),
    "logit": ("event", d.Binomial(), {"cov_type": "HC0"}),
    "cloglog": ("event", d.Binomial(links.CLogLog()), {}),
    "gamma": ("level", d.Gamma(links.Log()), {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}),
    "clustered": (
        "count",
        d.Poisson(),
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(150) // 10}},
    ),
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=150), "z": rng.normal(size=150)})
    mean = np.exp(1 + 0.3 * frame.x - 0.2 * frame.z)
    return frame.assign(
        level=rng.gamma(4, mean / 4),
        count=rng.poisson(mean),
        event=rng.binomial(1, mean / (3 + mean)),
        g=rng.choice([*"abc"], 150),
        years=rng.uniform(1, 3, 150),
    )


@pytest.fixture(scope="module", params=MODELS)
def pair(request, data):
    response, family, options = MODELS[request.param]
    formula = f"{response} ~ x + z + g"
    theirs = smf.glm(formula, data, family=family).fit(tol=1e-13, **options)
    return d.glm(formula, data, family, "x <= 10").fit(**options), theirs


@pytest.mark.parametrize(
    "hypothesis", ["x = z", "x - z, g[T.b] = 0.1", ["2*x = 1", "z + x"], "x = z = g[T.c]"]
)
def test_strings(pair, hypothesis):
    ours, theirs = pair
    for use in (False, True):
        found, expected = (each.t_test(hypothesis, use_t=use) for each in (ours, theirs))
        assert_allclose(
            found.summary_frame(alpha=0.1), expected.summary_frame(alpha=0.1), 1e-6, 1e-9
        )
        found, expected = (each.wald_test(hypothesis, use_f=use, scalar=True) for each in pair)
        assert_allclose(found.statistic, expected.statistic, rtol=1e-6)
        assert_allclose(found.pvalue, expected.pvalue, rtol=1e-6, atol=1e-12)


def test_matrices(pair):
    ours, theirs = pair
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(2, 5)), columns=theirs.params.index)
    expected = theirs.t_test((frame.to_numpy(), [1, 2])).tvalue
    assert_allclose(ours.t_test((frame, [1, 2])).tvalue, expected, rtol=1e-6)
    assert_allclose(ours.t_test(np.eye(5)).pvalue, ours.pvalues)
    assert_allclose(ours.t_test(pd.Series({"z": 1})).sd, ours.bse["z"])
    assert "c0" in str(ours.t_test([0, 1, 0, 0, 0]))


@pytest.mark.parametrize("which", [None, "linear"])
def test_predictions(pair, data, which):
    ours, theirs = pair
    for new in (None, data.tail(7)):
        found = ours.get_prediction(new, which=which or "mean").summary_frame(0.1)
        expected = theirs.get_prediction(new, which=which).summary_frame(0.1)
        assert found.columns.equals(expected.columns)
        assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_predictions_with_exposure_and_gaps(data):
    ours = d.glm("count ~ x", data, d.Poisson(), exposure="years").fit()
    theirs = smf.glm("count ~ x", data, family=d.Poisson(), exposure=data.years).fit()
    new = pd.DataFrame({"x": [0.5, np.nan, 2], "years": [2, 1, 7.0]}, index=[*"pqr"])
    found, whole = ours.get_prediction(new).summary_frame(), new.dropna()
    expected = theirs.get_prediction(whole, exposure=whole.years.to_numpy()).summary_frame()
    assert found.loc["q"].isna().all()
    assert_allclose(found.loc[["p", "r"]], expected, rtol=1e-6)
    spread = d.glm("count ~ x", dd.from_pandas(data, npartitions=3), d.Poisson(), exposure="years")
    assert_allclose(spread.fit().get_prediction().se_mean, ours.get_prediction().se_mean, 1e-7)


def test_intervals_are_in_order_and_in_range(data):
    ours = d.glm("level ~ x", data, d.Gamma()).fit()
    theirs = smf.glm("level ~ x", data, family=d.Gamma()).fit(tol=1e-13)
    with np.errstate(divide="ignore"):
        reversed_ends = theirs.get_prediction(data.head(5)).conf_int()
    assert_allclose(ours.get_prediction(data.head(5)).conf_int(), reversed_ends[:, ::-1], 1e-6)
    near_the_pole = {"x": [-0.99 * ours.params.iloc[0] / ours.params.iloc[1]]}
    assert ours.get_prediction(near_the_pole).conf_int()[0, 1] == np.inf


def test_multinomial_probabilities(data):
    ours, new = d.glm("g ~ x", data, d.Multinomial()).fit(), data.head(4)
    theirs = smf.mnlogit("k ~ x", data.assign(k=data.g.map("abc".index))).fit(disp=0, tol=1e-12)
    params, design = theirs.params.to_numpy().ravel(order="F"), theirs.model.exog[:4]

    def shares(params):
        return theirs.model.predict(params.reshape(2, 2, order="F"), design)

    slopes = np.array([shares(params + step) - shares(params - step) for step in 1e-6 * np.eye(4)])
    variances = np.einsum("aik,ab,bik->ik", slopes, theirs.cov_params(), slopes) / 4e-12
    found = ours.get_prediction(new).summary_frame()
    assert_allclose(found["mean_se"][[*"abc"]], np.sqrt(variances), rtol=1e-6)
    assert (found["mean_ci_lower"] < found["mean"]).all(axis=None)
    assert_allclose(
        ours.wald_test("x").statistic,
        theirs.wald_test(np.eye(4)[1::2], scalar=True).statistic,
        1e-6,
    )


def test_what_the_constraints_hold(data):
    results = d.glm("count ~ x + z + g", data, d.Poisson(), ["z >= 0", "g[T.b] = 3*g[T.c]"]).fit()
    found = results.t_test("z, g[T.b]/3 - g[T.c], x - z")
    assert_allclose(found.sd, [np.nan, np.nan, results.bse["x"]])
    assert np.isnan(found.pvalue[:2]).all()
    for hypothesis in ("z = 0", "x, x + z", "g[T.b], g[T.c]"):
        with pytest.raises(d.DistregError, match="hold part"):
            results.wald_test(hypothesis)

    flat = d.glm("level ~ 0 + x", data, constraints="x <= 0").fit()
    assert_allclose(flat.get_prediction({"x": [0, 1]}).se_mean, [0, np.nan])


def test_aliased_coefficients_keep_their_estimable_functions(data):
    data = data.assign(twice=2e6 * data.x)
    plain = d.glm("count ~ x + z", data, d.Poisson()).fit()
    for constraint in ((), d.NonNegative(["x", "twice"])):
        with pytest.warns(d.IdentificationWarning):
            results = d.glm("count ~ x + twice + z", data, d.Poisson(), constraint).fit()
        assert_allclose(results.t_test("x + 2e6*twice, x").sd, [plain.bse["x"], np.nan], 1e-6)
        new = {"x": [1, 1], "twice": [2e6, 1e6], "z": [0, 0]}
        expected = plain.get_prediction(new).se_mean[0]
        assert_allclose(results.get_prediction(new).se_mean, [expected, np.nan], rtol=1e-6)
        assert results.cov_params().isna().to_numpy().sum() == 12
        with pytest.raises(d.DistregError, match="not identified"):
            results.wald_test("z, x")


def test_separation_leaves_the_other_levels_their_errors(data):
    data = data.assign(count=data["count"] * (data.g != "a"))
    with pytest.warns(d.IdentificationWarning):
        results = d.glm("count ~ g + x", data, d.Poisson()).fit()
    rest = d.glm("count ~ g + x", data[data.g != "a"], d.Poisson()).fit()
    assert_allclose(results.t_test("g[T.c] - g[T.b], g[T.b]").sd, [rest.bse.iloc[1], np.nan], 1e-6)
    errors = results.get_prediction().se_mean
    assert np.isnan(errors[data.g == "a"]).all()
    assert_allclose(errors[data.g != "a"], rest.get_prediction().se_mean, rtol=1e-6)


def test_a_mean_on_its_boundary_has_no_wald_interval(data):
    data = data.assign(count=data["count"] * (data.g != "b"))
    results = d.glm("count ~ g", data, d.Poisson(links.Identity())).fit()
    assert np.isnan(results.get_prediction({"g": [*"abc"]}).se_mean).tolist() == [0, 1, 0]


def test_a_gaussian_interval_across_the_pole_of_the_inverse_link(data):
    results = d.glm("level ~ x", data, d.Gaussian(links.InversePower())).fit()
    new = {"x": [0, -0.99 * results.params.iloc[0] / results.params.iloc[1]]}
    limits = results.get_prediction(new).conf_int()
    assert_allclose(limits, [1 / results.conf_int().iloc[0, ::-1], [-np.inf, np.inf]])


def test_redundant_rows_and_too_few_clusters(data):
    results = d.glm("level ~ x + z", data).fit()
    plain, longer = results.wald_test("x = 1, z"), results.wald_test("x = 1, z, x + z = 1")
    assert_allclose([longer.statistic, longer.pvalue], [plain.statistic, plain.pvalue])
    few = d.glm("level ~ x + z", data).fit(cov_type="cluster", cov_kwds={"groups": "g"})
    with pytest.raises(d.DistregError, match="too few clusters"):
        few.wald_test(np.eye(3))


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("x >= 0", "test_constraints"),
        ("xx = 0", "Did you mean 'x'"),
        ("x = 0, x = 1", "contradict"),
        ([1, 0], "a column for each of the 3"),
        ([0, 0, 0], "involve a coefficient"),
        ((np.eye(3), [1, 2]), "2 values"),
        (pd.Series({"zz": 1}), "Did you mean 'z'"),
        (None, "missing"),
        ("", "expected a coefficient"),
    ],
)
def test_bad_hypotheses(data, hypothesis, message):
    with pytest.raises(d.DistregError, match=message):
        d.glm("level ~ x + z", data).fit().wald_test(hypothesis)
