"""Fit a monotone trend to a series, or to each group of a table."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Indices
from distreg.constraints.base import flag, number, whole_number
from distreg.design.tables.table import Table, is_dask, quote
from distreg.design.tables.times import read_times
from distreg.errors import DistregError, DistregWarning, list_names, warn
from distreg.fitting.building import caller_variables
from distreg.fitting.options import Options, read_scale
from distreg.likelihood.choice import is_categorical
from distreg.model import GLM
from distreg.parallel import parallel_map
from distreg.report.notes import Alert, alerts
from distreg.report.trend.notes import doubts
from distreg.results.trend import TrendResults
from distreg.results.trend_groups import TrendGroups
from distreg.trend.errors import fit_of
from distreg.trend.findings import Asked
from distreg.trend.request import Request
from distreg.trend.seasons import read_season

_BY_ROW = ("offset", "exposure", "freq_weights", "var_weights")


def isotonic_trend(
    data: Any,
    response: str | None = None,
    time: str | None = None,
    family: Any = None,
    increasing: bool | str | None = None,
    covariates: Any = None,
    exposure: Any = None,
    jumps: int | str | None = None,
    *,
    offset: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    scale: float | None = None,
    autocorrelation: float | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    season: Any = None,
    smooth: bool = False,
    label: str | None = None,
    per: float | None = None,
    by: Any = None,
) -> Any:
    """Fit a mean that never falls, or never rises, over time.

    Parameters
    ----------
    data : frame, dict or pandas.Series
        A pandas, polars or pyarrow frame or a dict of arrays; or a Series of responses by time.
    response : str
        A column, or the left side of a formula such as ``"successes + failures"``. A Series needs
        none.
    time : str, optional
        A column or a level of the index; by default the index. Times are numbers, datetimes,
        periods or dates as text, in any order and with any repeats and gaps.
    family : family object, optional
        By default Gaussian.
    increasing : bool or "auto", optional
        Whether the mean never falls, or never rises, whichever way the link runs. With "auto" the
        data choose, and the test allows for that. Left out, it is True, and a clear fall is
        warned of.
    covariates : str or list of str, optional
        The right side of a formula, such as ``"C(month) + price"``, or a list of columns and
        terms. The trend is shown with the covariates' columns at their averages.
    exposure : str or array_like, optional
        Multiplies the mean, under the log link. The trend is then a rate per unit of exposure.
    jumps : int or "bic", optional
        The most jumps, or "bic" to choose that number. By default there is no limit.
    offset, freq_weights, var_weights, missing, context
        As for `glm`.
    scale : float, optional
        The dispersion, if it is known. By default it is estimated, for counts as 1 or more.
    autocorrelation : float, optional
        The correlation of neighbouring times' residuals, if it is known; 0 for independent times.
        By default an autoregression is estimated.
    season : {"auto", "year", "week", "day"}, number, or a list of these, optional
        The cycles to allow for; a number is a period in times. With "auto" the data choose. Left
        out, a clear cycle is warned of; False asks for neither.
    smooth : bool, default False
        Whether the trend is a smooth curve in place of steps.
    label : str, optional
        What is counted or measured, for the headline and the figures.
    per : float, optional
        The exposure for which they quote a rate, such as 100_000.
    by : str or list of str, optional
        Columns, for each value of which a trend is fitted.

    Returns
    -------
    TrendResults or TrendGroups
        The latter with `by`.

    Examples
    --------
    >>> isotonic_trend({"t": [1, 2, 3, 4], "y": [3, 1, 2, 5]}, "y", "t").trend.tolist()
    [2.0, 2.0, 2.0, 5.0]
    """
    two_sided = isinstance(increasing, str) and increasing == "auto"
    if not (two_sided or increasing is None or isinstance(increasing, bool | np.bool_)):
        raise DistregError(f"increasing must be True or False, or 'auto', not {increasing!r}.")
    if isinstance(jumps, str) and jumps != "bic":
        raise DistregError(f"jumps must be a whole number, 'bic' or None, not {jumps!r}.")
    if flag(smooth, "smooth") and jumps is not None:
        raise DistregError("A smooth trend has no jumps. Leave out jumps= or smooth=.")
    if isinstance(scale, str):
        raise DistregError(f"scale must be a number, not {scale!r}. Leave it out to estimate it.")
    if is_categorical(family):
        raise DistregError("Classes have no one mean to rise. Fit one class by Binomial instead.")
    if label is not None and not (isinstance(label, str) and label.strip()):
        raise DistregError(f"label must be text such as 'cases', not {label!r}.")
    if per is not None and (isinstance(per, str | bool) or number(per, "per") <= 0):
        raise DistregError(f"per must be a positive number such as 100_000, not {per!r}.")
    data, response, time = _name_columns(data, response, time)
    table = Table(data)
    _ = table[time]
    extras = {"offset": offset, "exposure": exposure}
    extras |= {"freq_weights": freq_weights, "var_weights": var_weights}
    context = caller_variables() if context is None else context
    request = Request(
        response,
        time,
        _covariate_terms(covariates, table),
        {"family": family, "missing": missing, "context": context} | extras,
        None if increasing is None else bool(increasing),
        None if season is None else read_season(season),
        jumps if jumps is None or isinstance(jumps, str) else whole_number(jumps, "jumps"),
        bool(smooth),
        Options(scale=read_scale(scale)),
        _read_autocorrelation(autocorrelation),
        Asked(label, None if per is None else float(per), two_sided),
    )
    if by is not None:
        return _fit_groups(request, table, by)
    results, told = _fit(request, data)
    for message, category in told:
        warn(message, category)
    return results


def _fit(request: Request, data: Any) -> tuple[TrendResults, list[Alert]]:
    """Fit one series, and give what the user must be told at once."""
    trend = request.fit(data)
    told = alerts(fit_of(trend.steps) if request.smooth else trend.fit)
    # Only a direction or a season that was left out is doubted.
    other_way = trend.steps.other_way if request.increasing is None else None
    missed = trend.steps.missed if request.season is None else None
    told += [(each, DistregWarning) for each in doubts(trend.steps.increasing, other_way, missed)]
    if request.smooth:
        told += alerts(trend.fit)
    return TrendResults(GLM._like(trend.fit.specification), trend), told


def _fit_groups(request: Request, table: Table, by: Any) -> TrendGroups:
    """Fit each group. One that cannot be fitted keeps its reason, unless none can."""
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not names or not all(isinstance(name, str | int) for name in names):
        raise DistregError("by must be the name of a column, or a list of names.")
    labels = pd.DataFrame({str(name): table[str(name)] for name in names})
    grouped = labels.groupby(list(labels), observed=True, sort=True)
    codes, keys = grouped.ngroup().fillna(-1).to_numpy(int), grouped.size().index
    if len(keys) == 0 or request.time in labels:
        raise DistregError(f"by={by!r} leaves no series. Name the column that tells them apart.")
    if n_lost := int(np.sum(codes < 0)):
        warn(f"{n_lost:,} row(s) have no value of {list_names(list(labels))}, and are left out.")
    # Dates are read once, since those of one group might fit more than one spelling.
    table.add(request.time, read_times(table[request.time], request.time)[0])
    arrays = {
        role: table.conform(given, role)
        for role in _BY_ROW
        if not isinstance(given := request.arguments[role], str | None)
    }
    text = " ".join([request.response, *request.covariates])
    wanted = [request.time, *(request.arguments[role] for role in _BY_ROW if role not in arrays)]
    known = [*table.names, *(name for name in table.index.names if isinstance(name, str))]
    columns = [
        name for name in known if name in text or name in wanted or "." in request.covariates
    ]
    order = np.argsort(codes, kind="stable")[n_lost:]
    parts = np.split(order, np.cumsum(np.bincount(codes[order]))[:-1])
    fit = partial(_fit_group, request, table, columns, arrays)
    members, told = zip(*parallel_map(fit, parts, 1, "groups"), strict=True)
    if all(isinstance(each, str) for each in members):
        raise DistregError(f"No group could be fitted. For {keys[0]!r}: {members[0]}")
    levels = {name: keys.get_level_values(at) for at, name in enumerate(labels)}
    groups = TrendGroups._of(levels, list(members))
    if groups.failed:
        first, reason = next(iter(groups.failed.items()))
        warn(
            f"{len(groups.failed):,} group(s) could not be fitted; see failed. For {first!r}: "
            f"{reason}"
        )
    if warned := [(key, own[0]) for key, own in zip(keys, told, strict=True) if own]:
        first, (message, category) = warned[0]
        warn(
            f"{len(warned):,} group(s) have warnings; see the table's note. For {first!r}: "
            f"{message}",
            category,
        )
    return groups


def _fit_group(
    request: Request, table: Table, columns: list[str], arrays: dict[str, Any], rows: Indices
) -> tuple[TrendResults | str, list[Alert]]:
    data = pd.DataFrame(
        {name: table[name][rows] for name in columns}, table.index[rows], copy=False
    )
    own = {role: values[rows] for role, values in arrays.items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            results, told = _fit(replace(request, arguments={**request.arguments, **own}), data)
            _ = results._trend.findings
        except DistregError as error:
            return str(error), []
    return results, [*told, *((str(each.message), each.category) for each in caught)]


def _read_autocorrelation(autocorrelation: Any) -> float | None:
    if autocorrelation is None:
        return None
    is_flag = isinstance(autocorrelation, bool | np.bool_)
    if is_flag or abs(value := number(autocorrelation, "autocorrelation")) >= 1:
        raise DistregError(
            f"autocorrelation must lie between -1 and 1, not {autocorrelation!r}. Pass 0 for "
            "independent times, or leave it out to estimate it."
        )
    return value


def _name_columns(data: Any, response: Any, time: Any) -> tuple[Any, str, str]:
    """Give data in which the response and the time both have a name."""
    if is_dask(data):
        raise DistregError(
            "A trend is fitted in memory. Add the rows up by time, and call .compute() first."
        )
    if isinstance(data, pd.Series):
        response = response or ("y" if data.name is None else str(data.name))
        data = data.to_frame(response)
    for role, name in (("response", response), ("time", "" if time is None else time)):
        if not isinstance(name, str | int):
            raise DistregError(f"{role} must be the name of a column, not {type(name).__name__}.")
    if time is None:
        if not isinstance(data, pd.DataFrame) or data.index.nlevels > 1:
            raise DistregError("Pass time=, the name of the column or index level of the times.")
        time = data.index.name
        if not isinstance(time, str) or time in data.columns:
            time = "time"
            while time in data.columns:
                time += "_"
            data = data.rename_axis(time)
    return data, str(response), str(time)


def _covariate_terms(covariates: Any, table: Table) -> list[str]:
    if covariates is None:
        return []
    terms = list(covariates) if isinstance(covariates, list | tuple | pd.Index) else [covariates]
    if not all(isinstance(term, str) and "~" not in term.strip()[:1] for term in terms):
        raise DistregError(
            "covariates must be text such as 'C(month) + price', or a list of columns and terms."
        )
    return [quote(term) if term in table else term for term in terms if term.strip()]
