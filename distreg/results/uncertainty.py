"""Standard errors and confidence intervals of a fit."""

import sys
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from distreg.constraints.selection import select
from distreg.inference.intervals import Method, known_covariance, named
from distreg.report.coefficients import Coefficients
from distreg.report.methods import choose
from distreg.results.estimates import Estimates

_TABLE_MAKERS = ("statsmodels.iolib.", "maketables.")


class Uncertainty(Estimates):
    """The part of Results that says how sure the estimates are."""

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._fit)

    @cached_property
    def _bse(self) -> pd.Series:
        table, by_clr = self._coefficients, self._fit.options.conf_method == "clr"
        return self._by_name(table.wald_errors if by_clr else table.errors)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, given which constraints are active; NaN where not identified.

        That of a held coefficient is 0, or NaN after ``fit(conf_method="clr")``. statsmodels'
        ``summary_col`` and maketables are always given NaN, so that they do not show it as known.
        """
        # They read this attribute and have no hook, while programs rely on its zeros.
        if str(sys._getframe(1).f_globals.get("__name__")).startswith(_TABLE_MAKERS):
            return self._by_name(self._coefficients.wald_errors)
        return self._bse

    @cached_property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors; NaN for one that is held."""
        return self._by_name(self._coefficients.tvalues)

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: Wald's, unless the fit has ``conf_method="clr"``.

        Wald's take the active constraints as known, and are NaN for a held coefficient.
        ``attrs["method"]`` names the method.
        """
        method = choose(self._fit, None, automatic=False)
        method = Method("wald") if method.name == "profile" else method
        everything = np.arange(len(self._fit.params))
        pvalues = self._coefficients.contrasts(method, everything).pvalues()
        return named(self._by_name(pvalues), method)

    @property
    def smooths(self) -> pd.DataFrame:
        """For each curve of ``s()`` and ``te()``: its ``edf``, its ``weight`` and three tests.

        ``edf`` counts the effective degrees of freedom: 1 for a line, and 0 for a curve that is
        held flat. ``weight`` multiplies its squared second differences, beside the deviance; a
        surface has a pair.

        ``pvalue`` tests that the curve is flat, against any shape it has. ``pvalue_linear`` tests
        that it is a line, or that a surface is ``x * z``; it is NaN for a cyclic curve.
        ``pvalue_shape`` tests that it has its shape, so a small one says that the data contradict
        that. It is NaN unless `Isotonic`, `Convex` or `Concave` holds at ``v=inf``, and the same
        for curves whose sum has the shape.
        """
        pairs = zip(self._fit.smooths, self._fit.shape_pvalues, strict=True)
        rows = {
            name: (edf, weights if len(weights) > 1 else weights[0], pvalue, *further)
            for (name, _, edf, weights, pvalue), further in pairs
        }
        columns = ["edf", "weight", "pvalue", "pvalue_linear", "pvalue_shape"]
        return pd.DataFrame(list(rows.values()), list(rows), columns)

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
        limits = self._coefficients.limits(alpha, chosen, columns)
        return named(pd.DataFrame(limits, index=layout.names[columns]), chosen)
