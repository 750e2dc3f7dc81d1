"""Read the arguments that all kinds of trend share."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from distreg.constraints.base import number
from distreg.design.tables.packed import doubt_about
from distreg.design.tables.table import Table, is_dask, quote
from distreg.design.tables.times import MIXED, read_times
from distreg.design.tables.zones import NO_ONE_ZONE
from distreg.errors import DistregError, warn


def read_autocorrelation(autocorrelation: Any) -> float | None:
    """Check ``autocorrelation=``."""
    if autocorrelation is None:
        return None
    is_flag = isinstance(autocorrelation, bool | np.bool_)
    if is_flag or abs(value := number(autocorrelation, "autocorrelation")) >= 1:
        raise DistregError(
            f"autocorrelation must lie between -1 and 1, not {autocorrelation!r}. Pass 0 for "
            "independent times, or leave it out to estimate it."
        )
    return value


def read_quoting(label: Any, per: Any) -> tuple[str | None, float | None]:
    """Check ``label=`` and ``per=``."""
    if label is not None and not (isinstance(label, str) and label.strip()):
        raise DistregError(f"label must be text such as 'cases', not {label!r}.")
    if per is not None and (isinstance(per, str | bool) or number(per, "per") <= 0):
        raise DistregError(f"per must be a positive number such as 100_000, not {per!r}.")
    return label, None if per is None else float(per)


def name_columns(data: Any, response: Any, time: Any) -> tuple[Any, str, str]:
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


def check_times(table: Table, time: str, season: Any) -> None:
    """Warn of times that may be misread."""
    column = table[time]
    # Text that cannot be read may be in rows that are dropped, and is refused later if not.
    with suppress(DistregError):
        times, spelling = read_times(column, time)
        if doubt := doubt_about(times.rename(time)):
            warn(doubt)
        if spelling == MIXED and season is not None and season is not False:
            warn(NO_ONE_ZONE.format(time))


def covariate_terms(covariates: Any, table: Table) -> list[str]:
    """Give ``covariates=`` as terms of a formula."""
    if covariates is None:
        return []
    terms = list(covariates) if isinstance(covariates, list | tuple | pd.Index) else [covariates]
    if not all(isinstance(term, str) and "~" not in term.strip()[:1] for term in terms):
        raise DistregError(
            "covariates must be text such as 'C(month) + price', or a list of columns and terms."
        )
    return [quote(term) if term in table else term for term in terms if term.strip()]
