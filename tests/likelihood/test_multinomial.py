import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from problems import solve_quietly
from scipy import special

import distreg
from distreg.design.matrices.base import DenseDesign
from distreg.design.matrices.classes import ClassDesign

FORMULA = "y ~ x1 + x2 + x3"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(500, 3)), columns=["x1", "x2", "x3"])
    slopes = np.array([[0, 0, 0], [1.0, -0.5, 0], [-0.7, -0.6, 0.1], [0.4, 0.8, 0]])
    utility = frame.to_numpy() @ slopes.T + rng.gumbel(size=(500, 4))
    return frame.assign(y=np.array(list("abcd"))[utility.argmax(axis=1)])


def design_of(data):
    return sm.add_constant(data[["x1", "x2", "x3"]].to_numpy())


def fit(data, constraints=(), formula=FORMULA, **options):
    return distreg.Multinomial().fit_distance_penalized(formula, data, constraints, **options)


def test_agrees_with_mnlogit(data):
    results = fit(data, "x1 <= 50")
    expected = sm.MNLogit(pd.Categorical(data.y).codes, design_of(data)).fit(disp=0, tol=1e-13)
    assert list(results.params.columns) == ["b", "c", "d"]
    assert list(results.params.index) == ["Intercept", "x1", "x2", "x3"]
    for name in ("params", "bse", "pvalues", "llf", "aic", "bic", "df_model", "df_resid"):
        assert_allclose(getattr(results, name), getattr(expected, name), rtol=1e-7, err_msg=name)
    assert_allclose(results.cov_params(), expected.cov_params(), rtol=1e-6)
    assert_allclose(results.null_deviance, -2 * expected.llnull, rtol=1e-7)
    assert_allclose(results.predict(data), expected.predict(), atol=1e-9)
    assert_allclose(results.fittedvalues, expected.predict(), atol=1e-9)
    assert list(results.predict(data).columns) == list("abcd")
    assert np.sum(results.resid_pearson.to_numpy() ** 2) == pytest.approx(results.pearson_chi2)
    assert np.sum(results.resid_deviance**2) == pytest.approx(results.deviance)
    assert "c:x2" in str(results.summary())


def test_two_classes_are_logistic_regression(data):
    data = data.assign(y=data.y == "b")
    expected = distreg.glm(FORMULA, data, distreg.Binomial(), "x2 >= 0").fit()
    results = fit(data, "x2 >= 0")
    assert_allclose(results.params[True], expected.params, atol=1e-9)
    assert_allclose(results.bse[True], expected.bse, atol=1e-9)


CASES = {
    "every class": ("x2 >= 0", lambda b: [b[2] >= 0]),
    "one class": ("c:x1 >= b:x2, d:x1 = 0", lambda b: [b[1, 1] >= b[2, 0], b[1, 2] == 0]),
    "mixed names": ("x1 <= c:x2", lambda b: [b[1] <= b[2, 1]]),
    "on": (distreg.NonPositive(["x1", "d:x2"]), lambda b: [b[1] <= 0, b[2, 2] <= 0]),
    "ball": (distreg.Ball(0.8), lambda b: [cp.norm(b[1:], "fro") <= 0.8]),
}


@pytest.mark.parametrize("v", [0.2, np.inf])
@pytest.mark.parametrize("case", CASES)
def test_constrained_fits_agree_with_cvxpy(data, case, v):
    constraint, conditions = CASES[case]
    params, inside = cp.Variable((4, 3)), cp.Variable((4, 3))
    eta = cp.hstack([np.zeros((len(data), 1)), design_of(data) @ params])
    chosen = cp.sum(cp.multiply(pd.get_dummies(data.y).to_numpy(float), eta))
    objective = (cp.sum(cp.log_sum_exp(eta, axis=1)) - chosen) / len(data)
    if np.isinf(v):
        problem = cp.Problem(cp.Minimize(objective), conditions(params))
    else:
        penalty = v / 2 * cp.sum_squares(params - inside)
        problem = cp.Problem(cp.Minimize(objective + penalty), conditions(inside))
    solve_quietly(problem)
    for method in ("auto", "mm-qn"):
        results = fit(data, constraint, v=v, method=method)
        assert results.objective == pytest.approx(problem.value, abs=1e-7)
        assert_allclose(results.params, params.value, atol=1e-4)


