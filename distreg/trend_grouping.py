"""Fit a trend to each group of a table."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Indices
from distreg.design.tables.levels import Labels
from distreg.design.tables.outcomes import no_rows
from distreg.design.tables.table import Table, as_numbers
from distreg.design.tables.text import warn_of_near_twins
from distreg.design.tables.times import read_times
from distreg.errors import DistregError, collected_warnings, list_names, warn
from distreg.parallel import parallel_map
from distreg.report.notes import Alert
from distreg.results.trend import TrendResults
from distreg.results.trend_groups import Groups, TrendGroups

_BY_ROW = ("offset", "exposure", "freq_weights", "var_weights", "se")


def fit_groups(
    fit_one: Callable[[Any, Any], tuple[Any, list[Alert]]],
    request: Any,
    table: Table,
    by: Any,
    kind: type[Groups[Any]] = TrendGroups,
) -> Any:
    """Fit each group by `fit_one`. One that cannot be fitted keeps its reason, unless none can.

    `request` is a dataclass with the `response`, `time`, `covariates`, `arguments` and `asked` of a
    trend's `Request`, and `kind` gathers the results.
    """
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not names or not all(isinstance(name, str | int) for name in names):
        raise DistregError("by must be the name of a column, or a list of names.")
    labels = pd.DataFrame({str(name): table[str(name)] for name in names})
    if labels.dropna().empty:
        raise no_rows(len(table), labels.isna().sum().to_dict())
    grouped = labels.groupby(list(labels), observed=True, sort=True)
    codes, keys = grouped.ngroup().fillna(-1).to_numpy(int), grouped.size().index
    if request.time in labels:
        raise DistregError(f"by={by!r} leaves no series. Name the column that tells them apart.")
    if n_lost := int(np.sum(codes < 0)):
        warn(f"{n_lost:,} row(s) have no value of {list_names(list(labels))}, and are left out.")
    for name in labels:
        warn_of_near_twins(name, Labels.of(table[name], name).distinct)
    # Dates are read once, since those of one group might fit more than one spelling.
    table.add(request.time, read_times(table[request.time], request.time)[0])
    arrays = {
        role: table.conform(given, role)
        for role in _BY_ROW
        if not isinstance(given := request.arguments.get(role), str | None)
    }
    text = " ".join([request.response, *request.covariates])
    wanted = [
        request.time,
        *(request.arguments.get(key) for key in _BY_ROW if key not in arrays),
    ]
    wanted += request.asked.standardized
    known = [*table.names, *(name for name in table.index.names if isinstance(name, str))]
    columns = [
        name for name in known if name in text or name in wanted or "." in request.covariates
    ]
    order = np.argsort(codes, kind="stable")[n_lost:]
    parts = np.split(order, np.cumsum(np.bincount(codes[order]))[:-1])
    fit = partial(_fit_group, fit_one, request, table, columns, arrays)
    members, told = zip(*parallel_map(fit, parts, 1, "groups"), strict=True)
    if all(isinstance(each, str) for each in members):
        # The stray text that spoils a column may lie in any group.
        for name in columns:
            if members[0].startswith((f"{name!r} looks like numbers", f"{name!r} must hold numb")):
                as_numbers(table[name], name)
        raise DistregError(f"No group could be fitted. For {keys[0]!r}: {members[0]}")
    levels = {name: keys.get_level_values(at) for at, name in enumerate(labels)}
    groups = kind._of(levels, list(members))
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
    fit_one: Callable[[Any, Any], tuple[Any, list[Alert]]],
    request: Any,
    table: Table,
    columns: list[str],
    arrays: dict[str, Any],
    rows: Indices,
) -> tuple[Any, list[Alert]]:
    data = pd.DataFrame(
        {name: table[name][rows] for name in columns}, table.index[rows], copy=False
    )
    own = {role: values[rows] for role, values in arrays.items()}
    with collected_warnings() as caught:
        try:
            results, told = fit_one(replace(request, arguments={**request.arguments, **own}), data)
            if isinstance(results, TrendResults):
                _ = results._trend.findings
        except DistregError as error:
            return str(error), []
    return results, [*told, *caught]
