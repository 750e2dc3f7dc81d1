"""The part of Results that is there for those who come from statsmodels."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.design.sample import Sample
from distreg.errors import DistregError
from distreg.inference.statistics import null_loglike
from distreg.likelihood.base import Likelihood
from distreg.results.uncertainty import Uncertainty


def _working_residual(sample: Sample, likelihood: Likelihood, params: Floats) -> Floats:
    eta = likelihood.predictor(sample, params)
    model = likelihood.require_mean_model("a working residual", "Use resid_response.")
    return (sample.response - model.mean(eta)) / model.link.derivatives(eta)[0]


class Compatibility(Uncertainty):
    """statsmodels' names for what is known already, and its own class for influence."""

    @property
    def family(self) -> Any:
        """The family of the fit."""
        return self._fit.specification.likelihood.family

    @property
    def mu(self) -> Floats:
        """The `fittedvalues`, as an array."""
        return self.fittedvalues.to_numpy(copy=True)

    @property
    def resid(self) -> pd.Series:
        """The response less its mean: statsmodels' other name for `resid_response`."""
        return self.resid_response

    @cached_property
    def resid_working(self) -> pd.Series:
        """The residuals on the scale of the link; for binomial counts, those of the proportions."""
        return self._by_row(_working_residual)

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of a free intercept alone, at this fit's `scale`."""
        fit = self._fit
        return null_loglike(
            fit.specification.likelihood,
            fit.specification.totals.n_obs,
            fit.statistics,
            fit.deviance,
            fit.null_deviance,
        )

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Give a pseudo R-squared from `llf` and `llnull`.

        Parameters
        ----------
        kind : {"cs", "mcf"}, default "cs"
            That of Cox and Snell, or of McFadden.

        Returns
        -------
        float
        """
        if str(kind).lower().startswith("mcf"):
            return 1 - self.llf / self.llnull
        if str(kind).lower() not in ("cs", "cox", "lr"):
            raise DistregError(f"kind must be 'cs' or 'mcf', not {kind!r}.")
        return float(-np.expm1(2 * (self.llnull - self.llf) / self._fit.specification.totals.n_obs))

    def get_influence(self, observed: bool = True) -> Any:
        """Give each row's leverage and influence, with the active constraints as equalities.

        The weights of smooths, and the family's own parameter, are taken as fixed. Cook's distance
        is divided by the effective number of parameters.

        Parameters
        ----------
        observed : bool, default True
            Whether leverages use the observed or the expected information.

        Returns
        -------
        statsmodels.stats.outliers_influence.GLMInfluence
            With ``hat_matrix_diag``, ``cooks_distance``, ``dfbetas`` and ``summary_frame()``.
        """
        from distreg.results.influence import Influence

        return Influence(self._fit.live(), self._coefficients.wald_errors, observed=observed)
