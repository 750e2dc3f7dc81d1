"""A formula means what its writer meant, or the writer is told."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import distreg
from distreg import DistregError, DistregWarning
from distreg.sklearn import DistanceRegressor


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    columns = {"x": np.sort(rng.uniform(1, 5, 90)), "k": rng.integers(0, 50, 90)}
    return pd.DataFrame(columns | {"g": np.tile(list("pqr"), 30), "y": rng.gamma(3, size=90)})


def column(term, data):
    return distreg.glm(f"y ~ 0 + {term}", data)._specification.dataset.rows.design.toarray()[:, 0]


@pytest.mark.parametrize(
    "response", ["y", "scale(y)", "y.abs()", "Q('y')", "`y`", "np.log(center(y) + 9)", "y.values"]
)
def test_dot_is_every_column_but_the_response(response):
    names = ["y", "1", "0", "y.1", "scale", "np_", "class", "m²", "a:b", "abs"]
    data = pd.DataFrame(np.random.default_rng(0).uniform(size=(30, 10)), columns=names)
    assert distreg.glm(f"{response} ~ .", data).exog_names == ["Intercept", *names[1:]]
    assert distreg.glm(f"{response} ~ . - `1` - `m²`", data).exog_names[1:3] == ["0", "y.1"]


def test_dot_keeps_the_column_that_a_dotted_response_begins_with(data):
    frame = data[["x", "y"]].assign(**{"y.1": data.k})
    assert distreg.glm("y.1 ~ .", frame).exog_names == ["Intercept", "x", "y"]


@pytest.mark.parametrize("name", ["area m²", "class", "1", "größe (cm)", "a-b"])
def test_any_name_may_stand_in_backticks(data, name):
    frame = data.rename(columns={"x": name})
    assert_array_equal(column(f"`{name}`", frame), data.x)
    assert_array_equal(column(f"np.log(`{name}`)", frame), np.log(data.x))


def diff(values):
    return values - values.mean()


POOLED = [
    "I(x - x.iloc[0])",
    "I(x / x.values[-1])",
    "I(x[::-1].values)",
    "diff(x)",
    "I(x.diff() - x.diff().mean())",
    "I(x.diff().fillna(0))",
    "np.subtract.accumulate(x)",
    "I(x * len(x))",
    "I(x - x.groupby(k // 25).transform('max'))",
    "center(x.rank())",
    "C(x > np.median(x))",
    "I(x * x.size)",
]


@pytest.mark.filterwarnings("ignore:.* is NaN in 1 rows")
@pytest.mark.parametrize("term", POOLED)
def test_a_term_that_depends_on_other_rows_is_found_by_its_behaviour(data, term):
    results = distreg.glm(f"y ~ {term}", data).fit()
    with pytest.warns(DistregWarning, match="depends on all the rows"):
        results.predict(data)
    with pytest.raises(DistregError, match="depends on other rows"):
        distreg.glm(f"y ~ {term}", dd.from_pandas(data, npartitions=2))


@pytest.mark.parametrize("size", [300, 3000])
def test_a_dependence_on_near_rows_or_in_rare_gaps_is_found_in_a_long_table(size):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(size, 3)), columns=["x", "w", "y"])
    data["pair"], data.loc[7, "w"] = np.arange(size) // 2, np.nan
    for term in ("I(x - x.groupby(pair).transform('mean'))", "w.fillna(w.mean())"):
        with pytest.warns(DistregWarning, match="depends on all the rows"):
            distreg.glm(f"y ~ {term}", data).fit().predict(data)
        with pytest.raises(DistregError, match="depends on other rows"):
            distreg.glm(f"y ~ {term}", dd.from_pandas(data, npartitions=2))


@pytest.mark.parametrize("term", ["x.clip(2, 4)", "np.where(k > 9, x, 0)", "lag(x)", "x.diff()"])
def test_a_term_of_one_row_or_a_lag_predicts_in_silence(data, term):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is NaN in")
        results = distreg.glm(f"y ~ {term}", data).fit()
    assert_allclose(results.predict(data[20:30])[1:], results.fittedvalues.loc[21:29])


def test_a_column_has_its_index_inside_a_term(data):
    frame = data.set_axis(pd.date_range("2020-01-01", periods=90)[::-1])
    assert_array_equal(column("I(x * x.index.month)", frame), frame.x * frame.index.month)
    assert_array_equal(column("I(x - x['2020-02-01'])", frame), frame.x - frame.x["2020-02-01"])
    assert_array_equal(column("I(x.sort_index().cumsum())", frame), frame.x[::-1].cumsum()[::-1])
    shuffled = data.sample(frac=1, random_state=0)
    assert_array_equal(column("pd.Series(x.values)", shuffled), shuffled.x)


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        ("I(big - 2**61)", lambda k, big: k),
        ("np.log(big - 2**61 + 1)", lambda k, big: np.log(k + 1)),
        ("I(big % 7)", lambda k, big: big % 7),
        ("I(big == 2**61 + 3)", lambda k, big: k == 3),
        ("I(k**11 % 10)", lambda k, big: k**11 % 10),
        ("I(k**14 / 1e20)", lambda k, big: k**14 / 1e20),
        ("I(big * 8 - 2**64)", lambda k, big: 8 * k),
        ("I((k + 1)**-1)", lambda k, big: 1 / (k + 1)),
    ],
)
@pytest.mark.parametrize("dtype", ["int64", "Int64"])
def test_integers_are_neither_rounded_nor_wrapped(term, exact, dtype):
    data = pd.DataFrame({"k": np.arange(50), "big": 2**61 + np.arange(50)}, dtype=dtype)
    expected = [float(exact(k, 2**61 + k)) for k in range(50)]
    if dtype == "Int64":
        data = data.reindex(range(51))
    assert_allclose(column(term, data.assign(y=1.0)), expected, rtol=1e-14)


def test_attributes_of_a_column_are_terms(data):
    frame = data.assign(date=pd.date_range("2020", periods=90, freq="W"))
    formula = "y ~ date.dt.year + x:date.dt.month"
    ours, theirs = distreg.glm(formula, frame).fit(), smf.ols(formula, frame).fit()
    assert_allclose(ours.params, theirs.params[ours.params.index], rtol=1e-7)
    assert_allclose(ours.predict(frame[:2]), theirs.fittedvalues[:2], rtol=1e-7)


@pytest.mark.parametrize(
    ("right", "remedy"),
    [
        ("x + x**2", "I(x**2)"),
        ("x + x^3", "I(x**3)"),
        ("x + x*x", "I(x**2)"),
        ("x + (x)**2", "I(x**2)"),
        ("np.log(x)**2", "I(np.log(x)**2)"),
        ("x - k", "I(x - k)"),
        ("x - 5", "I(x - 5)"),
    ],
)
def test_arithmetic_that_the_grammar_drops_is_pointed_out(data, right, remedy):
    with pytest.warns(DistregWarning) as caught:
        distreg.glm(f"y ~ {right}", data)
    assert f"write {remedy}." in str(caught[0].message)
    distreg.glm(f"y ~ {remedy}", data)


@pytest.mark.parametrize(
    "right", ["(x + k)**2", ". - k", "x * k - x:k", "x - 1", "I((k > 3) ^ (x > 2))", "x*g - g"]
)
def test_the_grammar_used_as_it_is_meant_gets_no_warning(data, right):
    assert len(distreg.glm(f"y ~ {right}", data).exog_names) >= 1


def test_comparisons_do_not_add_up(data):
    with pytest.warns(DistregWarning, match=r"means 'or'.*1 \* "):
        distreg.glm("y ~ I((k > 9) + (x > 2))", data)
    assert column("I(1 * (k > 9) + 1 * (x > 2))", data).max() == 2


def test_dot_takes_in_an_exposure_that_is_not_given_by_name(data):
    with pytest.warns(DistregWarning, match="Pass exposure='x'"):
        distreg.glm("k ~ .", data, distreg.Poisson(), exposure=data.x)
    assert "x" not in distreg.glm("k ~ .", data, distreg.Poisson(), exposure="x").exog_names
    assert "x" in distreg.glm("k ~ x + .", data, distreg.Poisson(), exposure=data.x).exog_names


def test_seasons_are_not_dates():
    data = {"season": ["2008-09", "2009-10", "2010-11"], "y": [1, 2, 4]}
    assert len(distreg.glm("y ~ season", data).exog_names) == 3


def test_a_caret_is_no_power(data):
    with pytest.warns(DistregWarning, match=r"exclusive or.*write \*\*"):
        distreg.glm("y ~ I(k^2)", data)
    with pytest.raises(DistregError, match=r"write \*\*"):
        distreg.glm("y ~ I(x^2)", data)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%b %Y", "%Y-%m"])
def test_dates_as_text_get_a_warning_whose_remedy_works(spelling):
    dates = pd.date_range("2021-01-15", periods=6, freq="31D").repeat(2)
    data = {"date": list(dates.strftime(spelling)), "y": np.arange(12.0)}
    with pytest.warns(DistregWarning, match=r"dates as text.*steps\(date\)"):
        distreg.glm("y ~ date", data)
    assert distreg.glm("y ~ steps(date)", data).fit().params.is_monotonic_increasing


@pytest.mark.parametrize("n_others", [40, 3000])
@pytest.mark.parametrize("pile", [0.0, 5.0, 10.0])
def test_knots_do_not_pile_up_on_ties(pile, n_others):
    rng = np.random.default_rng(0)
    x = rng.permutation(np.r_[np.full(3 * n_others, pile), np.linspace(0, 10, n_others)])
    data = pd.DataFrame({"x": x, "y": np.sqrt(x) + rng.normal(size=len(x))})
    results = distreg.glm("y ~ bs(x, df=8)", data).fit()
    (state,) = results._fit.specification.dataset.encoder.states.values()
    assert np.diff(state["knots"][3:-3]).min() > 1
    parts = distreg.glm("y ~ bs(x, df=8)", dd.from_pandas(data, npartitions=3)).fit()
    assert_allclose(parts.params, results.params, rtol=1e-8)


@pytest.mark.parametrize("function", ["cr", "cc"])
def test_a_cubic_spline_beside_an_intercept_names_its_cure(data, function):
    cure = f"{function}(x, df=4, constraints='center')"
    with pytest.warns(distreg.IdentificationWarning) as caught:
        distreg.glm(f"y ~ {function}(x, df=4)", data).fit()
    assert cure in str(caught[0].message)
    assert np.isfinite(distreg.glm(f"y ~ {cure}", data).fit().bse).all()


@pytest.mark.parametrize(
    "contrast",
    ["Treatment(0)", "Treatment(reference=-1)", "Sum(omit='p')", "Sum(omit=1)", "Sum(0)", "Sum()"],
)
def test_patsys_contrasts(data, contrast):
    formula = f"y ~ C(g, {contrast})"
    pd.testing.assert_series_equal(
        distreg.glm(formula, data).fit().params, smf.ols(formula, data).fit().params
    )


def test_a_position_among_numeric_levels_is_ambiguous(data):
    with pytest.warns(DistregWarning, match="position, which is that of the level 5"):
        distreg.glm("y ~ C(k % 2 + 5, Treatment(0))", data)


def test_exp10(data):
    assert_allclose(column("exp10(x)", data), 10**data.x)


def test_hashing_ignores_the_type_of_new_numbers_and_takes_new_buckets(data):
    results = distreg.glm("y ~ hashed(k, 500)", data).fit(ridge=0.01)
    new = results.predict({"k": [data.k[0], None, 777]})
    assert_allclose(new, [results.fittedvalues[0], np.nan, results.params["Intercept"]])


@pytest.mark.parametrize("term", ["steps(t)", "C(t)"])
@pytest.mark.parametrize("fitted", ["short", "long", "widened"])
@pytest.mark.parametrize("new", ["short", "long", "widened"])
def test_float32_values_find_their_own_level(term, fitted, new):
    long = np.arange(1, 30) / 10
    forms = {"long": long, "short": long.astype("f4"), "widened": long.astype("f4").astype(float)}
    results = distreg.glm(f"y ~ {term}", {"t": forms[fitted], "y": long}).fit()
    assert_allclose(results.predict({"t": forms[new]}), long)


def test_a_time_just_before_a_level_is_not_taken_for_it():
    results = distreg.glm("y ~ steps(t)", {"t": [0.5, 0.7, 1.7e9], "y": [1, 2, 3]}).fit()
    assert_allclose(results.predict({"t": [0.7 - 1e-9, 1.7e9 - 1]}), [1, 2])


def test_a_series_is_a_column_or_a_row(data):
    results = distreg.glm("y ~ x", data).fit()
    assert results.predict(data.x[5:8]).equals(results.predict(data[5:8]))
    assert_allclose(results.predict(data.iloc[5].rename("x")), results.fittedvalues[5])


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_an_estimators_results_match_columns_by_name(data, fit_intercept, tmp_path):
    X = data[["x", "k"]]
    fitted = DistanceRegressor(fit_intercept=fit_intercept).fit(X, data.y)
    fitted.results_.save(tmp_path / "model")
    with_ones = np.c_[X, np.ones((90, int(fit_intercept)))]
    for results in (fitted.results_, distreg.load(tmp_path / "model")):
        for new in (data[["k", "x"]], X.to_numpy(), with_ones, sparse.dok_array(X.to_numpy())):
            assert_allclose(results.predict(new), fitted.predict(X))
