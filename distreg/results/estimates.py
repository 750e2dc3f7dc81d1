"""The labelled numbers of a fit: coefficients, constraints, fit statistics and residuals."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.design.sample import Sample
from distreg.inference.fitted import Fitted
from distreg.inference.matrix_terms import find_matrix
from distreg.likelihood.base import Likelihood, Residual

_PerRow = Callable[[Sample, Likelihood, Floats], Floats]


def _mean(sample: Sample, likelihood: Likelihood, params: Floats) -> Floats:
    return likelihood.mean(likelihood.predictor(sample, params))


def _residual(kind: Residual, sample: Sample, likelihood: Likelihood, params: Floats) -> Floats:
    return likelihood.residuals(sample, params, kind)


def _weighted_divergence(sample: Sample, likelihood: Likelihood, params: Floats) -> Floats:
    return np.where(sample.weights > 0, sample.weights * likelihood.divergences(sample, params), 0)


def label_rows(values: Floats, index: pd.Index, classes: pd.Index | None) -> Any:
    """Give a Series, or for values by class a DataFrame, which may lack the reference class."""
    if classes is None or values.ndim == 1:
        return pd.Series(values, index=index)
    return pd.DataFrame(values, index=index, columns=classes[-values.shape[1] :])


def _labelled(
    sample: Sample, function: _PerRow, likelihood: Likelihood, params: Floats, classes: Any
) -> Any:
    # A row of zero weight may have a mean that is not valid.
    with np.errstate(all="ignore"):
        return label_rows(function(sample, likelihood, params), sample.index, classes)


class Estimates:
    """The part of Results that only labels numbers."""

    _fit: Fitted

    def _by_name(self, values: Floats) -> Any:
        layout = self._fit.specification.layout
        if layout.labels:
            names = layout.predictors.names
            classes = self._fit.specification.dataset.response_levels
            return label_rows(np.array(values).reshape(-1, len(names)).T, names, classes)
        return pd.Series(values, index=layout.names, copy=True)

    def _by_row(self, function: _PerRow) -> Any:
        dataset, likelihood = self._fit.specification.dataset, self._fit.specification.likelihood
        return self._fit.live().rows.collect(
            _labelled, function, likelihood, self._fit.params, dataset.response_levels
        )

    @cached_property
    def params(self) -> pd.Series:
        """The coefficients; at finite `v` they may lie outside the constraint sets.

        For `Multinomial` they are a DataFrame, with a column for each class but the reference.
        """
        return self._by_name(self._fit.params)

    @cached_property
    def projected_params(self) -> pd.Series:
        """A nearest point to `params` that meets every constraint."""
        return self._by_name(self._fit.projected)

    @cached_property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The effects of the levels of each factor after the formula's ``|``, by the factor's name.

        The first factor includes the constant, and a later one's first level is zero. With several
        factors only the sums over a row's levels are determined in general. A level is not listed
        if all its rows were left out as singletons or as separated.
        """
        terms, levels = self._fit.specification.dataset.encoder.absorbed, self._fit.absorbed
        return {
            each.term.name: pd.Series(values, each.labels, name=each.term.name).dropna()
            for each, values in zip(terms, levels.effects if levels else (), strict=True)
        }

    @property
    def support(self) -> list[str]:
        """The names of the non-zero `projected_params`, without the intercept."""
        layout = self._fit.specification.layout
        return layout.names[layout.slopes[self._fit.projected[layout.slopes] != 0]].tolist()

    def matrix(self, term: Any = None) -> pd.DataFrame:
        """Arrange the coefficients of a matrix term as a matrix.

        Parameters
        ----------
        term : str or list, optional
            A matrix term, or the ``on=`` of a `Rank` constraint that has a ``shape``. It may be
            left out where the model has only one.

        Returns
        -------
        pandas.DataFrame
        """
        return pd.DataFrame(find_matrix(self._fit, term)[1])

    @property
    def v(self) -> float | Floats:
        """The penalty weight as it was given: one number, or one for each constraint."""
        v = self._fit.options.v
        return v.copy() if v.ndim else float(v)

    @property
    def objective(self) -> float:
        """The value minimised: mean divergence, plus the penalties of `v`, ridge and smooths."""
        return float(self._fit.history[-1])

    @property
    def objective_history(self) -> Floats:
        """The objective at the start and after each iteration."""
        return np.array(self._fit.history)

    @property
    def converged(self) -> bool:
        """Whether the fit has valid means, meets the constraints, and is optimal within `tol`."""
        return self._fit.failure is None

    @property
    def optimality_gap(self) -> float:
        """The share of `objective` that lies above a proven lower bound.

        It is 0 where the optimum is proven global, and NaN where there is no bound. See ``certify``
        in `GLM.fit_distance_penalized`.
        """
        return self._fit.optimality_gap

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return self._fit.n_iter

    @property
    def distances(self) -> pd.Series:
        """The distance from `params` to each constraint's set, in the order given.

        Under another divergence D it is ``sqrt(2 * D)``, so the penalty is always
        ``v * distance**2 / 2``.
        """
        return pd.Series(self._fit.status.distances, name="distance", dtype=float, copy=True)

    @property
    def constraint_table(self) -> pd.DataFrame:
        """For each constraint, its ``v``, ``distance``, whether ``active``, and ``multiplier``.

        The multiplier is the rate at which the objective would fall if the set were widened by a
        unit of distance. For a finite `v` and the Euclidean distance it is ``v * distance``.
        """
        status = self._fit.status
        return pd.DataFrame(
            {
                "constraint": status.labels,
                "v": status.v,
                "distance": status.distances,
                "active": status.active,
                "multiplier": status.multipliers,
            }
        )

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The fitted means; for binomial counts, probabilities."""
        return self._by_row(_mean)

    @cached_property
    def resid_response(self) -> pd.Series:
        """The response less its mean; for binomial counts, in successes."""
        return self._by_row(partial(_residual, "response"))

    @cached_property
    def resid_pearson(self) -> pd.Series:
        """The residuals over their standard deviations, for a dispersion of one."""
        return self._by_row(partial(_residual, "pearson"))

    @cached_property
    def resid_deviance(self) -> pd.Series:
        """The signed square roots of the rows' deviances."""
        return self._by_row(partial(_residual, "deviance"))

    @cached_property
    def bregman_divergences(self) -> pd.Series:
        """Each row's weight times the family's Bregman divergence of its response from its mean."""
        return self._by_row(_weighted_divergence)

    @property
    def bregman_deviance(self) -> float:
        """Twice the sum of `bregman_divergences`, which is the `deviance`."""
        return self._fit.deviance

    @property
    def deviance(self) -> float:
        """The deviance, not divided by the dispersion."""
        return self._fit.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance of a free intercept alone, beside any offset."""
        return self._fit.null_deviance

    @property
    def pearson_chi2(self) -> float:
        """The weighted sum of squared Pearson residuals."""
        return self._fit.statistics.pearson_chi2

    @property
    def scale(self) -> float:
        """The dispersion, which multiplies the family's variance function: fixed or estimated."""
        return self._fit.statistics.scale

    @property
    def llf(self) -> float:
        """The log-likelihood, without penalties; NaN for a family that has none."""
        return self._fit.statistics.llf

    @property
    def nobs(self) -> int:
        """The number of rows of positive weight."""
        return self._fit.specification.totals.n_rows

    @property
    def df_model(self) -> float:
        """The effective number of parameters, less the intercept."""
        return self._fit.df_model

    @property
    def df_resid(self) -> float:
        """The sum of the frequency weights, less the effective number of parameters.

        Rows that cannot vary, as in a level with only zero counts, are left out of both.
        """
        return self._fit.statistics.df_resid

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting effective parameters and an estimated one of the family."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, from the log-likelihood and counting effective parameters.

        Each change under `Fused`, or jump under ``jumps=``, also costs the log of the number of
        levels, for its place.
        """
        return self._fit.bic
