"""The sentences under a summary that say how its errors and intervals are to be read."""

import numpy as np

from distreg.arrays import Mask
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Method, conditional_tests, reference_df
from distreg.report.methods import choose, why_no_profile
from distreg.report.notes import words


def _taken_as_known(fit: Fitted) -> Mask:
    """Mark the active constraints, but for those on curves, which the errors do not assume."""
    on_curves = [fit.specification.layout.in_smooths[columns].all() for columns in fit.constrained]
    return fit.status.active & ~np.array(on_curves, dtype=bool)


def error_notes(fit: Fitted, method: Method) -> list[str]:
    """Say what the standard errors assume."""
    status, notes = fit.status, []
    hard = np.isinf(status.v)
    if fit.covariance is None:
        unchecked = "" if fit.identification.aliased.any() else ", nor a check for collinearity"
        return [f"With so many coefficients there are no standard errors{unchecked}."]
    if method.name != "clr" and np.any(_taken_as_known(fit) & hard):
        notes.append(
            "Standard errors are conditional on the active constraints holding as equalities, and "
            "ignore that the data chose which are active."
            + (" A coefficient that is held has no p-value." if fit.held.any() else "")
        )
    if np.any(status.active & ~hard) or fit.options.ridge:
        notes.append(
            "Standard errors are the sandwich errors of the penalised estimator, conditional on "
            "the penalty weights and on which constraints are active. They ignore its bias."
        )
    if method.name != "clr" and len(hard) and not status.active.any():
        crossing = "" if method.cut and hard.all() else ", and an interval may cross a bound"
        notes.append(f"No constraint is active. Standard errors are conditional on that{crossing}.")
    if doubt := fit.specification.weights_doubt:
        notes.append(doubt)
    if np.isnan(fit.statistics.scale):
        notes.append("No degrees of freedom are left to estimate the dispersion.")
    return [*notes, *map(words, fit.covariance.notes)]


def _clr_notes(fit: Fitted) -> list[str]:
    notes = [
        "Intervals and p-values are by the conditional likelihood ratio (CLR), which allows for "
        "the constraints."
    ]
    if _taken_as_known(fit).any():
        notes[0] += " Standard errors take the active constraints as known."
    if (pvalue := conditional_tests(fit, reference_df(fit)).violation()) < 0.05:
        shown = "< 0.001" if pvalue < 0.001 else f"= {pvalue:.3f}"
        notes.append(
            f"The data contradict the constraints (p {shown}). The intervals assume that they "
            "hold, so check them, or loosen them with a finite v."
        )
    if fit.identification.diverging.any() and not why_no_profile(fit):
        notes.append("For one-sided intervals of what diverges, use conf_method='profile'.")
    return notes


def interval_notes(fit: Fitted, method: Method) -> list[str]:
    """Say what the intervals are, and which would be better."""
    if method.name == "clr":
        return _clr_notes(fit)
    if method.name == "profile":
        caveat = (
            " An interval covers too seldom if many other coefficients lie at bounds that all push "
            "it one way, as at the end of a long flat order."
        )
        return [
            "The intervals invert the likelihood ratio within the constraints; z and its p-value "
            f"remain Wald's.{caveat if fit.status.labels else ''}"
        ]
    notes = [method.fallback] if method.fallback else []
    if method.cut and fit.region and len(fit.region.limits):
        notes.append("The limits are cut to the values that the constraints allow.")
    at_edge = fit.status.active.any() or fit.identification.diverging.any()
    if at_edge and not notes and choose(fit, None, automatic=True, quiet=True).name == "clr":
        notes.append("For intervals that allow for the constraints, use conf_method='clr'.")
    elif at_edge and not why_no_profile(fit):
        held = fit.status.active.any()
        wanted = "intervals that respect the constraints" if held else "one-sided intervals"
        notes.append(f"For {wanted}, use conf_method='profile'.")
    return notes
