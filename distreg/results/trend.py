"""The results of `isotonic_trend`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from distreg.constraints.base import flag, number
from distreg.design.tables.table import Table
from distreg.errors import DistregError
from distreg.inference.fit import Fit
from distreg.inference.intervals import critical_value
from distreg.io.trends import trend_to_extras
from distreg.report.coefficients import Coefficients
from distreg.report.methods import choose
from distreg.report.tables import Report
from distreg.report.trend import figures, page, summary
from distreg.report.trend.markup import write
from distreg.report.trend.subject import Subject
from distreg.report.trend.view import View
from distreg.results.results import Results
from distreg.trend.change import COLUMNS, ROWS, window_size
from distreg.trend.findings import ReversalTest, TrendTest
from distreg.trend.fitted import FittedTrend, Trend
from distreg.trend.spans import read_span


class TrendResults(Results):
    """A monotone trend: a `Results` that also has its plateaus, a band, a test and a report.

    The band, the test and the standard errors allow for overdispersion and autocorrelation. What
    rests on the likelihood or on refits, such as `aic`, profile intervals, `test_constraints` and
    `bootstrap`, takes the rows to be independent.

    In `predict` each time takes the last level at or before it. Where new rows have no column of
    times, an unnamed index of the same kind is read. The intervals of `get_prediction` are Wald's,
    and take the plateaus as known; those of `band` do not. A standardised trend predicts the
    standardised rate per unit of exposure.
    """

    _kind = "trend"

    def __init__(self, model: Any, trend: FittedTrend) -> None:
        super().__init__(model, trend.fit)
        self._trend = trend

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._fit, self._trend.with_drift)

    @cached_property
    def _view(self) -> View:
        subject = Subject.of(self._fit.specification, self._trend.findings)
        return View(self._trend, self._coefficients, subject)

    @property
    def headline(self) -> str:
        """The first sentence of the report: the `change`, and whether there is evidence of it."""
        return self._view.story(0.05).headline

    @property
    def increasing(self) -> bool:
        """Whether the trend never falls, or never rises."""
        return self._trend.findings.increasing

    def change(
        self,
        window: float | None = None,
        alpha: float = 0.05,
        *,
        start: Any = None,
        end: Any = None,
    ) -> pd.DataFrame:
        """Compare the mean over the last times with that over the first, or two named periods.

        Both are means of the data, adjusted for covariates and seasons, so they assume no direction
        and do not overshoot as the ends of `trend` do. With an exposure they are per unit of it.
        Under the log link they are averaged over the covariates and seasons of all rows.
        The windows leave out any `outliers`, but periods that you name keep them.

        Parameters
        ----------
        window : float, optional
            The share of the times at each end, at most a half. By default a tenth, or with seasons
            the nearest whole number of cycles.
        alpha : float, default 0.05
            One less the confidence level.
        start, end : time or pair of times, optional
            A period in place of the first or the last window, with both of its ends included. A
            Period, or text such as "1983" or "1983-02", means all of that year or month.

        Returns
        -------
        pandas.DataFrame
            Rows ``start``, ``end``, ``difference`` and ``ratio``, and columns ``estimate``,
            ``lower`` and ``upper``. There is no ratio of a negative mean.
        """
        table, ends = self._view.change(alpha), self._trend.findings.ends
        assert ends is not None
        times, size = self._trend.times, ends.size
        if window is not None:
            if isinstance(window, str | bool | tuple) or not 0 < number(window, "window") <= 0.5:
                raise DistregError(
                    f"window is a share of the times, up to 0.5, not {window!r}. To name periods, "
                    "pass start= and end=."
                )
            if start is not None and end is not None:
                raise DistregError("start= and end= leave no use for window=. Leave it out.")
            size = window_size(window, len(times))
        first, last = ends.runs(len(times), size)
        first = first if start is None else read_span(start, times, "start")
        last = last if end is None else read_span(end, times, "end")
        if first.stop > last.start:
            spans = [self._view.periods.span(run[0], run[-1]) for run in (first, last)]
            raise DistregError(
                f"The start ({spans[0]}) {'comes after' if first[0] > last[-1] else 'overlaps'} "
                f"the end ({spans[1]}). Pass start= and end= so that the start is over first."
            )
        named = start is not None or end is not None
        if (first, last) != ends.runs(len(times)) or (named and self._trend.findings.outliers):
            table = self._trend.ends(first, last, named=named).table(self._trend.mean_model, alpha)
        return pd.DataFrame(ends.quoted(table), list(ROWS), list(COLUMNS))

    @property
    def trend(self) -> pd.Series:
        """The fitted mean at each distinct time, in order.

        Covariates are at their averages, an exposure is 1, and an offset is 0.
        """
        means = np.repeat(self._trend.findings.means, self._trend.findings.sizes)
        return pd.Series(means, self._trend.times.copy(), name="trend")

    @property
    def rates(self) -> pd.DataFrame:
        """Under ``standardize=``, a row for each time, per unit of exposure.

        The columns are the ``standardized`` rate, its ``se`` under the family's own variance, and
        the ``crude`` rate.
        """
        if not self._trend.findings.asked.standardized:
            raise DistregError("Only a standardised trend has rates. Pass standardize=.")
        if self._trend.rates is None:
            raise DistregError("A file holds no data, and so no rates by time. Fit it again.")
        return self._trend.rates.copy()

    @property
    def plateaus(self) -> pd.DataFrame:
        """A row for each run of equal means.

        The columns are its first and last time (``start``, ``end``), ``n_times``, its ``level``,
        and that level's 95% limits (``lower``, ``upper``).
        """
        findings, times = self._trend.findings, self._trend.times
        starts, sizes, (lower, upper) = findings.starts, findings.sizes, self._view.limits(0.05)
        columns = {"start": times[starts], "end": times[starts + sizes - 1], "n_times": sizes}
        return pd.DataFrame(columns | {"level": findings.means, "lower": lower, "upper": upper})

    @property
    def changepoints(self) -> pd.DataFrame:
        """A row for each jump; none for a smooth trend.

        The columns are ``time``, the first time of the new level, the levels ``before`` and
        ``after``, and their ``difference`` and ``ratio``. If the jumps were limited, ``earliest``
        and ``latest`` give a 95% interval for the time.
        """
        return self._view.changepoints()

    @property
    def cov_type(self) -> str:
        return "autoregressive" if self._trend.findings.order else "nonrobust"

    def band(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Give a confidence interval for the trend at each time.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        simultaneous : bool, default False
            Whether the band is to hold for the whole curve at once. Otherwise it is pointwise, and
            covers less often at the very ends of the series.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, by time.
        """
        if flag(simultaneous, "simultaneous"):
            critical_value(alpha)
            lower, upper = self._trend.whole_band(alpha)
        else:
            lower, upper = self._trend.findings.band(self._view.limits(alpha))
        return pd.DataFrame({"lower": lower, "upper": upper}, self._trend.times.copy())

    def trend_test(self) -> TrendTest:
        """Test a flat series against one that moves in the direction fitted.

        The alternative has any number of jumps, whatever ``jumps`` was. Under
        ``increasing="auto"`` it has either direction.

        Returns
        -------
        TrendTest
            With ``statistic`` and ``pvalue``.
        """
        return TrendTest(*self._trend.test)

    def reversal_test(self) -> ReversalTest:
        """Test a monotone series, of either direction, against one that turns once.

        No single time can carry this test. Where it finds a turn at 5%, the headline says so.

        Returns
        -------
        ReversalTest
            With ``statistic``, ``pvalue`` and ``time``.
        """
        if (found := self._trend.findings.reversal) is None:
            raise DistregError("The trend was saved by a version without this test. Fit it again.")
        time = None if found.position is None else self._trend.times[found.position]
        return ReversalTest(found.statistic, found.pvalue, time)

    @property
    def outliers(self) -> pd.DataFrame:
        """A row for each single time that lies far off the rest, such as an unfinished last month.

        The columns are its ``time``, its ``value`` and the ``usual`` one beside it, in the units of
        `trend`. The headline, `change` and the tests leave these times out; the fit does not.
        """
        found = self._trend.findings.outliers
        columns = {name: [getattr(each, name) for each in found] for name in ("value", "usual")}
        times = self._trend.times[[each.position for each in found]]
        return pd.DataFrame({"time": times} | columns).astype(dict.fromkeys(columns, float))

    def _summary(self, conf_method: str | None, *layout: Any) -> Report:
        method = choose(self._fit, conf_method, automatic=False)
        return summary.summarize(self._view, method, *layout)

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
        return figures.trend(self._view.at_averages(), 0.05, ax)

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
        write(path, page.render(self._view, title, alpha))

    def _new_data(self, data: Any, exog: Any) -> Any:
        data, name = super()._new_data(data, exog), self._trend.times.name
        exposure = self._fit.specification.dataset.encoder.shifts.get("exposure")
        if self._trend.findings.asked.standardized and exposure and data is not None:
            # No stratum's population times the standardised rate means anything.
            table = Table(data)
            columns = {each: table[each] for each in table.names}
            data = pd.DataFrame({exposure: 1.0} | columns, table.index)
        if not isinstance(data, pd.DataFrame) or data.index.names != [None] or name in data:
            return data
        # The row numbers of a frame whose column of times was forgotten are no times.
        return data if isinstance(data.index, pd.RangeIndex) else data.rename_axis(name)

    def _sibling(self, fit: Fit) -> Results:
        steps, penalised = self._trend.steps, fit.options.ridge or np.isfinite(fit.options.v).any()
        if steps is None or penalised or self._trend.findings.smooth:
            return super()._sibling(fit)
        trend = Trend(steps.limited(fit.optimum))
        trend.rates = self._trend.rates
        return TrendResults(self.model._like(fit.specification), trend)

    def _extras(self) -> dict[str, Any]:
        return trend_to_extras(self._trend)

    def __repr__(self) -> str:
        return f"<TrendResults: {self.headline}>"
