"""Fit a monotone trend to a series, or to each group of a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distreg.constraints.base import flag, whole_number
from distreg.design.tables.table import Table
from distreg.errors import DistregError, DistregWarning, warn
from distreg.fitting.building import caller_variables
from distreg.fitting.options import Options, read_scale
from distreg.likelihood.choice import is_categorical
from distreg.model import GLM
from distreg.report.notes import Alert, alerts
from distreg.report.trend.notes import doubts
from distreg.results.trend import TrendResults
from distreg.trend.arguments import (
    check_times,
    covariate_terms,
    name_columns,
    read_autocorrelation,
    read_quoting,
)
from distreg.trend.asked import Asked
from distreg.trend.errors import fit_of
from distreg.trend.request import Request
from distreg.trend.seasons import read_season
from distreg.trend.standardising import Standard
from distreg.trend_grouping import fit_groups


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
    standardize: Any = None,
    standard: Any = None,
    relative: bool = True,
    keep_outliers: bool = False,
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
    standardize : str or list of str, optional
        The columns of the strata, such as age. The trend is then that of the directly standardised
        rates, from counts with an exposure, or binomial counts, by time and stratum.
    standard : dict or pandas.Series, optional
        Each stratum's weight or population; for several columns, by tuples. By default it is the
        exposure, pooled over all times and groups.
    relative : bool, default True
        Whether the change is told in percent. Pass False for a scale with no true zero, such as
        a temperature, to have it told as a difference.
    keep_outliers : bool, default False
        Whether a single time that lies far off the rest counts in the headline, the change and the
        tests. By default it is named and left out of those. It always counts in the fit.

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
    label, per = read_quoting(label, per)
    data, response, time = name_columns(data, response, time)
    table = Table(data)
    check_times(table, time, season)
    extras = {"offset": offset, "exposure": exposure}
    extras |= {"freq_weights": freq_weights, "var_weights": var_weights}
    context = caller_variables() if context is None else context
    arguments = {"family": family, "missing": missing, "context": context} | extras
    strata = Standard.of(standardize, standard, data, response, arguments)
    asked = Asked(
        label,
        per,
        two_sided,
        standardized=strata.columns if strata else (),
        relative=flag(relative, "relative"),
        keep_outliers=flag(keep_outliers, "keep_outliers"),
    )
    request = Request(
        response,
        time,
        covariate_terms(covariates, table),
        arguments,
        None if increasing is None else bool(increasing),
        None if season is None else read_season(season),
        jumps if jumps is None or isinstance(jumps, str) else whole_number(jumps, "jumps"),
        bool(smooth),
        Options(scale=read_scale(scale)),
        read_autocorrelation(autocorrelation),
        asked,
        strata,
    )
    if by is not None:
        return fit_groups(_fit, request, table, by)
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
