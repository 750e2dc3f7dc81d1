"""Constrained GLMs as scikit-learn estimators. Needs the extra ``sklearn``."""

from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from distreg.arrays import Floats
from distreg.constraints.base import Constraint
from distreg.constraints.selection import select
from distreg.constraints.text import as_constraints
from distreg.design.build import from_arrays
from distreg.design.encoders.arrays import ArrayEncoder, with_ones
from distreg.design.layout import Layout, Term
from distreg.errors import DistregError, import_extra, warn
from distreg.families import Binomial, Multinomial
from distreg.fitting.building import specify
from distreg.likelihood.choice import is_categorical, likelihood_for
from distreg.likelihood.mean import MeanModel
from distreg.model import GLM, glm
from distreg.results.prediction import valid_mean

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import (  # noqa: E402
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

__all__ = ["DistanceClassifier", "DistanceRegressor"]

_INTERCEPT = "Intercept"


def _responses(family: Any) -> tuple[float, float]:
    """Give the range of the responses that a family allows."""
    return likelihood_for(family).require_mean_model("an estimator").responses


class _DistanceEstimator(BaseEstimator):
    _misleads = False

    def __init__(
        self,
        family: Any = None,
        constraints: Any = (),
        v: Any = np.inf,
        ridge: float = 0.0,
        fit_intercept: bool = True,
        *,
        formula: str | None = None,
    ) -> None:
        self.family = family
        self.constraints = constraints
        self.v = v
        self.ridge = ridge
        self.fit_intercept = fit_intercept
        self.formula = formula

    def set_params(self, **params: Any) -> Self:
        """Set parameters; ``constraints__k`` sets ``k`` of the one constraint that has it.

        Parameters
        ----------
        **params
            Values by name.

        Returns
        -------
        self
        """
        nested = {key: params.pop(key) for key in list(params) if key.startswith("constraints__")}
        super().set_params(**params)
        for key, value in nested.items():
            name, listed = key.removeprefix("constraints__"), list(as_constraints(self.constraints))
            owners = [
                at for at, each in enumerate(listed) if name in {f.name for f in fields(each)}
            ]
            if len(owners) != 1:
                raise DistregError(
                    f"{key} needs exactly one constraint with the argument {name!r}, and there are "
                    f"{len(owners)}. Search over whole lists of constraints instead."
                )
            listed[owners[0]] = replace(listed[owners[0]], **{name: value})
            self.constraints = listed
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.formula is None
        return tags

    @property
    def _feature_names(self) -> list[str]:
        default = [f"x{position}" for position in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", default))

    def _layout(self) -> Layout:
        """Name the columns. The intercept comes last."""
        names = self._feature_names
        terms = [Term(name, "numeric", at, at + 1, (name,)) for at, name in enumerate(names)]
        if self.fit_intercept:
            terms.append(Term(_INTERCEPT, "intercept", len(names), len(names) + 1))
        index = pd.Index([term.name for term in terms])
        if not index.is_unique:
            raise DistregError(
                f"The name {index[index.duplicated()][0]!r} stands twice among the columns and "
                "the intercept. Rename a column."
            )
        return Layout(index, tuple(terms))

    def _named(self) -> list[Constraint]:
        """Turn positions in ``on=`` into names, so that they count the columns of X alone."""
        layout = self._layout()
        size = self.n_features_in_
        features = Layout(layout.names[:size], layout.terms[:size])

        def named(on: Any) -> Any:
            return (
                on if isinstance(on, str) else features.names[select(on, features).columns].tolist()
            )

        constraints = []
        for constraint in as_constraints(self.constraints):
            on = getattr(constraint, "on", None)
            if isinstance(on, list) and any(isinstance(item, str) for item in on):
                on = [item if isinstance(item, str) else named(item)[0] for item in on]
            elif on is not None:
                on = named(on)
            constraints.append(constraint if on is None else replace(constraint, on=on))  # type: ignore[call-arg]
        return constraints

    def _fit(self, X: Any, y: Any, sample_weight: Any, family: Any) -> Floats:
        """Fit, and give a row of coefficients for each linear predictor, the intercept last."""
        if sample_weight is not None:
            sample_weight = np.asarray(sample_weight, dtype=float)
            if sample_weight.ndim == 0:
                sample_weight = np.full(len(y), sample_weight)
            if not sample_weight.any():
                raise DistregError("Every sample_weight is zero. At least one must be positive.")
        self._misleads = False
        if self.formula is not None:
            return self._fit_formula(X, y, sample_weight, family)
        X = with_ones(X) if self.fit_intercept else X
        dataset = from_arrays(
            y,
            X,
            freq_weights=sample_weight,
            missing="raise",
            categorical_response=is_categorical(family),
        )
        # A column that happens to be constant, in one fold say, must not become the intercept.
        layout, named = self._layout(), hasattr(self, "feature_names_in_")
        encoder = ArrayEncoder(layout.names.tolist(), named, None, {}, bool(self.fit_intercept))
        dataset = replace(dataset, layout=layout, encoder=encoder)
        specification = specify(dataset, family, self._named())
        self.results_ = GLM._like(specification).fit(self.v, ridge=self.ridge)
        params = self.results_._fit.params.reshape(-1, X.shape[1])
        return params.copy() if self.fit_intercept else np.pad(params, ((0, 0), (0, 1)))

    def _fit_formula(self, X: pd.DataFrame, y: Any, sample_weight: Any, family: Any) -> Floats:
        *response, terms = str(self.formula).split("~", 1)
        if response and not (response[0].strip() or "y").isidentifier():
            raise DistregError("The response is the y that fit is given. Leave out the left side.")
        if not self.fit_intercept:
            terms += " - 1"
        name = "y"
        while name in X:
            name += "_"
        options = {"freq_weights": sample_weight, "missing": "raise", "context": {}}
        model = glm(f"{name} ~ {terms}", X.assign(**{name: y}), family, self.constraints, **options)
        self.results_ = model.fit(self.v, ridge=self.ridge)
        fit = self.results_._fit
        params = fit.params.reshape(fit.specification.likelihood.n_predictors, -1)
        layout, names = fit.specification.layout.predictors, self._feature_names
        slopes = (term for term in layout.terms if term.kind != "intercept")
        read = [term.variables for term in slopes for _ in term.columns]
        # scikit-learn takes the i-th coefficient for that of the i-th column of X.
        aligned = all(len(own) == 1 for own in read) and len(set(read)) == len(read)
        places = [names.index(own[0]) for own in read] if aligned else range(len(read))
        self._misleads = not aligned and len(read) == len(names)
        found = np.zeros((len(params), len(names if aligned else read) + 1))
        found[:, list(places)] = params[:, layout.slopes]
        found[:, -1] = params[:, layout.intercepts].sum(axis=1)
        return found

    @property
    def coef_(self) -> Floats:
        """The coefficients but for the intercept."""
        if self._misleads:
            warn(
                "coef_ is in the order of the formula's terms, which are not one for each column "
                "of X, so it cannot rank those columns. Read results_.params, which has names."
            )
        return self._coef

    @coef_.setter
    def coef_(self, values: Floats) -> None:
        self._coef = values

    def _checked(self, X: Any, y: Any = "no_validation", **options: Any) -> Any:
        """Validate X, or X and y. For a formula X becomes a frame, whose columns may be text."""
        if self.formula is None:
            return validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, **options)
        frame = X if hasattr(X, "columns") else check_array(X)
        validate_data(self, frame, skip_check_array=True, reset=options.get("reset", True))
        frame = frame.to_pandas() if hasattr(frame, "to_pandas") else pd.DataFrame(frame)
        frame = frame.set_axis(self._feature_names, axis=1)
        if isinstance(y, str):
            return frame
        check_consistent_length(frame, y := column_or_1d(y, warn=True))
        return frame, y

    def _linear(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        if self.formula is None:
            return X @ self.coef_.T + self.intercept_
        eta = self.results_.predict(X, which="linear").to_numpy()
        if np.isnan(eta).any():
            raise DistregError("X has a missing value. Impute it, or drop the row.")
        if self._coef.ndim == 1:
            return eta
        # As in `coef_`, the reference class has zeros if there are several others.
        eta = eta.reshape(len(eta), -1)
        return np.pad(eta, ((0, 0), (len(self._coef) - eta.shape[1], 0)))

    def _mean(self, eta: Floats) -> Floats:
        return valid_mean(self.results_._fit, eta, np.abs(self.intercept_))


class DistanceRegressor(RegressorMixin, _DistanceEstimator):
    """A constrained GLM for a numeric response.

    Parameters
    ----------
    family : family object, optional
        By default Gaussian.
    constraints : constraint, str, or a list of them, optional
        They refer to a DataFrame's column names, or to ``x0``, ``x1``, ... and the positions of
        an array's columns. The intercept is ``Intercept``.
    v : float or sequence of float, default inf
        The penalty weight, or one for each constraint.
    ridge : float, default 0
        The weight of the sum of squared coefficients.
    fit_intercept : bool, default True
        Whether to add an intercept.
    formula : str, optional
        Terms in the columns, such as ``"s(age) + region"``, in place of a slope for each. `coef_`
        follows the columns of X if each has at most one coefficient, and else the terms.

    Attributes
    ----------
    coef_ : numpy.ndarray of shape (n_features,)
    intercept_ : float
    results_ : distreg.Results
        The fit, for its ``summary()``.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if hasattr(self.family, "variance"):
            tags.target_tags.positive_only = _responses(self.family)[0] == 0
        return tags

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
        sample_weight : array_like of shape (n_samples,), optional
            Frequency weights.

        Returns
        -------
        self
        """
        if is_categorical(self.family):
            raise DistregError("Multinomial predicts classes. Use DistanceClassifier.")
        X, y = self._checked(X, y, y_numeric=True)
        params = self._fit(X, y, sample_weight, self.family)[0]
        self.coef_, self.intercept_ = params[:-1], float(params[-1])
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the mean for each row of `X`."""
        return self._mean(self._linear(X))


class DistanceClassifier(ClassifierMixin, _DistanceEstimator):
    """A constrained binomial or multinomial model. The first of `classes_` is the reference.

    Parameters
    ----------
    family : family object, optional
        By default Binomial for two classes and Multinomial for more.
    constraints : constraint, str, or a list of them, optional
        As for `DistanceRegressor`. With several classes, a name stands for each class.
    v : float or sequence of float, default inf
        The penalty weight, or one for each constraint.
    ridge : float, default 0
        The weight of the sum of squared coefficients. Separable classes need one above 0.
    fit_intercept : bool, default True
        Whether to add an intercept.
    formula : str, optional
        Terms in the columns, such as ``"s(age) + region"``, in place of a slope for each. `coef_`
        follows the columns of X if each has at most one coefficient, and else the terms.

    Attributes
    ----------
    classes_ : numpy.ndarray of shape (n_classes,)
    coef_ : numpy.ndarray of shape (1, n_features) or (n_classes, n_features)
        With more than two classes, the reference has a row of zeros.
    intercept_ : numpy.ndarray of shape (1,) or (n_classes,)
    results_ : distreg.Results
        The fit, for its ``summary()``.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.family is None or is_categorical(self.family)
        return tags

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
            Class labels.
        sample_weight : array_like of shape (n_samples,), optional
            Frequency weights. A class with no weight is left out of `classes_`.

        Returns
        -------
        self
        """
        X, labels = self._checked(X, y)
        check_classification_targets(labels)
        counted = np.asarray(1 if sample_weight is None else sample_weight) != 0
        weighted = counted.shape == labels.shape and counted.any()
        self.classes_ = np.unique(labels[counted] if weighted else labels)
        if len(self.classes_) < 2:
            raise DistregError("y has only one class. A classifier needs at least two classes.")
        family = self._family()
        if is_categorical(family):
            response = pd.Categorical(labels, np.unique(labels))
        else:
            response = labels == self.classes_[1]
        params = self._fit(X, response, sample_weight, family)
        if len(params) > 1:
            params = np.pad(params, ((1, 0), (0, 0)))
        self.coef_, self.intercept_ = params[:, :-1], params[:, -1]
        return self

    def _family(self) -> Any:
        if self.family is None:
            return Binomial() if len(self.classes_) == 2 else Multinomial()
        if is_categorical(self.family):
            return self.family
        if _responses(self.family) != (0, 1):
            raise DistregError("A classifier needs the family Binomial or Multinomial.")
        if len(self.classes_) > 2:
            raise DistregError(
                f"Only binary classification is supported with this family, and y has "
                f"{len(self.classes_)} classes. Use Multinomial."
            )
        return self.family

    def _mean_model(self) -> MeanModel:
        return self.results_._fit.specification.likelihood.require_mean_model("a classifier")

    def predict_proba(self, X: Any) -> Floats:
        """Predict the probability of each of `classes_`, for each row of `X`."""
        eta = self._linear(X)
        if self.results_._fit.specification.dataset.response_levels is not None:
            return self._mean(eta[:, 1 - len(self.classes_) :])
        # Beyond the boundary of a log or identity link, the class is as certain as it can be.
        second = self._mean(np.clip(eta, *self._mean_model().domain))
        return np.hstack([1 - second, second])

    def decision_function(self, X: Any) -> Floats:
        """Give each row's scores; for two classes one score, positive for the second class."""
        eta = self._linear(X)
        if len(self.classes_) > 2:
            return eta
        mean_model = self._mean_model()
        scores = eta[:, 0] - mean_model.link.predictor(np.array(0.5))
        return scores if mean_model.increasing else -scores

    def predict(self, X: Any) -> Any:
        """Predict the most probable class for each row of `X`."""
        scores = self.decision_function(X)
        return self.classes_[scores.argmax(axis=1) if scores.ndim > 1 else (scores > 0).astype(int)]
