"""The part of Results that tabulates the fit."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from distreg.inference.intervals import Method, named
from distreg.report.methods import check_ratios, choose
from distreg.report.summary import read_names, summarize
from distreg.report.tables import FramedReport, Report
from distreg.results.uncertainty import Uncertainty


class Summaries(Uncertainty):
    """The part of Results that tabulates."""

    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        conf_method: str | None = None,
        xname: Any = None,
        yname: str | None = None,
    ) -> Summary:
        """Tabulate the fit, its coefficients and its constraints.

        A trend's summary has its plateaus, its covariates and what was assumed. Its intervals are
        "wald" by default, and `xname` names the covariates alone.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level of the intervals.
        title : str, optional
            Replaces the heading.
        conf_method : {"clr", "wald", "profile"}, optional
            The method of the intervals and p-values; see `conf_int`. By default the fit's, or else
            "clr" wherever there is an inequality and it applies. A note says why if it does not.
        xname : list of str, optional
            A name for each coefficient.
        yname : str, optional
            A name for the response.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return self._summary(conf_method, alpha, title, xname, yname)

    def _summary(self, conf_method: str | None, *layout: Any) -> Report:
        method = choose(self._fit, conf_method, automatic=True, quiet=True)
        return summarize(self._coefficients, method, *layout)

    def summary2(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        conf_method: str | None = None,
    ) -> FramedReport:
        """Give the summary in statsmodels' second form, whose ``tables`` are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha, conf_method
            As for `summary`.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            ``tables[1]`` has the coefficients as numbers, under statsmodels' column names.
        """
        report = self.summary(alpha, title, conf_method=conf_method, xname=xname, yname=yname)
        method = choose(self._fit, conf_method, automatic=True, quiet=True)
        table, letter = self._table(alpha, method), "zt"[self.use_t]
        limits = f"[{alpha / 2}", f"{1 - alpha / 2}]"
        columns = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", *limits]
        table = table.iloc[:, :6].set_axis(columns, axis=1).set_axis(read_names(xname, table.index))
        return FramedReport(report, table)

    def summary_frame(
        self, alpha: float = 0.05, *, conf_method: str | None = None, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Give the table of coefficients as numbers, with a row for every coefficient.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level of the intervals.
        conf_method : {"clr", "wald", "profile"}, optional
            The method of the intervals and p-values; see `conf_int`. By default the fit's, or else
            "wald".
        exponentiate : bool, default False
            Whether to add ``ratio``, ``ratio_lower`` and ``ratio_upper``: rate or risk ratios
            under the log link, odds ratios under the logit, and hazard ratios under the
            complementary log-log.

        Returns
        -------
        pandas.DataFrame
            Columns ``coef``, ``std_err``, ``z``, ``pvalue``, ``ci_lower``, ``ci_upper`` and
            ``status``, which is "free" or else says why a number is NaN. ``attrs["method"]`` names
            the method.
        """
        method = choose(self._fit, conf_method, automatic=False)
        return self._table(alpha, method, exponentiate=check_ratios(self._fit, exponentiate))

    def _table(self, alpha: float, method: Method, *, exponentiate: bool = False) -> pd.DataFrame:
        fit, coefficients = self._fit, self._coefficients
        everything = np.arange(len(fit.params))
        lower, upper = coefficients.limits(alpha, method, everything).T
        pvalues = coefficients.contrasts(method, everything).pvalues()
        columns = {"coef": fit.params, "std_err": coefficients.wald_errors}
        columns |= {"z": coefficients.tvalues, "pvalue": pvalues}
        columns |= {"ci_lower": lower, "ci_upper": upper}
        if exponentiate:
            with np.errstate(over="ignore"):
                ratios = np.exp([fit.params, lower, upper])
            columns |= dict(zip(("ratio", "ratio_lower", "ratio_upper"), ratios, strict=True))
        status = [mark or "free" for mark in coefficients.marks(everything)]
        table = pd.DataFrame(columns, fit.specification.layout.names).assign(status=status)
        return named(table, method)
