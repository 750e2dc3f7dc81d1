"""Each row's leverage and influence, by one Newton step without it (Pregibon 1981).

The step keeps the active constraints as equalities, and the penalties and the family's own
parameter as they are. With W the rows' weights and K the penalty Hessian, the leverages are the
diagonal of ``W X inv(X' W X + K) X'``, and they add up to the effective number of parameters.
"""

import copy
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults
from statsmodels.stats.outliers_influence import GLMInfluence

from distreg.arrays import Floats, to_dense
from distreg.design.memory import require_memory
from distreg.design.sample import Sample
from distreg.errors import DistregError
from distreg.fitting.geometry import hessian_rows
from distreg.inference.fit import Fit
from distreg.linalg.crossed import Crossed
from distreg.linalg.square_root import positive

# Crossed factors need the inverse of their Gram matrix.
_MOST_LEVELS = 2000


class Influence(GLMInfluence):
    """statsmodels' measures of influence, for a fit with constraints, penalties or absorbed levels.

    `errors` are the standard errors that scale ``dfbetas``.
    """

    def __init__(self, fit: Fit, errors: Floats, *, observed: bool) -> None:
        sample = _checked_rows(fit)
        results = _twin(fit, sample)
        model, scale = results.model, results.scale
        with np.errstate(all="ignore"):
            weights = model.hessian_factor(fit.params, scale, observed=observed)
        if not np.all((weights >= 0) & np.isfinite(weights)):
            raise DistregError(
                "Some rows have a negative or infinite information, so they have no leverage. Pass "
                "observed=False; or, for a mean on the edge of its range, use the default link."
            )
        variances, moves = _responses(fit, sample, weights)
        leverages, roots = weights * variances, np.sqrt(weights)
        residuals = results.resid_pearson / np.sqrt(scale)
        super().__init__(
            results, residuals, roots * model.endog, roots[:, None] * model.exog, leverages
        )
        self.k_vars = self.k_params = fit.statistics.n_effective
        # A row with a coefficient to itself cannot be left out, and its residual is only rounding.
        rest = np.where(leverages < 1 - 1e-8, 1 - leverages, np.nan)
        studentized = residuals / np.sqrt(rest)
        cooks = studentized**2 * leverages / rest / self.k_vars
        with np.errstate(divide="ignore", invalid="ignore"):
            pulls = roots * residuals / rest
            changes = np.where(fit.identification.undetermined, np.nan, moves * pulls[:, None])
            standardized = changes / errors
        self._d_linpred = variances * pulls
        expected = model.hessian_factor(fit.params, scale, observed=False)
        if not np.allclose(expected, weights, rtol=1e-9, atol=0):
            variances = _responses(fit, sample, expected)[0]
        slopes = 1 / model.family.link.deriv(results.mu)
        self._cache: dict[str, Any] = {
            "resid_studentized": studentized,
            "cooks_distance": (cooks, special.fdtrc(self.k_vars, results.df_resid, cooks)),
            "d_params": changes,
            "dfbetas": standardized,
            "d_fittedvalues": slopes * self._d_linpred,
            "_get_prediction": SimpleNamespace(
                se=np.abs(slopes) * np.sqrt(variances),
                linpred=SimpleNamespace(se=np.sqrt(variances)),
            ),
        }

    @property
    def d_linpred(self) -> Floats:
        """How far each row moves its own linear predictor."""
        return self._d_linpred

    def summary_frame(self) -> pd.DataFrame:
        """Give ``dfbetas``, Cook's distance, the standardised residual, the leverage and DFFITS."""
        # statsmodels joins these by label, which multiplies the rows whose labels repeat.
        data = self.results.model.data
        table = pd.DataFrame(self.dfbetas, data.row_labels, [f"dfb_{each}" for each in data.xnames])
        return table.assign(
            cooks_d=self.cooks_distance[0],
            standard_resid=self.resid_studentized,
            hat_diag=self.hat_matrix_diag,
            dffits_internal=self.d_fittedvalues_scaled,
        )


