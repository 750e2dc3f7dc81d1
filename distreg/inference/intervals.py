"""Choose the method of an interval, and apply it to any linear functions of the coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from distreg.arrays import Floats, Matrix, to_dense
from distreg.constraints.base import number
from distreg.errors import DistregError, warn
from distreg.fitting.options import read_conf_method
from distreg.inference.clr import Conditional, ConditionalTests
from distreg.inference.fit import Fit
from distreg.parallel import parallel_map

NAMES = {"clr": "conditional likelihood ratio", "wald": "Wald", "profile": "profile likelihood"}
# Up to this many coefficients and inequalities, "clr" is taken unasked.
_MOST_BY_DEFAULT = 200


def critical_value(alpha: float, df: float = np.inf) -> float:
    """Give the two-sided quantile of Student's t or the normal law. `alpha` is checked."""
    if isinstance(alpha, str) or not 0 < number(alpha, "alpha") < 1:
        raise DistregError(f"alpha must lie between 0 and 1, not {alpha!r}. For 95%, pass 0.05.")
    return float(-special.ndtri(alpha / 2) if np.isinf(df) else -special.stdtrit(df, alpha / 2))


def denominator_df(fit: Fit) -> float:
    """Give the degrees of freedom of t and F: the clusters less one, or else the residuals'."""
    n_clusters = None if fit.covariance is None else fit.covariance.n_clusters
    return fit.statistics.df_resid if n_clusters is None else n_clusters - 1


def reference_df(fit: Fit, use_t: bool | None = None) -> float:
    """Give the degrees of freedom of the reference law, which are infinite for the normal one."""
    return denominator_df(fit) if (fit.options.use_t if use_t is None else use_t) else np.inf


def is_small_for_clr(fit: Fit) -> bool:
    """Tell whether a whole table of "clr" intervals takes only a few seconds."""
    return len(fit.params) <= _MOST_BY_DEFAULT and fit.n_inequalities <= _MOST_BY_DEFAULT


@dataclass(frozen=True)
class Method:
    """The method to use. If that is not the one wanted, `fallback` says why."""

    name: str
    fallback: str | None = None
    unasked: bool = False

    @property
    def for_curves(self) -> "Method":
        """The method for a smooth's band, which "clr" can shrink to a line where it is flat."""
        return Method("wald") if self.unasked else self


def choose(fit: Fit, asked: str | None, *, automatic: bool, quiet: bool = False) -> Method:
    """Give the method that was asked for, or else the fit's, or else the call's default.

    That is "clr" where it is `automatic` and of use, and otherwise "wald". A method that was asked
    for must apply. If the fit's does not, a warning says so, unless the caller is `quiet`.
    """
    wanted = fit.options.conf_method if asked is None else read_conf_method(asked)
    if wanted not in ("clr", None) or (wanted is None and not (automatic and fit.has_inequality)):
        return Method(wanted or "wald")
    if wanted is None and not is_small_for_clr(fit):
        reason = fit.obstacle or (
            f"Above {_MOST_BY_DEFAULT} coefficients or inequalities it is slow, and tried only "
            "after fit(conf_method='clr')."
        )
    elif isinstance(fit.normal, str):
        reason = fit.normal
    else:
        return Method("clr", unasked=wanted is None)
    if asked is not None:
        raise DistregError(f"The {NAMES['clr']} does not apply to this fit. {reason} Use 'wald'.")
    fallback = f"Intervals and p-values are Wald's, not by the {NAMES['clr']}. {reason}"
    if wanted is not None and not quiet:
        warn(fallback)
    return Method("wald", fallback, unasked=wanted is None)


def for_contrasts(fit: Fit, asked: str | None, *, automatic: bool, quiet: bool = False) -> Method:
    """Choose as `choose` does, for functions of the coefficients, which have no profile."""
    method = choose(fit, asked, automatic=automatic, quiet=quiet)
    if method.name != "profile":
        return method
    reason = "Profile intervals are given only for single coefficients."
    if asked is not None:
        raise DistregError(f"{reason} Use 'clr' or 'wald'.")
    return Method("wald", f"Intervals and p-values are Wald's. {reason}")


def conditional_tests(fit: Fit, df: float) -> ConditionalTests:
    """Give the tests of a fit to which "clr" applies."""
    assert not isinstance(fit.normal, str)
    return ConditionalTests(fit.normal, df)


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Linear functions of a fit's coefficients, with their Wald `errors`, under one method.

    `rows` are needed only for "clr". `estimates` may differ from ``rows @ params`` by constants,
    such as an offset. A function whose estimate is NaN has no interval.
    """

    fit: Fit
    method: str
    estimates: Floats
    errors: Floats
    rows: Matrix | None
    df: float

    @cached_property
    def _conditionals(self) -> tuple[list[Conditional], Floats]:
        """The test of each row, and the constant that is added to it."""
        assert self.rows is not None
        tests, params = conditional_tests(self.fit, self.df), self.fit.params
        rows, kinds = np.unique(to_dense(self.rows), axis=0, return_inverse=True)
        found = parallel_map(lambda row: tests.profile(row, row @ params), list(rows), 1, "clr")
        shifts = self.estimates - (rows @ params)[kinds.ravel()]
        shifts[np.abs(shifts) <= 1e-14 * (np.abs(rows) @ np.abs(params))[kinds.ravel()]] = 0.0
        return [found[kind] for kind in kinds.ravel()], shifts

    def limits(self, alpha: float) -> Floats:
        """Give a row of the lower and the upper limit for each function."""
        quantile = critical_value(alpha, self.df)
        if self.method != "clr":
            return self.estimates[:, None] + np.outer(quantile * self.errors, [-1, 1])
        conditionals, shifts = self._conditionals
        limits = {each: each.limits(alpha) for each in dict.fromkeys(conditionals)}
        return np.reshape([limits[each] for each in conditionals], (-1, 2)) + shifts[:, None]

    def pvalues(self, values: Floats | float = 0.0) -> Floats:
        """Test that each function has some value."""
        if self.method != "clr":
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = -np.abs((self.estimates - values) / self.errors)
            return 2 * (
                special.ndtr(ratios) if np.isinf(self.df) else special.stdtr(self.df, ratios)
            )
        conditionals, shifts = self._conditionals
        pairs = zip(conditionals, values - shifts, strict=True)
        return np.array(
            [np.nan if np.isnan(value) else each.pvalue(value) for each, value in pairs]
        )
