"""Marginal effects with their labels."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from distreg.arrays import Floats
from distreg.inference.intervals import NAMES, Contrasts, known_covariance, named
from distreg.report.notes import words
from distreg.report.summary import figure, limit_columns, statistic
from distreg.report.tables import Report, Table

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_COLUMNS = "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."


class MarginalEffects:
    """Marginal effects on the mean, made by `Results.get_margeff`.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : numpy.ndarray
        The effects, their standard errors given which constraints are active, the ratios of the
        two, and two-sided p-values.
    """

    def __init__(self, names: list[str], contrasts: Contrasts, at: str, kind: str) -> None:
        self._names, self._contrasts, self._method = names, contrasts, contrasts.method
        self._at, self._kind = at, kind
        self.margeff, self.margeff_se = contrasts.estimates.copy(), contrasts.errors.copy()
        self.tvalues, self.pvalues = self.margeff / self.margeff_se, contrasts.pvalues()

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Give the lower and upper limit of each effect.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        numpy.ndarray
        """
        return self._contrasts.limits(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effects, under statsmodels' column names.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        pandas.DataFrame
        """
        values = self.margeff, self.margeff_se, self.tvalues, self.pvalues, *self.conf_int(alpha).T
        names = [_LABELS[self._kind], *_COLUMNS]
        return named(pd.DataFrame(np.transpose(values), self._names, names), self._method)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the effects as text.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        columns: dict[str, Any] = {
            "": self._names,
            _LABELS[self._kind]: map(figure, self.margeff),
            "std err": map(figure, self.margeff_se),
            "p-value": map(statistic, self.pvalues),
            **limit_columns(self.conf_int(alpha), alpha),
        }
        response = self._contrasts.fit.specification.dataset.response_name
        title = f"Marginal effects on {response}, at: {self._at}"
        note = self._method.fallback or f"Intervals and p-values: {NAMES[self._method.name]}."
        fit = self._contrasts.fit
        notes = [note, *map(words, known_covariance(fit).notes)]
        if fit.identification.undetermined.any() and np.isnan(self.margeff_se).any():
            notes.append(
                "An effect has no error if it depends on coefficients that diverge or are not "
                "identified. The fit's summary names them."
            )
        return Report([Table.of(columns, title=title)], notes)

    def __repr__(self) -> str:
        return str(self.summary())
