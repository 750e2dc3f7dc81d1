"""The results of `isotonic_trend`."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from distreg.files import replacing
from distreg.results.fit import Fit
from distreg.results.intervals import choose
from distreg.results.prediction import new_data
from distreg.results.results import Model, Results
from distreg.trend import figures, page, summary
from distreg.trend.findings import Findings, TrendTest
from distreg.trend.fit import TrendFit
from distreg.trend.view import View


class TrendResults(Results):
    """A monotone trend: a `Results` that also has its plateaus, a band, a test and a report.

    The band, the test and the standard errors allow for overdispersion and autocorrelation. What
    rests on the likelihood or on refits, such as `aic`, profile intervals, `test_constraints` and
    `bootstrap`, takes the rows to be independent.
    """

    _kind = "trend"

    @cached_property
    def _findings(self) -> Findings:
        assert isinstance(self._fit, TrendFit)
        return self._fit.findings

    @cached_property
    def _view(self) -> View:
        return View(self, self._fit, self._findings)

    @property
    def trend(self) -> pd.Series:
        """The fitted mean at each distinct time, in order.

        Covariates are at their averages, an exposure is 1, and an offset is 0.
        """
        means = np.repeat(self._findings.means, self._findings.sizes)
        return pd.Series(means, self._view.times.copy(), name="trend")

    @property
    def plateaus(self) -> pd.DataFrame:
        """A row for each run of equal means.

        The columns are its first and last time (``start``, ``end``), ``n_times``, its ``level``,
        and that level's 95% limits (``lower``, ``upper``).
        """
        return self._view.plateaus(0.05)

    @property
    def changepoints(self) -> pd.DataFrame:
        """A row for each jump.

        The columns are ``time``, the first time of the new level, the levels ``before`` and
        ``after``, and their ``difference`` and ``ratio``. If the jumps were limited, ``earliest``
        and ``latest`` give a 95% interval for the time.
        """
        return self._view.changepoints()

    @property
    def cov_type(self) -> str:
        return "autoregressive" if self._findings.order else "nonrobust"

    def band(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give a confidence interval for the trend at each time.

        The intervals are pointwise. They cover less often at the very ends of the series.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, by time.
        """
        lower, upper = self._findings.band(self._view.limits(alpha))
        return pd.DataFrame({"lower": lower, "upper": upper}, self._view.times.copy())

    def trend_test(self) -> TrendTest:
        """Test a flat series against one that moves in the direction fitted.

        The alternative has any number of jumps, whatever ``jumps`` was.

        Returns
        -------
        TrendTest
            With ``statistic`` and ``pvalue``.
        """
        return TrendTest(self._findings.statistic, self._findings.pvalue)

    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        conf_method: str | None = None,
        xname: Any = None,
        yname: str | None = None,
    ) -> Summary:
        """Tabulate the fit, its plateaus and its covariates, and say what was assumed.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level of the intervals.
        title : str, optional
            Replaces the heading.
        conf_method : {"wald", "profile"}, optional
            The kind of interval for the covariates, by default "wald"; see `conf_int`.
        xname : list of str, optional
            Names for the covariates' coefficients.
        yname : str, optional
            A name for the response.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        method = choose(self._fit, conf_method, automatic=False).name
        return summary.summarize(self._view, alpha, title, method, xname, yname)

    def plot(self, term: Any = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw the data with the trend and its 95% band, or the effect of one term.

        Parameters
        ----------
        term : str, optional
            A covariate to draw in place of the trend.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        **options
            For a covariate, as for `Results.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if term is not None:
            return super().plot(term, ax=ax, **options)
        return figures.trend(self._view, 0.05, ax)

    def report(self, path: Any, *, title: str | None = None, alpha: float = 0.05) -> None:
        """Write the finding, figures, tables and method as one HTML file that needs no network.

        Parameters
        ----------
        path : str or os.PathLike
            The file. One that exists is replaced.
        title : str, optional
            Replaces the heading.
        alpha : float, default 0.05
            One less the confidence level, and the level of the test.
        """
        with replacing(path) as file:
            file.write(page.render(self._view, title, alpha).encode(errors="xmlcharrefreplace"))

    def predict(
        self,
        data: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        exog: Any = None,
    ) -> pd.Series:
        """Predict as `Results.predict` does, each time taking the last level at or before it.

        Where new rows have no column of times, an unnamed index of the same kind is read.
        """
        data = self._timed(new_data(data, exog))
        return super().predict(data, offset=offset, exposure=exposure, which=which)

    def get_prediction(self, data: Any = None, *, exog: Any = None, **options: Any) -> Any:
        """Predict with Wald intervals, which take the plateaus as known. `band` does not."""
        return super().get_prediction(self._timed(new_data(data, exog)), **options)

    def _timed(self, data: Any) -> Any:
        name = self._view.times.name
        if not isinstance(data, pd.DataFrame) or data.index.names != [None] or name in data:
            return data
        # The row numbers of a frame whose column of times was forgotten are no times.
        return data if isinstance(data.index, pd.RangeIndex) else data.rename_axis(name)

    def _sibling(self, fit: Fit) -> Results:
        if fit.options.ridge or np.isfinite(fit.options.v).any():
            return super()._sibling(fit)
        assert isinstance(self._fit, TrendFit)
        return TrendResults(self.model._like(fit.specification), self._fit.limited(fit))

    def _extras(self) -> dict[str, Any]:
        return {field.name: getattr(self._findings, field.name) for field in fields(Findings)}

    @classmethod
    def _restore(cls, model: Model, fit: Fit, extras: dict[str, Any]) -> Results:
        results = cls(model, fit)
        vars(results)["_findings"] = Findings(**extras)
        return results

    def __repr__(self) -> str:
        return f"<TrendResults: {self._view.finding(0.05)}>"
