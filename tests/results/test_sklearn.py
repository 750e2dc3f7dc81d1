import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import distreg as d
from distreg.sklearn import DistanceClassifier, DistanceRegressor


# The checks use tiny data sets, which are often separable or wider than long.
@pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")
@pytest.mark.filterwarnings("ignore:The fit did not converge. The separation")
@parametrize_with_checks(
    [
        DistanceRegressor(),
        DistanceRegressor(d.Poisson(), d.Box(-5, 5), v=10.0, ridge=0.01),
        DistanceClassifier(),
        DistanceClassifier(d.Binomial(d.links.Probit()), d.Ball(10), ridge=0.01),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 3)), columns=["age", "body mass", "dose"])
    return X, X @ [0.6, -0.4, 0.0] + rng.normal(size=300)


@pytest.mark.filterwarnings("ignore:'C' was deprecated:FutureWarning")
def test_agrees_with_scikit_learns_own_models(data):
    X, y = data
    weights, counts = np.arange(300) % 3, np.floor(np.exp(y))
    for ours, theirs, target in (
        (DistanceRegressor(constraints=d.NonNegative()), LinearRegression(positive=True), y),
        (DistanceRegressor(d.Poisson(), ridge=0.1), PoissonRegressor(alpha=0.2, tol=1e-12), counts),
        (
            DistanceClassifier(),
            LogisticRegression(C=1e12, tol=1e-12),
            np.where(y > 0, "up", "down"),
        ),
    ):
        ours.fit(X, target, weights), theirs.fit(X, target, weights)
        assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
        assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)
    classes = np.digitize(y, [-0.5, 0.5])
    expected = LogisticRegression(C=1e12, tol=1e-12).fit(X, classes).predict_proba(X)
    assert_allclose(DistanceClassifier().fit(X, classes).predict_proba(X), expected, atol=1e-6)


def test_constraints_by_name_and_by_position(data):
    X, y = data
    named = DistanceRegressor(constraints="body mass >= 0").fit(X, y)
    assert named.coef_[1] == 0
    assert "held at bound" in str(named.results_.summary())
    for constraint in ("x1 >= 0", *map(d.NonNegative, (1, -2, [False, True, False], ["x0", -2]))):
        for values in (X.to_numpy(), sparse.csr_array(X.to_numpy())):
            assert_allclose(
                DistanceRegressor(constraints=constraint).fit(values, y).coef_, named.coef_
            )
    with pytest.raises(d.DistregError, match="position 3"):
        DistanceRegressor(constraints=d.NonNegative(3)).fit(X, y)
    several = DistanceClassifier(constraints="body mass >= 0").fit(X, np.digitize(y, [-0.5, 0.5]))
    assert several.coef_[:, 1].min() == 0


def test_a_constant_column_is_not_taken_for_the_intercept(data):
    X, y = data
    fitted = DistanceRegressor(constraints=d.NonNegative(), fit_intercept=False).fit(
        X.assign(dose=1), y - 5
    )
    assert (fitted.coef_[2], fitted.intercept_) == (0, 0)


def test_pipeline_and_grid_search(data):
    X, y = data
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), DistanceRegressor())
    grid = {
        "distanceregressor__constraints": [["age <= 0"], ["age >= 0", "dose = 0"]],
        "distanceregressor__v": [10.0, np.inf],
    }
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, y)
    assert search.best_params_["distanceregressor__constraints"] == ["age >= 0", "dose = 0"]


def test_the_wrong_family_is_refused(data):
    X, y = data
    with pytest.raises(d.DistregError, match="Binomial or Multinomial"):
        DistanceClassifier(d.Poisson()).fit(X, y > 0)
    with pytest.raises(d.DistregError, match="Use DistanceClassifier"):
        DistanceRegressor(d.Multinomial()).fit(X, y)


def test_a_grid_varies_an_argument_of_a_constraint(data):
    X, y = data
    estimator = DistanceRegressor(constraints=[d.Sparse(1), d.Box(-9, 9)])
    search = GridSearchCV(estimator, {"constraints__k": [0, 2]}).fit(X, y)
    assert np.count_nonzero(search.best_estimator_.coef_) == 2
    assert estimator.constraints[0].k == 1
    with pytest.raises(d.DistregError, match="exactly one constraint with the argument 'on'"):
        estimator.set_params(constraints__on=0)


@pytest.mark.parametrize("formula", ["c + a + b", "c + b", "I(c**3) + a", "0 + c + a"])
def test_a_formulas_coefficients_follow_the_columns(formula):
    from sklearn.feature_selection import SelectFromModel

    X = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=list("abc"))
    classes = np.digitize(X.c + np.random.default_rng(1).normal(size=300), [-1, 1])
    for kind, y in (DistanceRegressor, 3 * X.c), (DistanceClassifier, classes):
        selector = SelectFromModel(kind(formula=formula)).fit(X, y)
        assert selector.get_feature_names_out().tolist() == ["c"]


def test_coefficients_that_only_seem_to_follow_the_columns_are_warned_of():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=list("abc"))
    fitted = DistanceRegressor(formula="c * a").fit(X, X.a * X.c)
    assert_allclose(fitted.predict(X), X.a * X.c, atol=1e-9)
    with pytest.warns(UserWarning, match="order of the formula's terms"):
        assert_allclose(fitted.coef_, [0, 0, 1], atol=1e-9)
