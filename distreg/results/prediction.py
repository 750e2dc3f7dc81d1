"""Predicted means with their standard errors and confidence intervals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from distreg.arrays import Floats, Mask
from distreg.design.matrices.base import Design
from distreg.design.sample import Sample
from distreg.errors import DistregError, warn
from distreg.inference.covariance import Covariance
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import (
    NAMES,
    Contrasts,
    known_covariance,
    named,
    reference_df,
)
from distreg.likelihood.base import Likelihood
from distreg.likelihood.choice import ONE_AGAINST_THE_REST
from distreg.likelihood.mean import MeanModel
from distreg.report.methods import for_contrasts
from distreg.results.estimates import Estimates, label_rows


class Prediction:
    """Predictions and their uncertainty, made by `Results.get_prediction`.

    For `Multinomial` each array has a column for each class.

    Attributes
    ----------
    predicted, predicted_mean : numpy.ndarray
        The predictions.
    se, se_mean : numpy.ndarray
        Their standard errors by the delta method, given which constraints are active. They are NaN
        where the constraints hold a prediction or the data do not identify it.
    method : str
        That of the intervals: "clr" or "wald".
    """

    def __init__(self, labelled: Any, linear: Contrasts, mean_model: MeanModel | None) -> None:
        """Keep predictions whose linear predictors, under `mean_model` if given, are `linear`."""
        self._labelled, self._linear, self._mean_model = labelled, linear, mean_model
        self.method = linear.method.name
        eta, errors = (each.reshape(labelled.shape) for each in (linear.estimates, linear.errors))
        self.predicted = self.predicted_mean = labelled.to_numpy(copy=True)
        with np.errstate(all="ignore"):
            slope = 1.0 if mean_model is None else np.abs(mean_model.link.derivatives(eta)[0])
            self.se = self.se_mean = slope * errors

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Give intervals for the linear predictor, carried over to the scale of the mean.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        numpy.ndarray
            The lower and upper limits along the last axis, within the range of the mean.
        """
        ends = self._linear.limits(alpha).reshape(*self.predicted.shape, 2)
        if (model := self._mean_model) is None:
            return ends
        with np.errstate(all="ignore"):
            limits = np.sort(model.mean(np.clip(ends, *model.domain)), axis=-1)
            # The inverse link of a Gaussian model has a pole, past which the ends change places.
            if not model.bounded and np.isinf(model.mean(np.zeros(1))[0]):
                limits[ends[..., 0] * ends[..., 1] <= 0] = (-np.inf, np.inf)
        return limits

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions, under statsmodels' column names.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``; for the linear
            predictor ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``. For `Multinomial` each
            has the classes under it.
        """
        names = ["predicted", "se", "ci_lower", "ci_upper"]
        if self._mean_model is not None:
            names = ["mean", *(f"mean_{name}" for name in names[1:])]
        limits, columns = self.conf_int(alpha), pd.Index(names)
        if self.predicted.ndim == 2:
            columns = pd.MultiIndex.from_product([names, self._labelled.columns])
        values = np.column_stack([self.predicted, self.se, limits[..., 0], limits[..., 1]])
        return named(pd.DataFrame(values, self._labelled.index, columns), self._linear.method)

    def __repr__(self) -> str:
        return f"Prediction with 95% intervals ({NAMES[self.method]})\n{self.summary_frame()}"

    def _repr_html_(self) -> str:
        return self.summary_frame()._repr_html_()


def _errors(design: Design, covariance: Covariance, held: Mask) -> Floats:
    """Give each row's standard error; NaN if the constraints fix a row that is not all zeros."""
    errors = np.sqrt(covariance.of_rows(design))
    if covariance.basis.shape[1] < len(held):
        # Uneven weights show how large a row's terms are, without letting them cancel.
        probe = np.random.default_rng(0).uniform(1, 2, len(held))
        terms = np.abs(design.matvec(probe * np.sqrt(np.nan_to_num(covariance.variances()))))
        only_held = (errors == 0) & (design.matvec(probe * held) != 0)
        errors[only_held | (errors < 1e-13 * terms)] = np.nan
    return errors


def _gradients(sample: Sample, likelihood: Likelihood, params: Floats) -> pd.DataFrame:
    return pd.DataFrame(likelihood.prediction_gradients(sample, params).toarray())


def _predictor_errors(
    sample: Sample, likelihood: Likelihood, params: Floats, covariance: Covariance, held: Mask
) -> pd.DataFrame:
    errors = _errors(likelihood.prediction_gradients(sample, params), covariance, held)
    return pd.DataFrame(errors.reshape(len(sample.index), -1 if len(errors) else 1))


def _linear_predictor(sample: Sample, likelihood: Likelihood, params: Floats) -> Floats:
    return likelihood.predictor(sample, params)


