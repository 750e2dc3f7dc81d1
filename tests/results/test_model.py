"""The front door: ways to call, what is left unchanged, and bad input."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import distreg as d
from distreg import links


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(size=120), "weight": rng.normal(size=120)})
    frame["dose"] = rng.choice([0, 5, 20], 120)
    frame["site"] = rng.choice(["north", "south", "west"], 120)
    return frame.assign(y=rng.poisson(np.exp(1 - 0.3 * frame.age + 0.2 * frame.weight)))


def test_every_way_to_call_gives_one_fit(data):
    formula, design = "y ~ age + weight", np.column_stack([np.ones(120), data.age, data.weight])
    model = d.glm(formula, data, d.Poisson(), ["age >= 0"])
    expected = model.fit_distance_penalized(v=100).params
    for results in (
        model.fit(100),
        model.fit([100]),
        d.Poisson().fit_distance_penalized(formula, data, constraints="age >= 0", v=100),
        d.Poisson().fit_distance_penalized(data.y, design, d.NonNegative(on=1), 100),
        d.GLM(data.y, sparse.csr_array(design), d.Poisson(), "x1 >= 0").fit(100),
        d.glm(formula, data.to_dict("list"), d.Poisson(), d.Box(0, None, on="age")).fit(100),
    ):
        assert_allclose(results.params, expected, atol=1e-12)


def test_the_same_call_gives_the_same_bits(data):
    model = d.glm(
        "y ~ age + weight + C(dose, Sum)", data, d.Poisson(), [d.Isotonic("dose"), d.Ball(0.3)]
    )
    first = model.fit(5.0).params
    model.fit(method="mm-qn")
    assert model.fit(5.0).params.equals(first)


def test_the_callers_objects_are_not_changed(data):
    family, bounds, start = d.Poisson(), np.array([0.0, 0.0]), np.zeros(3)
    before, state = data.copy(deep=True), copy.copy(vars(family))
    model = d.glm("y ~ age + weight", data, family, d.Box(bounds))
    results = model.fit(start_params=start)
    results.summary(), results.path(), results.predict(data)
    assert_frame_equal(data, before)
    assert vars(family) == state
    assert not start.any()
    bounds[:] = 5
    assert model.fit().params["age"] == 0


def test_changing_params_does_not_change_the_fit(data):
    results = d.glm("y ~ age", data, d.Poisson()).fit()
    expected = results.predict(data)
    results.params.iloc[:] = 0
    assert results.predict(data).equals(expected)


def test_a_formula_sees_the_callers_variables(data):
    shift = 3.0
    results = d.Poisson().fit_distance_penalized("y ~ I(age + shift)", data)
    assert_allclose(results.predict(data), d.glm("y ~ age", data, d.Poisson()).fit().predict())
    assert shift == 3


def test_results_pickle(data):
    results = d.glm("y ~ age + C(site)", data, d.Poisson(), ["age >= 0", d.Ball(1)]).fit()
    copied = pickle.loads(pickle.dumps(results))
    assert str(copied.summary()) == str(results.summary())
    assert copied.predict(data).equals(results.predict(data))
    assert copied.path(v=[1, 2]).params.shape == (2, 4)


def test_objective_distances_and_multipliers_follow_their_definitions(data):
    weights = np.linspace(0.5, 2, 120)
    constraints = ["age >= 0", "weight <= 0.1", "age + weight <= 5"]
    model = d.glm("y ~ age + weight", data, d.Poisson(), constraints, var_weights=weights)
    results = model.fit([4.0, np.inf, 1.0], ridge=0.1)
    age, weight = results.params[["age", "weight"]]
    divergences = weights * d.Poisson().resid_dev(data.y, results.fittedvalues) ** 2 / 2
    assert_allclose(results.bregman_divergences, divergences, atol=1e-12)
    assert results.bregman_deviance == pytest.approx(2 * divergences.sum())
    expected = 2 * age**2 + divergences.mean() + 0.1 * (age**2 + weight**2)
    assert results.objective == pytest.approx(expected, abs=1e-14)
    assert_allclose(results.distances, [-age, 0, 0])
    assert_allclose(results.projected_params[1:], [0, 0.1])
    assert results.support == ["weight"]

    table = results.constraint_table
    assert table.active.tolist() == [True, True, False]
    wider = d.glm(
        "y ~ age + weight",
        data,
        d.Poisson(),
        ["age >= 0", "weight <= 0.100001"],
        var_weights=weights,
    ).fit([4.0, np.inf], ridge=0.1)
    assert_allclose(
        table.multiplier, [-4 * age, (results.objective - wider.objective) / 1e-6, 0], rtol=1e-4
    )


def test_a_weight_of_zero_ignores_a_constraint(data):
    results = d.glm("y ~ age", data, d.Poisson(), "age >= 0").fit(0)
    free = d.glm("y ~ age", data, d.Poisson()).fit()
    assert_allclose([results.params, results.bse], [free.params, free.bse])
    assert results.distances[0] == pytest.approx(-free.params["age"])


CODINGS = ["", ", Treatment(5)", ", Treatment(20)", ", Sum", ", Helmert", ", Diff", ", Poly"]


@pytest.mark.parametrize("intercept", ["1", "0"])
@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("family", [d.Gaussian(), d.Poisson()])
def test_an_order_includes_the_reference_level_under_every_coding(family, coding, intercept):
    data = {"dose": [20, 0, 5] * 2, "y": [1, 4, 0, 3, 6, 2]}
    formula = f"y ~ {intercept} + C(dose{coding})"
    for constraint in (d.Isotonic("dose"), d.Isotonic()):
        results = d.glm(formula, data, family, constraint).fit()
        assert_allclose(results.fittedvalues, 8 / 3)
        assert results.df_resid == 5
    falling = d.glm(formula, data, family, d.Isotonic("dose", increasing=False))
    assert_allclose(falling.fit().fittedvalues[:3], [1.5, 5, 1.5])
    assert_allclose(falling.fit(1e9).fittedvalues[:3], [1.5, 5, 1.5], atol=1e-7)


def test_a_decreasing_link_is_noted(data):
    results = d.glm("I(y + 1) ~ C(dose)", data, d.Gamma(), d.Isotonic("dose")).fit()
    assert "reverse order" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize(
    "on", ["age", 1, -3, ["age"], ("age",), np.array([1]), slice(1, 2), [False, True, False, False]]
)
def test_ways_to_pick_coefficients(data, on):
    results = d.glm("y ~ age + C(dose)", data, d.Poisson(), d.Box(1, 1, on=on)).fit()
    assert results.params["age"] == 1


def test_labelled_arguments_are_matched_by_name(data):
    values = {"weight": 1.0, "age": 2.0}
    bounds = d.Box(values, pd.Series(values))
    assert d.glm("y ~ age + weight", data, None, bounds).fit().params[1:].tolist() == [2, 1]
    rows = d.Linear(pd.DataFrame({"weight": [1.0], "age": [0.0]}), 3, 3)
    assert d.glm("y ~ age + weight", data, None, rows).fit().params["weight"] == 3


@pytest.mark.parametrize("v", [np.inf, 10.0])
@pytest.mark.parametrize("method", ["auto", "mm"])
@pytest.mark.parametrize(
    "constraints",
    [
        ["age >= 1", "weight <= 9", "age <= 0"],
        ["1 <= age <= 0"],
        ["age >= 1e-7", "age <= 0"],
        ["age + weight = 1", "2*age + 2*weight = 3"],
        [d.Simplex(), d.Ball(0.5)],
        [d.Isotonic(), "age >= weight + 1"],
    ],
)
def test_contradictions_raise(data, constraints, method, v):
    with pytest.raises(d.InfeasibleError) as caught:
        d.glm("y ~ age + weight", data, d.Poisson(), constraints).fit(v, method=method, maxiter=50)
    assert "weight <= 9" not in str(caught.value)


def test_constraints_that_leave_no_valid_mean_raise(data):
    with pytest.raises(d.InfeasibleError, match="valid mean"):
        d.glm("y ~ age", data, d.Poisson(links.Identity()), "Intercept <= -1").fit()


def test_redundant_and_touching_constraints_are_fine(data):
    constraints = ["age >= 0", "2*age >= 0", "age <= 0", "age + weight = 0.1", "weight = 0.1"]
    results = d.glm("y ~ age + weight", data, d.Poisson(), constraints).fit()
    assert results.params[1:].tolist() == [0, 0.1]
    assert results.df_model == 0


def test_every_coefficient_may_be_fixed(data):
    results = d.glm("y ~ age", data, d.Poisson(), "Intercept = 1, age = 0").fit()
    assert results.df_resid == 120
    assert str(results.summary()).count("held at bound") == 2


BAD_MODELS = [
    ({"formula": "y ~ wieght"}, "Did you mean 'weight'"),
    ({"constraints": d.NonNegative("wieght")}, "Did you mean 'weight'"),
    ({"constraints": "wieght >= 0"}, "Did you mean 'weight'"),
    ({"constraints": "age >= * 2"}, r"character 8.*\n.*\n {11}\^"),
    ({"constraints": d.NonNegative(9)}, "position 9"),
    ({"constraints": d.NonNegative(["age", 1])}, "more than once"),
    ({"constraints": d.NonNegative([])}, "picks no coefficient"),
    ({"constraints": d.NonNegative}, "Call it"),
    ({"constraints": [np.abs]}, "not a constraint"),
    ({"constraints": d.Box([0, 0, 0])}, "3 value"),
    ({"constraints": d.Linear(np.eye(3), 0)}, "3 column"),
    ({"constraints": d.Hyperplane([0, 0], 1)}, "all zeros"),
    ({"constraints": d.Convex("age")}, "nothing to order"),
    ({"constraints": d.Projection(lambda x: x[:1])}, "same length"),
    ({"constraints": d.Projection(lambda x: x / 2)}, "not a projection"),
    ({"constraints": d.Projection(lambda x: x * np.nan)}, "missing or infinite"),
    ({"formula": "y ~ site", "constraints": d.Isotonic("site")}, r"levels=\["),
    (
        {"formula": "y ~ age + C(dose)", "constraints": d.Isotonic(["age", "dose"])},
        "one factor alone",
    ),
    (
        {"formula": "y ~ np.exp(age) + np.sin(age)", "constraints": d.NonNegative("age")},
        "several terms",
    ),
    ({"formula": "y ~ age + C(dose)", "constraints": d.Isotonic()}, "one factor alone"),
    ({"formula": "y ~ poly(age, 2)", "constraints": d.Isotonic("poly(age, 2)")}, "its variable"),
    ({"formula": "y ~ cr(age, df=4)", "constraints": d.Convex()}, "its variable"),
    ({"formula": "y ~ C(dose):age", "constraints": d.Isotonic("age:C(dose)")}, "an interaction"),
    ({"formula": "y ~ 1", "constraints": d.NonNegative()}, "only an intercept"),
    ({"formula": "age ~ weight"}, "outside the range of the Poisson"),
    ({"family": d.Binomial()}, "successes"),
    ({"family": d.Gamma()}, "above 0"),
    ({"formula": "site ~ age"}, "text or categorical"),
    ({"formula": "y + dose ~ age"}, "two columns"),
    ({"family": d.Poisson}, "Call it"),
    ({"family": "poisson"}, "family object"),
    ({"family": d.NegativeBinomial(alpha=0)}, "positive alpha"),
    ({"family": d.Gaussian(), "exposure": np.ones(120)}, "log link"),
    ({"var_weights": "age"}, "negative"),
    ({"freq_weights": np.zeros(120)}, "(?i)no rows"),
    ({"offset": np.full(120, np.inf)}, "infinite"),
]


@pytest.mark.parametrize(("change", "message"), BAD_MODELS)
def test_bad_models(data, change, message):
    arguments = {"formula": "y ~ age + weight", "data": data, "family": d.Poisson()} | change
    with pytest.raises(d.DistregError, match=message):
        d.glm(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"v": -1}, "0 or more"),
        ({"v": np.nan}, "missing"),
        ({"v": [1, 2]}, "2 value"),
        ({"v": pd.Series({"age >= 0": 1})}, "by position"),
        ({"v": "large"}, "must be a number"),
        ({"ridge": -1}, "0 or more"),
        ({"method": "mmqn"}, "Did you mean 'mm-qn'"),
        ({"tol": 0}, "above 0"),
        ({"maxiter": 2.5}, "whole number"),
        ({"scale": "pearson"}, "'X2'"),
        ({"start_params": [0]}, "intercept included"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(d.DistregError, match=message):
        d.glm("y ~ age", data, d.Poisson(), "age >= 0").fit(**options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: d.Box(1, 0),
        lambda: d.Box(np.nan),
        lambda: d.Ball(-1),
        lambda: d.Ball(1, norm=3),
        lambda: d.Simplex(total=-1),
        lambda: d.Isotonic(increasing="no"),
        lambda: d.Hyperplane([1, np.inf], 0),
        lambda: d.Linear(np.eye(2), [0, 0, 0]),
        lambda: d.Projection(3),
        lambda: d.Poisson(links.Log),
        lambda: d.Poisson(links.Logit()),
        lambda: d.Quasi(float),
    ],
)
def test_bad_constraints_are_refused_when_made(build):
    with pytest.raises(d.DistregError):
        build()


@pytest.mark.parametrize("method", ["auto", "mm", "mm-qn"])
def test_stopping_short_is_reported(data, method):
    with pytest.warns(ConvergenceWarning, match="raise maxiter") as caught:
        results = d.glm("y ~ age + weight", data, d.Poisson(), "age >= 0").fit(
            1e4, method=method, maxiter=1
        )
    assert caught[0].filename == __file__
    assert not results.converged
    assert "did not converge" in str(results.summary())


def test_mm_does_not_mistake_a_small_step_for_convergence(data):
    with pytest.warns(ConvergenceWarning):
        d.glm("y ~ age + weight", data, d.Poisson(), d.NonNegative()).fit(
            1e12, method="mm", maxiter=200
        )


def test_predict(data):
    data["years"] = np.linspace(1, 2, 120)
    results = d.glm("y ~ age + site", data, d.Poisson(), exposure="years").fit()
    assert_allclose(results.predict(data), results.fittedvalues)
    assert_allclose(results.predict(data, exposure=2 * data.years), 2 * results.fittedvalues)
    assert_allclose(np.exp(results.predict(which="linear")), results.predict())
    with pytest.raises(d.DistregError, match="'east'"):
        results.predict(data.assign(site="east"))
    with pytest.raises(d.DistregError, match="exposure"):
        results.predict(data.drop(columns="years"))


def test_predict_gives_no_invalid_mean(data):
    results = d.glm("y ~ age", data, d.Poisson(links.Identity())).fit()
    with pytest.warns(d.DistregWarning, match="no valid mean"):
        predicted = results.predict({"age": [0.0, 10.0, 1e15]})
    assert predicted.isna().tolist() == [False, True, True]


def test_reprs(data):
    assert "&lt;b&gt;" in d.NonNegative("<b>")._repr_html_()
    assert repr(d.Tweedie(links.Power(0.5), 1.5)) == "Tweedie(Power(0.5), var_power=1.5)"
    model = d.glm("y ~ age", data, d.Poisson(), ["age >= 0", d.Ball(2, norm=1)])
    assert "y ~ age; Poisson, Log link; 120 rows" in repr(model)
    assert "'age >= 0', Ball(2, norm=1)" in repr(model)
    assert "&gt;= 0" in model._repr_html_()
    assert "1 of 2 constraints active" in repr(model.fit())
    assert "<table" in model.fit()._repr_html_()


@pytest.mark.parametrize(
    "term", ["bs(age, df=6)", "scale(age)", "poly(age, 2)", "cr(age, df=3, constraints='center')"]
)
def test_transforms_count_frequency_weights_as_repeated_rows(data, term):
    counts = np.arange(120) % 4
    weighted = d.glm(f"y ~ {term}", data, d.Poisson(), freq_weights=counts).fit()
    repeated = d.glm(f"y ~ {term}", data.loc[data.index.repeat(counts)], d.Poisson()).fit()
    assert_allclose([weighted.params, weighted.bse], [repeated.params, repeated.bse], rtol=1e-9)


@pytest.mark.parametrize("term", ["I(dose - dose.min())", "I(dose / dose.max())"])
def test_a_term_that_pools_repeated_values_warns_at_prediction(data, term):
    results = d.glm(f"y ~ {term}", data).fit()
    with pytest.warns(d.DistregWarning):
        results.predict({"dose": [30, 40]})
