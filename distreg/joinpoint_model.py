"""Fit joined log-linear segments to a series, or to each group of a table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distreg.constraints.base import flag, whole_number
from distreg.design.build import from_formula
from distreg.design.tables.table import Table, quote
from distreg.errors import DistregError, DistregWarning, warn
from distreg.families import Gamma, Gaussian, Poisson
from distreg.fitting.building import caller_variables
from distreg.likelihood.choice import likelihood_for, pair
from distreg.linalg.broken_lines import BrokenLines, end_gap, most_joins
from distreg.report.notes import Alert
from distreg.report.trend.joinpoints import Account, Method, clock_of
from distreg.report.trend.subject import Subject
from distreg.results.joinpoints import JoinpointGroups, JoinpointResults
from distreg.trend.arguments import check_times, name_columns, read_autocorrelation, read_quoting
from distreg.trend.asked import Asked
from distreg.trend.joinpoints.choice import Choice, diverges, residuals_of, seasons_of
from distreg.trend.joinpoints.fit import JoinFit
from distreg.trend.joinpoints.series import Series, takes_counts
from distreg.trend.outliers import Outlier
from distreg.trend.seasons import Cycle, candidates, clearest, read_season, told_apart
from distreg.trend.standardising import Standard
from distreg.trend.timeline import Timeline
from distreg.trend_grouping import fit_groups

# The p-values at which season="auto" takes a cycle, and at which one left out is warned of.
_CYCLE_LEVEL, _CLEAR_CYCLE, _MOST_CYCLES = 0.01, 1e-5, 3
# What a count of 0 is taken as, if the best fit would otherwise have no finite slope.
_FOR_ZERO = 0.1


def joinpoint_trend(
    data: Any,
    response: str | None = None,
    time: str | None = None,
    family: Any = None,
    *,
    exposure: Any = None,
    se: Any = None,
    joinpoints: int | None = None,
    max_joinpoints: int | None = None,
    min_gap: int = 3,
    autocorrelation: float | None = None,
    season: Any = None,
    label: str | None = None,
    per: float | None = None,
    by: Any = None,
    standardize: Any = None,
    standard: Any = None,
    keep_outliers: bool = False,
) -> Any:
    """Fit straight segments on the log scale that join at observed times (Kim et al. 2000).

    Parameters
    ----------
    data, time
        As for `isotonic_trend`.
    response : str
        A column of counts, or of positive rates. The counts of one time are added up.
    family : Poisson or Gaussian, optional
        Poisson fits counts, and Gaussian fits the logarithms of rates by least squares. By default
        it is Poisson with an `exposure`, and for whole numbers with no `se`.
    exposure : str or array_like, optional
        The population or the time at risk behind the counts.
    se : str or array_like, optional
        The standard errors of rates. A log rate then has the weight ``(rate / se) ** 2``.
    joinpoints : int, optional
        The number of joins. By default the weighted BIC chooses it.
    max_joinpoints : int, optional
        The most to choose, if the series has room for them. By default one for 7 times, and one
        more for every 5 further times, up to 5.
    min_gap : int, default 3
        Joins are at least so many times apart. From an end they are one time less, and at least 1.
    autocorrelation : float, optional
        The correlation of neighbouring times' residuals, if it is known; 0 for independent times.
    per : float, optional
        The exposure for which figures quote a rate. Given rates are taken to be per that already.
    season, label, by, standardize, standard
        As for `isotonic_trend`.
    keep_outliers : bool, default False
        Whether to fit a single time that lies far off the rest, such as an unfinished last one. By
        default it is named and left out; with `joinpoints` it is named and kept.

    Returns
    -------
    JoinpointResults or JoinpointGroups
        The latter with `by`.

    Examples
    --------
    >>> data = {"year": range(2000, 2008), "cases": [100, 200, 400, 800, 400, 200, 100, 50]}
    >>> joinpoint_trend(data, "cases", "year").segments.apc.round(1).tolist()
    [100.0, -50.0]
    """
    fixed = None if joinpoints is None else whole_number(joinpoints, "joinpoints")
    most = None if max_joinpoints is None else whole_number(max_joinpoints, "max_joinpoints")
    if fixed is not None and most is not None and fixed > most:
        raise DistregError(f"joinpoints={fixed} is above max_joinpoints={most}. Pass only one.")
    data, response, time = name_columns(data, response, time)
    table, context = Table(data), caller_variables()
    check_times(table, time, season)
    _ = isinstance(se, str) and table[se]
    name = quote(response) if response in table else response
    dataset = from_formula(f"{name} ~ 1", data, context=context)
    values, exposed = dataset.rows.in_memory("A trend").response, exposure is not None
    if family is None:
        whole = se is None and np.all((values % 1 == 0) & (values >= 0))
        family = Poisson() if exposed or whole else Gaussian()
    counts = takes_counts(pair(family, dataset)[0])
    if se is not None and (counts or exposed or standardize is not None):
        raise DistregError(
            "se= is for rates that are already worked out, so it goes with no exposure=, "
            "standardize= or family for counts. Pass either rates with se=, or counts."
        )
    if exposed and not counts:
        raise DistregError("exposure= is for counts. Leave out family=, or pass Poisson().")
    if standardize is not None and not exposed:
        raise DistregError("standardize= needs counts, with their populations in exposure=.")
    label, per = read_quoting(label, per)
    if per is not None and counts and not exposed:
        raise DistregError(
            "per= quotes a rate, and the response is taken as counts. Pass their exposure=, or "
            "drop per=. If these are rates already, pass family=distreg.Gaussian()."
        )
    keep = flag(keep_outliers, "keep_outliers")
    arguments = {"family": family, "missing": "drop", "context": context, "exposure": exposure}
    arguments |= dict.fromkeys(("offset", "freq_weights", "var_weights"))
    strata = Standard.of(standardize, standard, data, response, arguments)
    request = _Request(
        response,
        time,
        arguments | {"se": se},
        counts,
        fixed,
        most,
        whole_number(min_gap, "min_gap", 1),
        read_autocorrelation(autocorrelation),
        None if season is None else read_season(season),
        Asked(label, per, standardized=strata.columns if strata else (), keep_outliers=keep),
        strata,
    )
    if by is not None:
        return fit_groups(_Request.fit, request, table, by, JoinpointGroups)
    results, told = request.fit(data)
    for message, category in told:
        warn(message, category)
    return results


@dataclass(frozen=True, eq=False)
class _Request:
    """The checked arguments. `arguments` are those of `glm`, and ``se``."""

    response: str
    time: str
    arguments: Mapping[str, Any]
    counts: bool
    fixed: int | None
    most: int | None
    gap: int
    autocorrelation: float | None
    season: list[Any] | None
    asked: Asked
    standard: Standard | None
    covariates = ()

    def fit(self, data: Any) -> tuple[JoinpointResults, list[Alert]]:
        """Fit one series, and give what the user must be told at once."""
        response, arguments = self.response, dict(self.arguments)
        se, rates = arguments.pop("se"), None
        kind = "counts" if self.counts else "rates" if se is None else "errors"
        if self.standard is not None:
            rows = self.standard.apply(data, response, self.time, arguments)
            data, response, arguments = rows.data, rows.response, dict(rows.arguments)
            rates = rows.rates
        series = Series.of(data, response, self.time, arguments | {"se": se}, counts=self.counts)
        line, named, missed = Timeline(series.times), self.season or [], None
        cycles = told_apart([Cycle.of(name, line) for name in named if name != "auto"])
        lines, choice = self._start(series, cycles)
        for _ in range(len(cycles), _MOST_CYCLES if self.season is None or "auto" in named else 0):
            found = candidates(line, any_period=bool(named))
            lacking = [each for each in found if each.name not in [c.name for c in cycles]]
            level = _CYCLE_LEVEL if named else _CLEAR_CYCLE
            cycle = clearest(lacking, residuals_of(choice.lines, choice.best), level)
            if cycle is None or not named:
                missed = None if cycle is None else cycle.name
                break
            cycles = told_apart([*cycles, cycle])
            lines, choice = self._start(series, cycles)
        all_times, seasons = series.times, seasons_of(choice.lines, choice.best)
        outliers: tuple[Outlier, ...] = ()
        if not self.asked.keep_outliers:
            seasons -= np.log(np.mean(np.exp(seasons))) if self.counts else 0.0
            model = likelihood_for(Gamma() if kind == "rates" else Poisson()).mean_model
            assert model is not None
            outliers = series.outliers(lines.x, seasons, kind, model)
        rest = series.without(outliers)
        enough = len(rest.y) >= 3 + len(lines.others) and (rest.y.any() or not self.counts)
        if outliers and self.fixed is None and enough:
            lines, choice = self._start(series := rest, cycles)
        least = float(self.counts or se is not None)
        fit = JoinFit.of(lines, choice, least, self.autocorrelation)
        if lines.y is series.y and diverges(lines, fit.line):
            lines, choice = self._start(series, cycles, padded=True)
            fit = JoinFit.of(lines, choice, least, self.autocorrelation)
        method = Method(
            series.specification.dataset.response_name,
            self.time,
            kind,
            series.n_rows,
            series.n_dropped,
            None if self.fixed is not None else len(choice.fits) - 1,
            self.most,
            tuple(cycle.name for cycle in cycles),
            missed,
            padded=lines.y is not series.y,
            evened=choice.lines is not lines,
            dependent=choice.settled is not None,
            uneven=series.uneven,
        )
        asked = replace(self.asked, cycles=method.cycles)
        subject = Subject.of_levels(series.specification, asked, np.exp(fit.logs))
        if not self.counts and (se is not None or asked.per or subject.name.lower() == "rate"):
            amount = f" per {asked.per:,.10g}" if asked.per and " per " not in subject.name else ""
            subject = replace(subject, kind="rate", name=subject.name + amount)
        account = Account(fit, all_times, series.positions, outliers, subject, method)
        told: list[Alert] = [(each, DistregWarning) for each in account.warnings()]
        return JoinpointResults(account, rates), told

    def _start(
        self, series: Series, cycles: list[Cycle], *, padded: bool = False
    ) -> tuple[BrokenLines, Choice]:
        """Give the series with its seasons, and a good fit for each number of joins."""
        x, seasons = clock_of(series.times)[0], series.seasons(cycles)
        lines = BrokenLines(x, series.y, series.weights, seasons, self.counts, self.gap)
        if padded:
            lines = replace(lines, y=np.where(lines.y > 0, lines.y, _FOR_ZERO / lines.weights))
        numbers = self._numbers(len(x), len(seasons))
        choice = Choice.start(lines, numbers)
        if self.fixed is None:
            choice = choice.evened(numbers) if self.counts else choice
            choice = choice.with_dependence(self.autocorrelation)
        if not padded and diverges(lines, choice.best):
            return self._start(series, cycles, padded=True)
        return lines, choice

    def _numbers(self, size: int, n_seasons: int) -> range:
        """Give the numbers of joins to fit. Each must leave some of the data to tell the noise."""
        room, spare = most_joins(size, self.gap), size - 3 - n_seasons
        if spare < 0:
            raise DistregError(f"{size} times are too few for these seasons. Leave out season=.")
        if self.fixed is None:
            most = min((size - 2) // 5, 5) if self.most is None else self.most
            return range(min(most, room, spare // 2) + 1)
        if self.fixed > min(room, spare):
            spaced = 2 * end_gap(self.gap) + (self.fixed - 1) * self.gap + 1
            raise DistregError(
                f"joinpoints={self.fixed} with min_gap={self.gap} needs at least "
                f"{max(spaced, self.fixed + 3 + n_seasons)} times, and the series has {size}. Ask "
                f"for at most {min(room, spare)}, or leave out joinpoints= to have it chosen."
            )
        return range(self.fixed, self.fixed + 1)
