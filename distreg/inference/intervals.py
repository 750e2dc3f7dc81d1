"""Intervals and p-values for any linear functions of the coefficients, by each method."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse, special

from distreg.arrays import Floats, Indices, Matrix, to_dense
from distreg.constraints.base import number
from distreg.errors import DistregError, list_names, warn
from distreg.inference.clr import Conditional, ConditionalTests
from distreg.inference.covariance import Covariance
from distreg.inference.fit import Fit
from distreg.inference.fitted import Fitted
from distreg.inference.normal_model import NormalModel
from distreg.inference.profile import Profile
from distreg.inference.shaped_bands import reaches
from distreg.parallel import parallel_map

NAMES = {"clr": "conditional likelihood ratio", "wald": "Wald", "profile": "profile likelihood"}
# Up to this many coefficients and inequalities, "clr" is taken unasked.
MOST_BY_DEFAULT = 200


def critical_value(alpha: float, df: float = np.inf) -> float:
    """Give the two-sided quantile of Student's t or the normal distribution. `alpha` is checked."""
    if isinstance(alpha, str) or not 0 < number(alpha, "alpha") < 1:
        raise DistregError(f"alpha must lie between 0 and 1, not {alpha!r}. For 95%, pass 0.05.")
    return float(-special.ndtri(alpha / 2) if np.isinf(df) else -special.stdtrit(df, alpha / 2))


def known_covariance(fit: Fitted) -> Covariance:
    """Give the covariance, or raise if it was too large to compute."""
    if fit.covariance is None:
        raise DistregError(
            "This fit has too many free coefficients for a covariance. Use fewer, or bootstrap()."
        )
    return fit.covariance


def denominator_df(fit: Fitted) -> float:
    """Give the degrees of freedom of t and F: the clusters less one, or else the residuals'."""
    n_clusters = None if fit.covariance is None else fit.covariance.n_clusters
    return fit.statistics.df_resid if n_clusters is None else n_clusters - 1


def reference_df(fit: Fitted, use_t: bool | None = None) -> float:
    """Give the degrees of freedom of the reference distribution; infinite for the normal."""
    return denominator_df(fit) if (fit.options.use_t if use_t is None else use_t) else np.inf


def is_small_for_clr(fit: Fitted) -> bool:
    """Tell whether a whole table of "clr" intervals takes only a few seconds."""
    return len(fit.params) <= MOST_BY_DEFAULT and fit.n_inequalities <= MOST_BY_DEFAULT


@dataclass(frozen=True)
class Method:
    """The method to use. If that is not the one wanted, `fallback` says why.

    With `cut`, Wald's limits are cut to the values that the constraints allow, and obey the
    shapes of smooths.
    """

    name: str
    fallback: str | None = None
    unasked: bool = False
    cut: bool = False

    @property
    def for_curves(self) -> "Method":
        """The method for a smooth's band, which "clr" can shrink to a line where it is flat."""
        return Method("wald", cut=True) if self.unasked else replace(self, cut=True)

    @property
    def needs_rows(self) -> bool:
        """Whether the estimate and the error of a function are not enough for its interval."""
        return self.name == "clr" or self.cut


WALD = Method("wald")


def named(table: Any, method: Method) -> Any:
    """Record in a Series or a DataFrame the method of its intervals or p-values."""
    table.attrs["method"] = method.name
    if method.fallback:
        table.attrs["fallback"] = method.fallback
    return table


def conditional_tests(fit: Fitted, df: float) -> ConditionalTests:
    """Give the tests of a fit to which "clr" applies."""
    assert isinstance(fit.normal, NormalModel)
    return ConditionalTests(fit.normal, df)


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Linear functions of a fit's coefficients, with their Wald `errors`, under one method.

    `rows` may be None unless the method needs them. `estimates` may differ from ``rows @ params``
    by constants, such as an offset. A function whose estimate is NaN has no interval.
    """

    fit: Fitted
    method: Method
    estimates: Floats
    errors: Floats
    rows: Matrix | None
    df: float

    @cached_property
    def _shifts(self) -> Floats:
        """The constant that is added to each row."""
        assert self.rows is not None
        shifts = self.estimates - self.rows @ self.fit.params
        rounding = 1e-14 * (abs(self.rows) @ np.abs(self.fit.params))
        return np.where(np.abs(shifts) <= rounding, 0.0, shifts)

    @cached_property
    def _conditionals(self) -> list[Conditional]:
        assert self.rows is not None
        rows, kinds = np.unique(to_dense(self.rows), axis=0, return_inverse=True)
        found = conditional_tests(self.fit, self.df).profiles(rows, self.fit.params)
        return [found[kind] for kind in kinds.ravel()]

    def limits(self, alpha: float) -> Floats:
        """Give a row of the lower and the upper limit for each function."""
        quantile, fit = critical_value(alpha, self.df), self.fit
        if self.method.name == "clr":
            known = {each: each.limits(alpha) for each in dict.fromkeys(self._conditionals)}
            limits = np.reshape([known[each] for each in self._conditionals], (-1, 2))
            return limits + self._shifts[:, None]
        estimates, errors = self.estimates[:, None], self.errors[:, None]
        limits = estimates + quantile * errors * [-1, 1]
        if not self.method.cut or self.rows is None or (region := fit.region) is None:
            return limits
        rows, shifts = sparse.csr_array(self.rows), self._shifts[:, None]
        if region.shaped is not None and fit.covariance is not None:
            reach = reaches(region, fit.covariance, fit.params, rows, self.errors, quantile)
            limits = estimates + reach * errors * [-1, 1]
            # A limit that the shape stops at zero is found only so closely.
            limits[(np.abs(limits) < 1e-5 * errors) & (reach != quantile)] = 0.0
        cut = region.cut(rows, limits - shifts, fit.params)
        return np.where(cut == limits - shifts, limits, cut + shifts)

    def pvalues(self, values: Floats | float = 0.0) -> Floats:
        """Test that each function has some value."""
        if self.method.name != "clr":
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = -np.abs((self.estimates - values) / self.errors)
            return 2 * (
                special.ndtr(ratios) if np.isinf(self.df) else special.stdtr(self.df, ratios)
            )
        pairs = zip(self._conditionals, values - self._shifts, strict=True)
        return np.array(
            [np.nan if np.isnan(value) else each.pvalue(value) for each, value in pairs]
        )


def _limits_of(profile: Profile, guesses: Floats, column: int) -> Floats:
    return profile.limits(column, guesses[column])


def profile_limits(fit: Fit, columns: Indices, alpha: float) -> Floats:
    """Give a row of limits for each of some coefficients, by inverting the likelihood ratio."""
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
