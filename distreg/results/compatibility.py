"""The part of Results that is there for those who come from statsmodels."""

import copy
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats, to_dense
from distreg.design.sample import Sample
from distreg.errors import DistregError
from distreg.inference.fit import Fit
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

        Parameters
        ----------
        observed : bool, default True
            Whether leverages use the observed or the expected information.

        Returns
        -------
        statsmodels.stats.outliers_influence.GLMInfluence
            With ``hat_matrix_diag``, ``cooks_distance``, ``dfbetas`` and ``summary_frame()``.
        """
        fit = self._fit.live()
        fit.rows.in_memory("Influence")
        fit.specification.dataset.encoder.refuse_absorbed("Influence")
        if not all(each.hard for each in fit.problem.penalties) or fit.problem.loss.ridge.any():
            raise DistregError(
                "Influence needs a fit at v=inf without a ridge or a smooth. Use bootstrap()."
            )
        if fit.specification.likelihood.statsmodels_family() is None:
            raise DistregError("Influence needs one of statsmodels' families. Use resid_pearson.")
        basis = to_dense(sparse.csr_array(fit.geometry.basis))
        if fit.identification.undetermined.any() or basis.shape[1] == 0:
            raise DistregError("Influence needs a free coefficient, and all to be identified.")
        twin = _twin(fit, basis)
        influence = twin.get_influence(observed=observed)
        # statsmodels would predict without the offset here, and so scale DFFITS by the exposure.
        prediction = twin.get_prediction(twin.model.exog, offset=twin.model.offset)
        influence._cache = {"_get_prediction": prediction}
        if basis.shape[0] > basis.shape[1]:
            _widen(influence, fit, basis, self._coefficients.wald_errors)
        return influence


def _twin(fit: Fit, basis: Floats) -> Any:
    """Give statsmodels' fit of the same model, in coordinates along the active constraints."""
    from statsmodels.genmod.generalized_linear_model import GLM

    specification = fit.specification
    sample = fit.rows.in_memory("Influence").counted
    coordinates = np.linalg.lstsq(basis, fit.params, rcond=None)[0]
    fixed = sample.linear_predictor(fit.params - basis @ coordinates)
    names = specification.layout.names if len(coordinates) == len(basis) else None
    y = (
        sample.response
        if sample.trials is None
        else np.c_[sample.response, 1 - sample.response] * sample.trials[:, None]
    )
    with warnings.catch_warnings(action="ignore"):
        model = GLM(
            pd.DataFrame(y, sample.index),
            pd.DataFrame(sample.design.matvec(basis), sample.index, names).rename(columns=str),
            copy.deepcopy(specification.likelihood.statsmodels_family()),
            offset=fixed,
            freq_weights=sample.freq_weights,
            var_weights=sample.var_weights,
        )
        results = model.fit(coordinates, scale=fit.statistics.scale, tol=1e-12)
    # statsmodels keeps a given scale as an array, on which its own predictions then fail.
    results._results.scale = float(results.scale)
    return results


def _widen(influence: Any, fit: Fit, basis: Floats, errors: Floats) -> None:
    """Restate the changes in the coordinates as changes in the coefficients."""
    # What rests on the changes in the coordinates is computed first, and kept.
    _ = influence.d_fittedvalues, influence.d_fittedvalues_scaled
    changes, model = influence.d_params @ basis.T, influence.results.model
    influence._cache.update(
        d_params=changes, dfbetas=changes / errors, params_one=fit.params - changes
    )
    model.exog = fit.rows.in_memory("Influence").counted.design.toarray()
    model.data.xnames = fit.specification.layout.names.astype(str).tolist()