def _checked_rows(fit: Fit) -> Sample:
    sample = fit.rows.in_memory("Influence").counted
    if fit.specification.likelihood.statsmodels_family() is None:
        raise DistregError("Influence needs one of statsmodels' families. Use resid_pearson.")
    if fit.geometry.softening:
        raise DistregError(
            "Influence needs a penalty that is convex near the fit. Refit with v=inf."
        )
    if not (fit.statistics.n_effective > 0 and fit.statistics.scale > 0):
        raise DistregError(
            "Influence needs a free coefficient, and residuals. Loosen a constraint, or use fewer "
            "coefficients."
        )
    n_bytes = 8 * 8 * len(sample.response) * len(fit.params)
    require_memory(n_bytes, "The influence of each row on each coefficient", "Use resid_pearson.")
    return sample


def _twin(fit: Fit, sample: Sample) -> GLMResults:
    """Give statsmodels' results at the fit's coefficients, with any levels in the offset."""
    likelihood, scale = fit.specification.likelihood, float(fit.statistics.scale)
    design, y = to_dense(sample.design.toarray()), sample.response
    family = copy.deepcopy(likelihood.statsmodels_family())
    # The fit stays within the family's domain, so statsmodels need not warn of the link.
    family.safe_links = [type(family.link)]
    with np.errstate(all="ignore"):
        model = GLM(
            pd.DataFrame(
                y if sample.trials is None else np.c_[y, 1 - y] * sample.trials[:, None],
                sample.index,
            ),
            pd.DataFrame(design, sample.index, fit.specification.layout.names.astype(str)),
            family,
            offset=likelihood.predictor(sample, fit.params) - design @ fit.params,
            freq_weights=sample.freq_weights,
            var_weights=sample.var_weights,
        )
    model.scaletype = model.scale = scale
    model.mu = model.predict(fit.params)
    model.df_model, model.df_resid = fit.df_model, fit.statistics.df_resid
    size = len(fit.params)
    covariance = (
        np.full((size, size), np.nan) if fit.covariance is None else fit.covariance.toarray()
    )
    return GLMResults(model, fit.params.copy(), covariance / scale, scale)


def _responses(fit: Fit, sample: Sample, weights: Floats) -> tuple[Floats, Floats]:
    """Give how a unit score in each row moves its own linear predictor, and the coefficients."""
    geometry, roots = fit.geometry, np.sqrt(weights)[:, None]
    basis = to_dense(geometry.basis)
    design, variances = sample.design.matvec(basis), np.zeros(len(weights))
    # Sizes before the levels are taken out, so that a column which they explain looks small.
    sizes = np.linalg.norm(roots * design, axis=0)
    if sample.absorbed:
        design, variances = _within(sample, design, weights)
    penalty = hessian_rows(geometry.penalty_hessians, basis)
    penalty = penalty * np.sqrt(fit.specification.totals.n_obs / fit.statistics.scale)
    sizes = positive(np.hypot(sizes, np.linalg.norm(penalty, axis=0)))
    rows = np.vstack([roots * design, penalty]) / sizes
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    root = (right[values > 1e-10] / sizes).T / values[values > 1e-10]
    whitened = design @ root
    return variances + np.sum(whitened**2, axis=1), whitened @ (basis @ root).T


def _within(sample: Sample, design: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Take the absorbed levels out of some columns, and give the levels' own part of a response."""
    dummies = Crossed.of(sample.absorbed).dummies
    weighted = sparse.csr_array(dummies.T * weights)
    gram = weighted @ dummies
    if len(sample.absorbed) == 1:
        inverse = sparse.diags_array(1 / positive(gram.diagonal()), format="csr")
    elif gram.shape[0] <= _MOST_LEVELS:
        sizes = np.sqrt(positive(gram.diagonal()))[:, None]
        inverse = np.linalg.pinv(gram.toarray() / sizes / sizes.T, 1e-10, True) / sizes / sizes.T
    else:
        raise DistregError(
            f"Influence beside several absorbed factors is limited to {_MOST_LEVELS:,} levels, and "
            f"there are {gram.shape[0]:,}. Absorb one factor, or use resid_pearson."
        )
    levels = dummies.indices.reshape(len(weights), -1).T
    own = sum(inverse[first, second] for first in levels for second in levels)
    return design - dummies @ (inverse @ (weighted @ design)), np.asarray(own)
