"""The table of a fit's coefficients, as numbers: errors, tests, intervals and status."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices
from distreg.errors import DistregError
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Contrasts, Method, profile_limits, reference_df
from distreg.report.methods import why_no_profile


class Coefficients:
    """The coefficients of a `fit`. If given, `adjust` changes the contrasts of some columns."""

    def __init__(
        self, fit: Fitted, adjust: Callable[[Contrasts, Indices], Contrasts] | None = None
    ) -> None:
        self.fit, self._adjust = fit, adjust
        self._conditional: dict[bytes, Contrasts] = {}

    @cached_property
    def errors(self) -> Floats:
        """The standard errors: zero where held, and NaN where not identified."""
        fit = self.fit
        variances = np.nan if fit.covariance is None else fit.covariance.variances()
        errors = np.where(fit.held, 0.0, np.sqrt(variances))
        return np.where(fit.identification.undetermined, np.nan, errors)

    @cached_property
    def wald_errors(self) -> Floats:
        """The standard errors, but NaN where held, since Wald's test does not apply there."""
        return np.where(self.fit.held, np.nan, self.errors)

    @cached_property
    def tvalues(self) -> Floats:
        """The coefficients over their `wald_errors`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.fit.params / self.wald_errors

    def contrasts(self, method: Method, columns: Indices) -> Contrasts:
        """Give some coefficients as contrasts. Those by "clr" keep their work for the next call."""
        fit, rows = self.fit, None
        if method.needs_rows:
            rows = sparse.eye_array(len(fit.params), format="csr")[columns]
        estimates, errors = fit.params[columns], self.wald_errors[columns]
        found = Contrasts(fit, method, estimates, errors, rows, reference_df(fit))
        if method.name == "clr":
            return self._conditional.setdefault(columns.tobytes(), found)
        return self._adjust(found, columns) if self._adjust else found

    def limits(self, alpha: float, method: Method, columns: Indices) -> Floats:
        """Give a row of the lower and the upper limit for each of some coefficients."""
        if method.name != "profile":
            return self.contrasts(method, columns).limits(alpha)
        if reason := why_no_profile(self.fit):
            raise DistregError(f"Profile intervals are not valid for this fit. {reason}")
        return profile_limits(self.fit.live(), columns, alpha)

    def marks(self, columns: Indices) -> list[str]:
        """Give the status of some coefficients; nothing for one that is free."""
        fit, found = self.fit, self.fit.identification
        conditions = {
            "diverges": found.diverging,
            "not identified": found.aliased,
            "held at zero": fit.held & (fit.params == 0) & (fit.split or not fit.convex),
            "held at bound": fit.held,
            "penalised": np.abs(fit.params - fit.projected) > 1e-12 * np.abs(fit.params),
        }
        chosen = [each[columns] for each in conditions.values()]
        return np.select(chosen, list(conditions), "").tolist()
