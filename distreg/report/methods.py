"""Choose the method of an interval, and say why one does not apply."""

from typing import Any

import numpy as np

from distreg.constraints.base import flag
from distreg.errors import DistregError, warn
from distreg.fitting.options import read_conf_method
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import MOST_BY_DEFAULT, NAMES, Method, is_small_for_clr
from distreg.inference.normal_model import NormalModel
from distreg.report.notes import words


def choose(fit: Fitted, asked: str | None, *, automatic: bool, quiet: bool = False) -> Method:
    """Give the method that was asked for, or else the fit's, or else the call's default.

    That is "clr" where it is `automatic` and of use, and otherwise "wald". A method that was asked
    for must apply. If the fit's does not, a warning says so, unless the caller is `quiet`.
    """
    wanted = fit.options.conf_method if asked is None else read_conf_method(asked)
    if wanted not in ("clr", None) or (wanted is None and not (automatic and fit.has_inequality)):
        return Method(wanted or "wald")
    if wanted is None and not is_small_for_clr(fit):
        reason = fit.obstacle or (
            f"Above {MOST_BY_DEFAULT} coefficients or inequalities it is slow, and tried only "
            "after fit(conf_method='clr')."
        )
    elif not isinstance(fit.normal, NormalModel):
        reason = fit.normal
    else:
        return Method("clr", unasked=wanted is None)
    if asked is not None:
        raise DistregError(
            f"The {NAMES['clr']} does not apply to this fit. {words(reason)} Use 'wald'."
        )
    fallback = f"Intervals and p-values are Wald's, not by the {NAMES['clr']}. {words(reason)}"
    if wanted is not None and not quiet:
        warn(fallback)
    return Method("wald", fallback, unasked=wanted is None, cut=fit.region is not None)


def for_contrasts(
    fit: Fitted, asked: str | None, *, automatic: bool, quiet: bool = False
) -> Method:
    """Choose as `choose` does, for functions of the coefficients, which have no profile."""
    method = choose(fit, asked, automatic=automatic, quiet=quiet)
    if method.name != "profile":
        return method
    reason = "Profile intervals are given only for single coefficients."
    if asked is not None:
        raise DistregError(f"{reason} Use 'clr' or 'wald'.")
    return Method("wald", f"Intervals and p-values are Wald's. {reason}", cut=True)


def why_no_likelihood_ratio(fit: Fitted) -> str | None:
    """Say why differences in deviance have no known distribution, if that is so."""
    if fit.options.ridge:
        return "A ridge biases the fit, so its deviance has no known distribution. Refit without."
    if fit.specification.layout.in_smooths.any():
        return (
            "Smoothing biases the fit, so its deviance has no known distribution. Write "
            "bs(x, df=6) in place of s(x), or use 'clr' intervals."
        )
    if fit.options.cov_type != "nonrobust":
        return (
            f"A likelihood ratio trusts the family's variance, and {fit.options.cov_type} errors "
            "do not. Refit without cov_type; for overdispersion alone use scale='X2'."
        )
    return None


def why_no_profile(fit: Fitted) -> str | None:
    """Say why profile intervals are not valid for a fit, or give None if they are."""
    if np.any(np.isfinite(fit.status.v) & (fit.status.v > 0)):
        return "A finite v biases the fit and leaves it outside the sets. Refit with v=inf."
    if not fit.convex:
        return "A constraint set is not convex. For the stability of a selection use bootstrap()."
    if not fit.solved and fit.failure:
        return f"The fit did not converge. {words(fit.failure)}"
    return why_no_likelihood_ratio(fit)


def check_ratios(fit: Fitted, exponentiate: Any) -> bool:
    """Tell whether ratios are wanted, which only a link that multiplies can give."""
    likelihood = fit.specification.likelihood
    if flag(exponentiate, "exponentiate") and likelihood.ratio_name is None:
        raise DistregError(
            f"Under the {likelihood.link_name} link, the exponential of a coefficient is no "
            "ratio. Leave out exponentiate, or use a log or logit link."
        )
    return bool(exponentiate)