def valid_mean(fit: Fitted, eta: Floats, terms: Floats) -> Floats:
    """Give the means of new rows: NaN, with a warning, where the link leaves their range.

    `terms` is the size of what was added up in each linear predictor.
    """
    likelihood, middle = fit.specification.likelihood, fit.specification.totals.mean_response
    inside, outside = eta, np.zeros(eta.shape, dtype=bool)
    if (model := likelihood.mean_model) and model.bounded:
        inside = np.clip(eta, *model.domain)
        # A row that was fitted on the boundary is off it by the rounding of the whole fit.
        usual = np.abs(model.usual_predictor(middle))
        outside = np.abs(eta - inside) > 1e-8 * usual + 1e-11 * np.abs(terms)
    if outside.any():
        warn(
            f"{outside.sum():,} row(s) lie where the {likelihood.link_name} link gives no valid "
            "mean, and are predicted as NaN. See predict(which='linear')."
        )
    with np.errstate(all="ignore"):
        return likelihood.mean(np.where(outside, np.nan, inside))


class Predictions(Estimates):
    """The part of Results that predicts, and says how sure a prediction is."""

    def _new_data(self, data: Any, exog: Any) -> Any:
        """Give the new rows, under our name for them or under statsmodels'."""
        if data is not None and exog is not None:
            raise DistregError("exog is another name for data. Pass only one of them.")
        return exog if data is None else data

    def predict(
        self,
        data: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        exog: Any = None,
    ) -> pd.Series:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        data : frame, dict or array, optional
            New rows, in the form that the model was given. By default the fitted rows.
        offset, exposure : str or array_like, optional
            For the new rows. If the model took one from a column, that column of `data` is used;
            if it was given an array, one must be passed.
        which : {"mean", "linear"}, default "mean"
            The mean, or the linear predictor with its offset.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        pandas.Series
            One value for each row; NaN where an input is missing. For `Multinomial`, a DataFrame
            with a column for each class.
        """
        if which not in ("mean", "linear"):
            raise DistregError(f"which must be 'mean' or 'linear', not {which!r}.")
        if (data := self._new_data(data, exog)) is None:
            if offset is not None or exposure is not None:
                raise DistregError("An offset or exposure applies to new rows. Pass data as well.")
            if which == "mean":
                return self.fittedvalues.copy()
            return self._by_row(_linear_predictor)
        specification = self._fit.specification
        rows = specification.dataset.encoder.encode(data, offset=offset, exposure=exposure)
        eta = specification.likelihood.linear(rows.design, self._fit.params)
        if rows.absorbed and self._fit.absorbed:
            eta = eta + self._fit.absorbed.of_rows(rows)
        shift = np.where(rows.complete, 0.0 if rows.offset is None else rows.offset, np.nan)
        eta = (eta.T + shift).T
        if which == "mean":
            terms = specification.likelihood.linear(rows.design, np.abs(self._fit.params))
            eta = valid_mean(self._fit, eta, terms)
        return label_rows(eta, rows.index, specification.dataset.response_levels)

    def get_prediction(
        self,
        data: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        conf_method: str | None = None,
        exog: Any = None,
    ) -> Prediction:
        """Predict with standard errors and confidence intervals for the mean.

        Parameters
        ----------
        data, offset, exposure, which, exog
            As for `predict`.
        conf_method : {"clr", "wald"}, optional
            The method of the intervals; by default "clr" if that is the fit's.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        fit, data = self._fit, self._new_data(data, exog)
        fit.specification.dataset.encoder.refuse_absorbed("The error of a prediction")
        method = for_contrasts(fit, conf_method, automatic=False)
        dataset, likelihood = fit.specification.dataset, fit.specification.likelihood
        covariance, mean_model = known_covariance(fit), likelihood.mean_model
        labelled = self.predict(data, offset=offset, exposure=exposure, which=which)
        values = labelled.to_numpy()
        if values.ndim == 2 and which == "linear":
            raise DistregError(
                f"For {likelihood.name}, get_prediction gives probabilities. "
                "For log odds use t_test."
            )
        if data is None:
            rows = fit.live().rows
        else:
            new = dataset.encoder.encode(data, offset=offset, exposure=exposure)
            rows = Sample(new.design, np.zeros(len(new.index)), new.index, new.offset)
        errors = rows.collect(_predictor_errors, likelihood, fit.params, covariance, fit.held)
        errors = np.where(np.isnan(values), np.nan, errors.to_numpy().reshape(values.shape))
        design = None
        if fit.specification.layout.in_smooths.any() and fit.region is not None:
            method = method.for_curves
        if method.name == "wald" and method.cut and isinstance(rows, Sample) and values.ndim == 1:
            design = likelihood.prediction_gradients(rows, fit.params).tosparse()
        elif method.name == "clr":
            design = rows.collect(_gradients, likelihood, fit.params).to_numpy()
            design = design.reshape(values.size, len(fit.params))
        if values.ndim == 2:
            mean_model = ONE_AGAINST_THE_REST
            with np.errstate(all="ignore"):
                eta, errors = special.logit(values), errors / (1 - values)
                if design is not None:
                    design = np.nan_to_num(design / (1 - values.reshape(-1, 1)))
        else:
            eta = self.predict(data, offset=offset, exposure=exposure, which="linear").to_numpy()
        linear = Contrasts(fit, method, eta.ravel(), errors.ravel(), design, reference_df(fit))
        return Prediction(labelled, linear, mean_model if which == "mean" else None)
