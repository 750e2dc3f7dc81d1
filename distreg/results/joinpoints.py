"""The results of `joinpoint_trend`."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from distreg.design.packing import Unstorable, pack, unpack
from distreg.errors import DistregError, warn
from distreg.inference.intervals import critical_value
from distreg.io import archive
from distreg.linalg.broken_lines import BrokenLines, Line
from distreg.report.tables import Report
from distreg.report.trend import joinpoint_pages
from distreg.report.trend.joinpoints import Account, Method, as_percents
from distreg.report.trend.markup import write
from distreg.report.trend.subject import Subject
from distreg.results.trend_groups import Groups
from distreg.trend.joinpoints.fit import JoinFit
from distreg.trend.outliers import Outlier
from distreg.trend.spans import read_span

_RECORDS = (Account, JoinFit, BrokenLines, Line, Subject, Method, Outlier)
_COLUMNS = [
    *("n_times", "n_joinpoints", "average", "average_lower", "average_upper"),
    *("last_start", "last_apc", "last_lower", "last_upper", "note"),
]
_MOST_PANELS = 60


class _Refusals:
    """What `Results` has, and joinpoint trends have in another form."""

    def _refuse(self, name: str, reason: str) -> NoReturn:
        raise DistregError(f"A joinpoint trend has no {name}(). {reason}")

    def effects(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse: time is the only predictor, and `trend` and `band` give its curve."""
        self._refuse("effects", "Time is its only predictor: use trend, band() and segments.")

    def predict(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse: `trend` has the fit at the observed times, and joins to come are unknown."""
        self._refuse("predict", "Joins to come are unknown. For the observed times, use trend.")

    def path(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse: there is no penalty to vary. Fit each number with ``joinpoints=``."""
        self._refuse("path", "It has no penalty to vary. Fit each number with joinpoints=.")

    def cross_validate(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse: the times are not exchangeable, and the weighted BIC chooses the joins."""
        reason = "Times are not exchangeable. Leave out joinpoints= for the weighted BIC's choice."
        self._refuse("cross_validate", reason)

    def bootstrap(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse: the intervals already allow for the search."""
        reason = "Use segments, joinpoints and average_change(), whose limits allow for the search."
        self._refuse("bootstrap", reason)


class JoinpointResults(_Refusals):
    """Joined log-linear segments, with intervals that allow for the search for their joins.

    Changes are in percent a year if the times are dates, periods, durations or years, and otherwise
    per unit of time.
    """

    _kind = "joinpoints"

    def __init__(self, account: Account, rates: pd.DataFrame | None = None) -> None:
        self._rates = rates
        self._account, self._fit, self._times = account, account.fit, account.times

    @property
    def headline(self) -> str:
        """The first sentence of the report: which way each segment went, if that is clear."""
        return self._account.headline(0.05)

    @property
    def joinpoints(self) -> pd.DataFrame:
        """A row for each join: its ``time``, and the 95% limits ``earliest`` and ``latest``.

        The limits take the number of joins as right.
        """
        places = self._fit.line.joins, *self._fit.join_limits(0.05)
        pairs = zip(("time", "earliest", "latest"), places, strict=True)
        return pd.DataFrame({name: self._times[at] for name, at in pairs})

    @property
    def segments(self) -> pd.DataFrame:
        """A row for each segment.

        The columns are its ``start`` and ``end``, the annual percent change ``apc``, and that
        change's 95% limits ``lower`` and ``upper``.
        """
        ends, (apc, lower, upper) = (
            self._times[self._fit.edges],
            as_percents(self._fit.segments(0.05)),
        )
        columns = {"start": ends[:-1], "end": ends[1:], "apc": apc}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper})

    def average_change(
        self, start: Any = None, end: Any = None, *, alpha: float = 0.05
    ) -> pd.Series:
        """Give the average annual percent change of the trend (Clegg et al. 2009).

        Parameters
        ----------
        start, end : time, optional
            Times of the series; by default its first and its last. A period such as "1983" means
            its first time as `start`, and its last as `end`. Outliers that were left out are
            passed over.
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        pandas.Series
            With ``estimate``, ``lower`` and ``upper``. Where the fitted line's own change lies
            outside those limits and misses the data, the estimate is the median over all likely
            lines, with a warning.
        """
        first = 0 if start is None else self._span(start, "start")[0]
        last = len(self._times) - 1 if end is None else self._span(end, "end")[-1]
        names = [self._account.periods.name(at) for at in (first, last)]
        if first >= last:
            raise DistregError(f"The start ({names[0]}) must come before the end ({names[1]}).")
        change, own = self._account.average(alpha, first, last), self._fit.own_slopes(first, last)
        if not np.isclose(change[0], own, atol=0):
            warn(
                f"The segments do not describe {names[0]} to {names[1]}: their change of "
                f"{as_percents(own):+.3g}% is outside the interval. The estimate given is the "
                "median over all lines that fit the data well."
            )
        return pd.Series(as_percents(change), ["estimate", "lower", "upper"], name="average_change")

    def _span(self, period: Any, name: str) -> list[int]:
        """Give the positions of the fitted times in a period."""
        span = read_span(period, self._account.all_times, name)
        if not len(own := np.flatnonzero(np.isin(self._account.positions, span))):
            raise DistregError(
                f"{name}={period!r} was left out of the fit as an outlier. Name a time beside it, "
                "or fit with keep_outliers=True."
            )
        return own.tolist()

    @property
    def outliers(self) -> pd.DataFrame:
        """A row for each single time that lies far off the rest, such as an unfinished last one.

        The columns are its ``time``, its ``value`` and the ``usual`` one beside it, in the units of
        `trend`. Unless ``joinpoints=`` was given, the fit and `trend` leave these times out.
        """
        found = self._account.outliers
        columns = {name: [getattr(each, name) for each in found] for name in ("value", "usual")}
        times = self._account.all_times[[each.position for each in found]]
        return pd.DataFrame({"time": times} | columns).astype(dict.fromkeys(columns, float))

    @property
    def rates(self) -> pd.DataFrame:
        """Under ``standardize=``, the rates by time, as in `TrendResults.rates`."""
        if self._rates is None:
            raise DistregError(
                "Only a standardised trend has rates, and a file does not keep them. Fit it with "
                "standardize=."
            )
        return self._rates.copy()

    @property
    def trend(self) -> pd.Series:
        """The fitted mean at each time, per unit of exposure and averaged over any seasons."""
        return pd.Series(np.exp(self._fit.logs), self._times.copy(), name="trend")

    def band(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give a confidence interval for the trend at each time on its own.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, by time.
        """
        return pd.DataFrame(self._fit.band(alpha)[1:].T, self._times.copy(), ["lower", "upper"])

    @property
    def proved(self) -> bool:
        """Whether the search ruled out all other joins, and all other numbers that were allowed."""
        return bool(self._fit.proved and not self._fit.unsettled)

    def summary(self, *, title: str | None = None, alpha: float = 0.05) -> Report:
        """Tabulate the segments and the joins, with the finding and the method.

        Parameters
        ----------
        title : str, optional
            Replaces the heading.
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        critical_value(alpha)
        return self._account.summary(alpha, title)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the data, the trend with its 95% band, and the joins with their intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return joinpoint_pages.figure(self._account, 0.05, ax)

    def report(self, path: Any, *, title: str | None = None, alpha: float = 0.05) -> None:
        """Write the finding, figure, tables and method as one HTML file that needs no network.

        Parameters
        ----------
        path, title, alpha
            As for `TrendResults.report`.
        """
        critical_value(alpha)
        write(path, joinpoint_pages.page(self._account, title, alpha))

    def save(self, path: Any) -> None:
        """Write the trend to a file, which holds its count or rate at each time too.

        Parameters
        ----------
        path : str or os.PathLike
            The file, for `distreg.load`.
        """
        archive.write(path, self._content())

    def _content(self) -> dict[str, Any]:
        try:
            return {"kind": self._kind, "account": pack(self._account, _RECORDS)}
        except Unstorable as error:
            raise DistregError(str(error)) from None

    @classmethod
    def _restored(cls, content: dict[str, Any]) -> "JoinpointResults":
        account = unpack(content["account"], _RECORDS)
        return cls(replace(account, all_times=account.all_times.rename(account.method.time)))

    def __repr__(self) -> str:
        return f"<JoinpointResults: {self.headline}>"


class JoinpointGroups(Groups[JoinpointResults], _Refusals):
    """The trend of each group, from ``joinpoint_trend(..., by=)``. ``groups["Ohio"]`` gives one.

    Attributes
    ----------
    failed : dict
        The reason for each group that could not be fitted.
    """

    _kind = "joinpoint groups"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each group, those that failed included.

        The columns are ``n_times`` and ``n_joinpoints``; the ``average`` change; the last segment's
        ``last_start`` and ``last_apc``; 95% limits, as in ``average_lower`` and ``last_upper``; and
        ``note``, with a group's warnings and outliers, or why it failed.
        """
        return pd.DataFrame([*map(self._row, self._index)], self._index.copy(), _COLUMNS)

    def _row(self, group: Any) -> list[Any]:
        if group in self.failed:
            return [*[np.nan] * (len(_COLUMNS) - 1), self.failed[group]]
        own, segments = self[group], self[group].segments
        last = [segments[name].iloc[-1] for name in ("start", "apc", "lower", "upper")]
        account = own._account
        note = " ".join([*account.warnings(), account.outlier_note]).strip()
        average = as_percents(account.average(0.05))
        return [len(own._times), len(segments) - 1, *average, *last, note]

    def plot(self, groups: Any = None) -> Any:
        """Draw a small panel for each group.

        Parameters
        ----------
        groups : list, optional
            The groups to draw; by default the first 60.

        Returns
        -------
        matplotlib.figure.Figure
        """
        groups = list(self)[:_MOST_PANELS] if groups is None else groups
        if not (chosen := groups if isinstance(groups, list) else [groups]):
            raise DistregError("groups is empty. Name some, or leave it out to draw all.")
        return joinpoint_pages.small_multiples({group: self[group]._account for group in chosen})

    def report(self, path: Any, *, title: str | None = None, alpha: float = 0.05) -> None:
        """Write one HTML file with a sortable overview, small figures and a section for each group.

        Parameters
        ----------
        path, title, alpha
            As for `TrendResults.report`.
        """
        critical_value(alpha)
        accounts = {group: each._account for group, each in self.items()}
        write(path, joinpoint_pages.groups_page(accounts, self.failed, self._by, title, alpha))

    def __repr__(self) -> str:
        shown = self.table[["n_joinpoints", "average", "last_start", "last_apc"]]
        failures = f", and {len(self.failed):,} that failed" if self.failed else ""
        return f"Trends of {len(self):,} group(s){failures}\n{shown.to_string(max_rows=20)}"
