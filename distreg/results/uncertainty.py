"""Standard errors, intervals and tests of a fit."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from distreg.constraints.base import number
from distreg.errors import DistregError
from distreg.results.estimates import Estimates


def critical_value(alpha: float) -> float:
    """Give the two-sided normal quantile for a level `alpha`, which is checked."""
    if not 0 < number(alpha, "alpha") < 1:
        raise DistregError(f"alpha must lie between 0 and 1, not {alpha}. For 95%, pass 0.05.")
    return float(-special.ndtri(alpha / 2))


class Uncertainty(Estimates):
    """The part of Results that says how sure the estimates are."""

    @cached_property
    def bse(self) -> pd.Series:
        """The standard errors on the active face: 0 where held, NaN where not identified."""
        fit = self._fit
        variances = np.nan if fit.covariance is None else fit.covariance.variances()
        errors = np.where(fit.identification.undetermined, np.nan, np.sqrt(variances))
        return self._by_name(np.where(fit.held & ~fit.identification.undetermined, 0.0, errors))

    @cached_property
    def _wald_errors(self) -> np.ndarray:
        return np.where(self._fit.held, np.nan, np.ravel(self.bse, order="F"))

    @cached_property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors; NaN for one that is held."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._by_name(self._fit.params / self._wald_errors)

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values, conditional on the active face; NaN for a held coefficient."""
        return self._by_name(2 * special.ndtr(-np.abs(np.ravel(self.tvalues, order="F"))))

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of the coefficients, conditional on the active face.

        Returns
        -------
        pandas.DataFrame
            Zero for a coefficient that is held, and NaN for one that is not identified.
        """
        fit, names = self._fit, self._fit.specification.layout.names
        if fit.covariance is None:
            raise DistregError(
                "This fit has too many free coefficients for a covariance. Use fewer, or bootstrap."
            )
        matrix, undetermined = fit.covariance.toarray(), fit.identification.undetermined
        matrix[undetermined] = matrix[:, undetermined] = np.nan
        return pd.DataFrame(matrix, index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald intervals, conditional on the active face.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        pandas.DataFrame
            The lower and upper limits in columns 0 and 1; NaN for a coefficient that is held.
        """
        margin, params = critical_value(alpha) * self._wald_errors, self._fit.params
        limits = np.column_stack([params - margin, params + margin])
        return pd.DataFrame(limits, index=self._fit.specification.layout.names)
