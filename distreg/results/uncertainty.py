"""Standard errors and confidence intervals of a fit."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from distreg.arrays import Floats, Indices
from distreg.constraints.base import number
from distreg.constraints.selection import select
from distreg.errors import DistregError, list_names, warn
from distreg.inference.covariance import Covariance
from distreg.inference.profile import Profile
from distreg.inference.statistics import is_estimated
from distreg.results.estimates import Estimates
from distreg.results.fit import Fit
from distreg.results.parallel import parallel_map


def critical_value(alpha: float) -> float:
    """Give the two-sided normal quantile for a level `alpha`, which is checked."""
    if isinstance(alpha, str) or not 0 < number(alpha, "alpha") < 1:
        raise DistregError(f"alpha must lie between 0 and 1, not {alpha!r}. For 95%, pass 0.05.")
    return float(-special.ndtri(alpha / 2))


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
    if is_estimated(fit.options.scale, loss.likelihood):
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
        return 2 * special.ndtr(-np.abs(self._z))

    @cached_property
    def bse(self) -> pd.Series:
        """The standard errors on the active face: 0 where held, NaN where not identified."""
        return self._by_name(self._errors)

    @cached_property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors; NaN for one that is held."""
        return self._by_name(self._z)

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values, conditional on the active face; NaN for a held coefficient."""
        return self._by_name(self._p)

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._fit.options.cov_type

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of the coefficients, conditional on the active face.

        Returns
        -------
        pandas.DataFrame
            Zero for a coefficient that is held, and NaN for one that is not identified.
        """
        matrix, names = known_covariance(self._fit).toarray(), self._fit.specification.layout.names
        return pd.DataFrame(matrix, index=names, columns=names)

    def conf_int(
        self, alpha: float = 0.05, method: str = "wald", *, on: Any = None
    ) -> pd.DataFrame:
        """Give confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        method : {"wald", "profile"}, default "wald"
            Wald intervals are conditional on the active face, and NaN for a coefficient that is
            held. Profile intervals invert the likelihood ratio within the constraints, so they
            stay feasible and exist at a bound. They cost several refits for each coefficient,
            and cover too seldom where many bounds on other coefficients all push it one way.
        on : str, int or list, optional
            The coefficients, chosen as for a constraint; by default all.

        Returns
        -------
        pandas.DataFrame
            The lower and upper limits in columns 0 and 1.

        Raises
        ------
        DistregError
            For profile intervals with a finite `v`, a ridge, a robust covariance or a set that is
            not convex.
        """
        layout = self._fit.specification.layout
        columns = np.arange(len(layout.names)) if on is None else select(on, layout).columns
        return pd.DataFrame(self._limits(alpha, method, columns), index=layout.names[columns])

    def _limits(self, alpha: float, method: str, columns: Indices) -> Floats:
        if method == "profile":
            return _profile_limits(self._fit, columns, alpha)
        if method != "wald":
            raise DistregError(f"Intervals are by 'wald' or 'profile', not by {method!r}.")
        margins = critical_value(alpha) * self._wald_errors[columns]
        return self._fit.params[columns, None] + np.outer(margins, [-1, 1])