def test_frequency_weights_and_the_reference(data):
    counts = np.random.default_rng(1).integers(0, 3, len(data))
    data = data.assign(y=pd.Categorical(data.y, list("cabd")))
    weighted, repeated = fit(data, freq_weights=counts), fit(data.loc[data.index.repeat(counts)])
    assert list(weighted.params.columns) == list("abd")
    assert_allclose(weighted.bse, repeated.bse, rtol=1e-8)


def test_a_class_that_a_level_never_takes_is_named(data):
    data = data.assign(g=np.where((data.x3 > 1) & (data.y != "d"), "rare", "common"))
    with pytest.warns(distreg.IdentificationWarning, match=r"as 'd:g\[T.rare\]' grow"):
        results = fit(data, formula="y ~ x1 + g")
    assert results.bse.isna().to_numpy().sum() == 1


def test_more_columns_than_rows_with_a_ridge():
    rng = np.random.default_rng(2)
    design, y = rng.normal(size=(40, 200)), rng.integers(3, size=40)
    results = distreg.GLM(y, design, distreg.Multinomial()).fit(ridge=0.3)
    shares = special.softmax(np.column_stack([np.zeros(40), design @ results.params]), axis=1)
    gradient = design.T @ (shares - np.eye(3)[y])[:, 1:] / 40 + 0.6 * results.params
    assert np.abs(gradient).to_numpy().max() < 1e-8
    assert np.isfinite(results.bse).all(axis=None)


def test_prediction_is_nan_where_an_input_is_missing(data):
    new = data.head(3).assign(x1=[0.0, np.nan, 1.0])
    predicted = fit(data).predict(new)
    assert predicted.iloc[1].isna().all()
    assert_allclose(predicted.iloc[[0, 2]].sum(axis=1), 1)
    assert list(fit(data).predict(new, which="linear").columns) == list("bcd")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": "a"}, {}, "two or more classes"),
        ({"y": lambda data: data.x1}, {}, "fractional"),
        ({}, {"offset": "x1"}, "no offset"),
        ({}, {"constraints": distreg.Isotonic("x4")}, "Did you mean"),
    ],
)
def test_bad_input(data, change, options, message):
    with pytest.raises(distreg.DistregError, match=message):
        fit(data.assign(**change), **options)


def test_the_class_design_equals_its_dense_form():
    rng = np.random.default_rng(3)
    base, mix, source = rng.normal(size=(7, 3)), rng.normal(size=(12, 2)), rng.integers(7, size=12)
    dense = np.array([np.kron(mix[row], base[source[row]]) for row in range(12)])
    design = ClassDesign(DenseDesign(base), source, mix, *np.divmod(np.arange(6), 3))
    rows, columns = np.array([5, 1, 1, 9]), np.array([4, 0, 5])
    for ours, plain in (
        (design, dense),
        (design.take_rows(rows).take_columns(columns), dense[np.ix_(rows, columns)]),
    ):
        right, left = rng.normal(size=(plain.shape[1], 2)), rng.normal(size=(len(plain), 2))
        assert_allclose(ours.toarray(), plain)
        assert_allclose(ours.combine(right).toarray(), plain @ right)
        assert_allclose(ours.rmatvec(left), plain.T @ left)
        assert_allclose(ours.gram(left[:, 0]), plain.T @ (plain * left[:, :1]))
        assert_allclose(ours.gram_diagonal(left[:, 0]), left[:, 0] @ plain**2)


def test_a_class_of_zero_weight_changes_nothing(data):
    weighted = fit(data, freq_weights=(data.y != "a") * 1.0)
    assert_allclose(weighted.params, fit(data[data.y != "a"]).params)
