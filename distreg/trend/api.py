"""Fit a monotone trend to a series."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from distreg.constraints.base import flag, number, whole_number
from distreg.constraints.isotonic import Isotonic
from distreg.design.tables.table import Table, is_dask, quote
from distreg.errors import DistregError
from distreg.likelihood.choice import is_categorical
from distreg.model import GLM, glm
from distreg.results.estimation import estimate
from distreg.results.fit import report
from distreg.results.options import Options, read_scale
from distreg.trend.fit import fit_trend
from distreg.trend.results import TrendResults


def isotonic_trend(
    data: Any,
    response: str | None = None,
    time: str | None = None,
    family: Any = None,
    increasing: bool = True,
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
) -> TrendResults:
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
    increasing : bool, default True
        Whether the mean never falls, or never rises, whichever way the link runs.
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

    Returns
    -------
    TrendResults

    Examples
    --------
    >>> isotonic_trend({"t": [1, 2, 3, 4], "y": [3, 1, 2, 5]}, "y", "t").trend.tolist()
    [2.0, 2.0, 2.0, 5.0]
    """
    increasing, autocorrelation = flag(increasing, "increasing"), _read_memory(autocorrelation)
    if isinstance(jumps, str) and jumps != "bic":
        raise DistregError(f"jumps must be a whole number, 'bic' or None, not {jumps!r}.")
    limit = None if jumps is None or isinstance(jumps, str) else whole_number(jumps, "jumps")
    if isinstance(scale, str):
        raise DistregError(f"scale must be a number, not {scale!r}. Leave it out to estimate it.")
    if is_categorical(family):
        raise DistregError("Classes have no one mean to rise. Fit one class by Binomial instead.")
    data, response, time = _name_columns(data, response, time)
    table, steps = Table(data), f"steps({quote(time)})"
    _ = table[time]
    terms = [steps, *_covariate_terms(covariates, table)]
    model = glm(
        f"{quote(response) if response in table else response} ~ {' + '.join(terms)}",
        data,
        family,
        offset=offset,
        exposure=exposure,
        freq_weights=freq_weights,
        var_weights=var_weights,
        missing=missing,
        context=context,
    )
    specification = model._specification
    term = next((each for each in specification.layout.terms if each.kind == "steps"), None)
    if term is None or term.variables != (time,):
        raise DistregError(f"covariates must not take {steps} out of the model.")
    if any(each.name in (response, quote(response)) for each in specification.layout.terms):
        raise DistregError(f"{response!r} is the response. Take it out of covariates.")
    if term.effects is None or len(term.effects.labels) < 2:
        raise DistregError(
            f"A trend needs at least two times, and the complete rows have only one value of "
            f"{time!r}. Check the column, and the rows with missing values."
        )
    if specification.layout.curves:
        raise DistregError(
            "A trend's covariates cannot be smooth terms. Write bs(x, df=5) instead."
        )
    order = Isotonic(term.name, increasing == specification.likelihood.unit.increasing)
    specification = replace(specification, constraints=(order,))
    if specification.likelihood.estimates:
        specification = estimate(specification, Options()).specification
    fit = fit_trend(specification, Options(scale=read_scale(scale)), autocorrelation)
    if jumps is not None:
        fit = fit.with_jumps(limit)
    if not np.isfinite(fit.plateaus.means).all():
        raise DistregError(
            f"Under the {specification.likelihood.link_name} link the trend has no finite mean at "
            "an offset of zero and average covariates, where it is shown. Subtract a typical "
            "value from the offset, or use the log link."
        )
    report(fit)
    return TrendResults(GLM._like(fit.specification), fit)


def _read_memory(autocorrelation: Any) -> float | None:
    if autocorrelation is None:
        return None
    if (
        isinstance(autocorrelation, bool | np.bool_)
        or abs(number(autocorrelation, "autocorrelation")) >= 1
    ):
        raise DistregError(
            f"autocorrelation must lie between -1 and 1, not {autocorrelation!r}. Pass 0 for "
            "independent times, or leave it out to estimate it."
        )
    return number(autocorrelation, "autocorrelation")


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
