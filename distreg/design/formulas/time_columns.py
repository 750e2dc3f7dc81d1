"""Fix how ``clock`` and ``seasons`` read a column, since new rows may be too few to tell."""

import ast
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from distreg.design.formulas.calendar import clock, seasons
from distreg.design.formulas.parser import FormulaFactor
from distreg.design.formulas.syntax import column_name, tree_of
from distreg.design.tables import packed
from distreg.design.tables.table import Table, is_numeric, quote
from distreg.design.tables.times import ISO, MIXED, read_times
from distreg.design.tables.zones import NO_ONE_ZONE
from distreg.errors import DistregError, warn

# The spelling of a column that stands in for times with their days, whatever the formula says.
IN_DAYS = "days"
_ON_A_LINE = ("s", "te", "bs", "cr", "poly", "center", "scale", "clock", "seasons")


def _calls(factor: FormulaFactor, table: Table) -> Iterator[tuple[str, str, list[Any]]]:
    """List each function of a column: its name, the column, and its other text arguments."""
    for node in ast.walk(tree_of(factor.text)) if factor.is_code else ():
        match node:
            case ast.Call(func=ast.Name(id=function), args=[first, *others], keywords=keywords):
                values = [getattr(each, "value", 0) for each in others]
                values += [getattr(each.value, "value", 0) for each in keywords]
                if (name := column_name(first, table)) is not None and name in table:
                    yield function, name, [each for each in values if isinstance(each, str)]


def spellings_in(factors: Iterable[FormulaFactor], table: Table) -> dict[str, str]:
    """Give the spelling of each column that ``clock`` or ``seasons`` reads, if it has one."""
    found: dict[str, str] = {}
    for function, name, words in (call for each in factors for call in _calls(each, table)):
        if function not in ("clock", "seasons"):
            continue
        if given := [each for each in words if each in packed.SPELLINGS]:
            found[name] = given[0]
        elif name not in found:
            # Text may be readable only in a spelling that the formula gives.
            with suppress(DistregError):
                if spelling := _spelling(table[name], name, by_calendar=bool(words)):
                    found[name] = spelling
        if found.get(name) == MIXED and function == "seasons":
            warn(NO_ONE_ZONE.format(name))
    return found


def _spelling(column: Any, name: str, *, by_calendar: bool) -> str | None:
    if column.dtype.kind in "mM":
        zone = getattr(column.dtype, "tz", None)
        key = getattr(zone, "key", None) or getattr(zone, "zone", None)
        return key and f"{ISO} {key}"
    times, spelling = read_times(column, name)
    return packed.spelling_of(times, surely_dates=by_calendar) or spelling


def with_spellings(names: dict[str, Any], spelt: Mapping[str, str]) -> None:
    """Make the functions among `names` read some of its columns in their spellings."""
    columns = [(names[key], spelling) for key, spelling in spelt.items()]

    def call(function: Callable[..., Any], times: Any, /, *args: Any, **options: Any) -> Any:
        spelling = next((each for column, each in columns if column is times), None)
        if spelling == IN_DAYS and function is clock:
            return clock(times)
        if spelling and (function is seasons or not args):
            options.setdefault("spelling", spelling)
        return function(times, *args, **options)

    if columns:
        names |= {k: partial(call, f) for k, f in names.items() if f is clock or f is seasons}


def warn_of_packed(factors: Iterable[FormulaFactor], table: Table) -> None:
    """Warn where a slope or a curve takes the digits of dates for a quantity."""
    for factor in factors:
        uses = [(f, name) for f, name, _ in _calls(factor, table) if f in _ON_A_LINE]
        for function, name in uses if factor.is_code else [("", factor.text)]:
            column = table[name]
            if column.ndim > 1 or not len(column) or not is_numeric(column):
                continue
            # One look at the first rows spares most columns the search.
            first = read_times(column[:20], name)[0]
            if not np.any(first > 1e5) or np.any(first % 1 > 0):
                continue
            numbers = read_times(column, name)[0].rename(name)
            if function in ("clock", "seasons"):
                if doubt := packed.doubt_about(numbers):
                    warn(doubt)
            elif _skips(numbers):
                warn(
                    f"{name!r} holds dates as {packed.spelling_of(numbers)}, which {factor.text} "
                    "takes for plain numbers, so that some neighbours lie far apart. In its place "
                    f"write clock({quote(name)}) to count days, or I({quote(name)}) to keep this."
                )


def warn_of_packed_ranges(
    factors: Iterable[FormulaFactor], table: Table, ranges: Mapping[str, tuple[float, float]]
) -> None:
    """Warn where the `ranges` of partitions, whose rows are not at hand, look like dates."""
    for function, name, _ in (call for each in factors for call in _calls(each, table)):
        spelling = packed.spelling_of(pd.Index(ranges.get(name, ())))
        if function in ("clock", "seasons") and spelling in packed.PACKED:
            warn(
                f"{name!r} is taken as plain numbers, though it may hold dates. For a Dask frame "
                f"say how they are spelt, as in {function}(..., spelling={spelling!r})."
            )


def _skips(numbers: pd.Index) -> bool:
    """Tell whether numbers are surely dates, and jump at the end of a month or a year."""
    if packed.spelling_of(numbers) not in packed.PACKED:
        return False
    gaps = np.diff(np.sort(numbers.dropna().unique().to_numpy(float)))
    return len(gaps) >= 8 and bool(gaps.max() > 10 * gaps.min())
