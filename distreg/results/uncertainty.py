"""Standard errors and confidence intervals of a fit."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from distreg.arrays import Floats, Indices
from distreg.constraints.selection import select
from distreg.errors import DistregError, list_names, warn
from distreg.inference.covariance import Covariance
from distreg.inference.fit import Fit
from distreg.inference.intervals import Contrasts, Method, choose, critical_value, reference_df
from distreg.inference.profile import Profile
from distreg.parallel import parallel_map
from distreg.results.estimates import Estimates


def known_covariance(fit: Fit) -> Covariance:
    """Give the covariance, or raise if it was too large to compute."""
    if fit.covariance is None:
        raise DistregError(
            "This fit has too many free coefficients for a covariance. Use fewer, or bootstrap()."
        )
    return fit.covariance


def why_no_likelihood_ratio(fit: Fit) -> str | None:
    """Say why differences in deviance have no known distribution, if that is so."""
    if fit.options.ridge:
        return "A ridge biases the fit, so its deviance has no known distribution. Refit without."
    if fit.specification.layout.in_smooths.any():
        return (
            "Smoothing biases the fit, so its deviance has no known distribution. Write "
            "bs(x, df=6) in place of s(x), or see results.smooths."
        )
    if fit.options.cov_type != "nonrobust":
        return (
            f"A likelihood ratio trusts the family's variance, and {fit.options.cov_type} errors "
            "do not. Refit without cov_type; for overdispersion alone use scale='X2'."
        )
    return None


def why_no_profile(fit: Fit) -> str | None:
    """Say why profile intervals are not valid for a fit, or give None if they are."""
    if np.any(np.isfinite(fit.status.v) & (fit.status.v > 0)):
        return "A finite v biases the fit and leaves it outside the sets. Refit with v=inf."
    if not fit.problem.convex:
        return "A constraint set is not convex. For the stability of a selection use bootstrap()."
    if not fit.solution.converged:
        return f"The fit did not converge. {fit.failure}"
    return why_no_likelihood_ratio(fit)


def _limits_of(profile: Profile, guesses: Floats, column: int) -> Floats:
    return profile.limits(column, guesses[column])


def _profile_limits(fit: Fit, columns: Indices, alpha: float) -> Floats:
    if reason := why_no_profile(fit):
        raise DistregError(f"Profile intervals are not valid for this fit. {reason}")
    loss, scale, quantile = fit.problem.loss, fit.statistics.scale, critical_value(alpha)
    if not scale > 0:
        raise DistregError(
            "The fit leaves no residuals from which to estimate the dispersion, so it has no "
            "profile intervals. Use fewer coefficients, or pass a known scale=."
        )
    if loss.likelihood.estimates_scale(fit.options.scale):
        quantile = -special.stdtrit(fit.statistics.df_resid, alpha / 2)
    errors = np.sqrt(scale / loss.totals.n_obs) / fit.geometry.scales
    if fit.covariance is not None:
        errors = np.fmax(errors, np.sqrt(fit.covariance.variances()))
    guesses = quantile * errors
    if fit.identification.diverging.any():
        # Separated rows leave no curvature to go by, so steps start at a unit of the predictor.
        guesses = np.fmin(guesses, np.sqrt(loss.totals.weight) / fit.geometry.column_sizes)

    profile = Profile(fit.problem, fit.solution, quantile**2 * scale / (2 * loss.totals.n_obs))
    limits, sought = np.full((len(columns), 2), np.nan), ~fit.identification.aliased[columns]
    found = parallel_map(
        partial(_limits_of, profile, guesses), columns[sought].tolist(), 1, "profile"
    )
    limits[sought] = np.reshape(found, (-1, 2))
    if (failed := sought & np.isnan(limits).any(axis=1)).any():
        names = fit.specification.layout.names[columns[failed]]
        warn(f"The refits for {list_names(names)} did not converge, so a profile limit is NaN.")
    return limits + 0.0


def named(table: Any, method: Method) -> Any:
    """Record in a Series or a DataFrame the method of its intervals or p-values."""
    table.attrs["method"] = method.name
    if method.fallback:
        table.attrs["fallback"] = method.fallback
    return table


class Uncertainty(Estimates):
    """The part of Results that says how sure the estimates are."""

    @cached_property
    def _errors(self) -> Floats:
        fit = self._fit
        variances = np.nan if fit.covariance is None else fit.covariance.variances()
        errors = np.where(fit.held, 0.0, np.sqrt(variances))
        return np.where(fit.identification.undetermined, np.nan, errors)

    @cached_property
    def _wald_errors(self) -> Floats:
        return np.where(self._fit.held, np.nan, self._errors)

    @cached_property
    def _z(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._fit.params / self._wald_errors

    @cached_property
    def _p(self) -> Floats:
        return self._contrasts("wald", np.arange(len(self._fit.params))).pvalues()

    @cached_property
    def _known_contrasts(self) -> dict[tuple[str, bytes], Contrasts]:
        return {}

    def _contrasts(self, method: str, columns: Indices) -> Contrasts:
        """Give some coefficients as contrasts, which keep their work for the next call."""
        fit, key = self._fit, (method, columns.tobytes())
        if method == "clr" and key in self._known_contrasts:
            return self._known_contrasts[key]
        rows = sparse.eye_array(len(fit.params), format="csr")[columns] if method == "clr" else None
        estimates, errors = fit.params[columns], self._wald_errors[columns]
        found = Contrasts(fit, method, estimates, errors, rows, reference_df(fit))
        return self._known_contrasts.setdefault(key, found) if method == "clr" else found

    @cached_property
    def bse(self) -> pd.Series:
        """The standard errors, given which constraints are active; NaN where not identified.

        That of a held coefficient is 0. After ``fit(conf_method="clr")`` it is NaN instead, so that
        a table does not show the coefficient as known.
        """
        honest = self._fit.options.conf_method == "clr"
        return self._by_name(self._wald_errors if honest else self._errors)

    @cached_property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors; NaN for one that is held."""
        return self._by_name(self._z)

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: Wald's, unless the fit has ``conf_method="clr"``.

        Wald's take the active constraints as known, and are NaN for a held coefficient.
        ``attrs["method"]`` names the method.
        """
        method = choose(self._fit, None, automatic=False)
        method = Method("wald") if method.name == "profile" else method
        everything = np.arange(len(self._fit.params))
        return named(self._by_name(self._contrasts(method.name, everything).pvalues()), method)

    @property
    def smooths(self) -> pd.DataFrame:
        """For each curve of ``s()`` and ``te()``: its ``edf``, ``weight`` and ``pvalue``.

        ``edf`` counts the effective degrees of freedom: 1 for a line, and 0 for a curve that is
        held flat. ``weight`` multiplies its squared second differences, beside the deviance; a
        surface has a pair. ``pvalue`` tests that the curve is flat, against any shape it has.
        """
        rows = {
            name: (edf, weights if len(weights) > 1 else weights[0], pvalue)
            for name, _, edf, weights, pvalue in self._fit.smooths
        }
        return pd.DataFrame(list(rows.values()), list(rows), ["edf", "weight", "pvalue"])

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals refer to Student's t rather than the normal distribution."""
        return self._fit.options.use_t

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._fit.options.cov_type

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of the coefficients, given which constraints are active.

        Returns
        -------
        pandas.DataFrame
            Zero for a coefficient that is held, and NaN for one that is not identified.
        """
        matrix, names = known_covariance(self._fit).toarray(), self._fit.specification.layout.names
        return pd.DataFrame(matrix, index=names, columns=names)

    def conf_int(
        self, alpha: float = 0.05, method: str | None = None, *, on: Any = None
    ) -> pd.DataFrame:
        """Give confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        method : {"clr", "wald", "profile"}, optional
            By default the fit's ``conf_method``, or else "wald". "clr", the conditional likelihood
            ratio, covers at, near and far from linear bounds, under any covariance. Wald intervals
            take the active constraints as known, and are NaN for a coefficient that is held.
            Profile intervals cost several refits for each coefficient and allow curved sets, but
            cover too seldom where many bounds on other coefficients all push it one way.
        on : str, int or list, optional
            The coefficients, chosen as for a constraint; by default all.

        Returns
        -------
        pandas.DataFrame
            The lower and upper limits in columns 0 and 1. ``attrs["method"]`` names the method.

        Raises
        ------
        DistregError
            If the method that is named does not apply to the fit.
        """
        layout, chosen = self._fit.specification.layout, choose(self._fit, method, automatic=False)
        columns = np.arange(len(layout.names)) if on is None else select(on, layout).columns
        limits = self._limits(alpha, chosen.name, columns)
        return named(pd.DataFrame(limits, index=layout.names[columns]), chosen)

    def _limits(self, alpha: float, method: str, columns: Indices) -> Floats:
        if method == "profile":
            return _profile_limits(self._fit, columns, alpha)
        return self._contrasts(method, columns).limits(alpha)
