"""The value of one factor of a formula on a table, and what is kept of a numeric one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Mask
from distreg.design.formulas.calendar import holds_times
from distreg.design.formulas.expression import Expression
from distreg.design.formulas.smooths import Smooth, SmoothInput
from distreg.design.formulas.transforms import Basis
from distreg.design.layout import Effects
from distreg.design.memory import require_dense
from distreg.design.tables.levels import Labels, identity_without
from distreg.design.tables.table import (
    Table,
    as_column,
    as_numbers,
    is_numeric,
    missing_rows,
    quote,
    unusable_rows,
)
from distreg.errors import DistregError


@dataclass(frozen=True, eq=False)
class Columns:
    """What the data fixed about a numeric factor.

    Attributes
    ----------
    shape
        The shape of one row's value: none, one or two axes.
    fields
        What stands in brackets in each column's name, if not its position.
    """

    name: str
    shape: tuple[int, ...] = ()
    fields: tuple[str, ...] | None = None
    spans_intercept: bool = False
    control_points: Floats | None = None

    @property
    def n_values(self) -> int:
        """The number of values in a row."""
        return prod(self.shape)

    def width(self, reduced: bool) -> int:
        """Count the columns."""
        return self.n_values - reduced if self.shape else 1

    def column_names(self, reduced: bool) -> list[str]:
        """Name the columns."""
        if not self.shape:
            return [self.name]
        if len(self.shape) == 2:
            rows, columns = map(range, self.shape)
            return [f"{self.name}[{i},{j}]" for i in rows for j in columns]
        fields = self.fields or range(self.shape[0])
        return [f"{self.name}[{each}]" for each in fields[reduced:]]

    def effects(self, reduced: bool) -> Effects | None:
        """Give the control points of a B-spline."""
        if self.control_points is None:
            return None
        size = len(self.control_points)
        matrix = identity_without(size, None if self.width(reduced) == size else 0)
        return Effects(matrix, pd.RangeIndex(size), self.control_points, True)


@dataclass(frozen=True, eq=False)
class SmoothColumns(Columns):
    """A smooth, whose value in a row is its variables, and whose columns are its basis."""

    smooth: Smooth = field(kw_only=True)

    def width(self, reduced: bool) -> int:
        return self.smooth.controls.shape[1]

    def column_names(self, reduced: bool) -> list[str]:
        return [f"{self.name}[{at + 1}]" for at in range(self.width(reduced))]


@dataclass(frozen=True, eq=False)
class Value:
    """A factor on every row of a table: labels, or else numbers with one or two axes.

    Attributes
    ----------
    gaps
        The rows in which it is missing.
    undefined
        Those of them in which its inputs are not.
    """

    gaps: Mask
    undefined: Mask | None = None
    labels: Labels | None = None
    numbers: Any = None
    columns: Columns | None = None
    infinite: Mask | None = None
    basis: Basis | None = None


def input_gaps(expression: Expression, table: Table) -> Mask:
    """Mark the rows in which a column that a factor reads is missing."""
    gaps = np.zeros(len(table), dtype=bool)
    for name in expression.columns:
        gaps |= missing_rows(table[name])
    return gaps


def as_rows(result: Any, expression: Expression, table: Table) -> Any:
    """Give what a factor evaluated to as labels, or as a column with one value for each row."""
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, Mapping):
        result = pd.DataFrame({key: np.asarray(value) for key, value in result.items()})
    if isinstance(result, pd.Series | pd.DataFrame) and _is_reordered(result.index, table.index):
        result = result.reindex(table.index)
    if expression.code is not None and not isinstance(result, Labels):
        result = as_column(result, expression.text)
    shape = result.codes.shape if isinstance(result, Labels) else result.shape
    if shape[:1] != (len(table),) or len(shape) > 3:
        raise DistregError(
            f"{expression.text} must give a value, vector or matrix for each of the "
            f"{len(table):,} rows, but it has shape {shape}."
        )
    return result


def _is_reordered(found: pd.Index, index: pd.Index) -> bool:
    """Tell whether a result has the data's labels in another order. A new Series has none."""
    if isinstance(found, pd.RangeIndex) and found.step > 0:
        return False
    same_size = len(found) == len(index) and not found.equals(index)
    return same_size and found.is_unique and index.is_unique and bool(found.isin(index).all())


def read_value(result: Any, expression: Expression, table: Table, as_labels: bool = False) -> Value:
    """Sort what a factor evaluated to into labels or numbers, and find its gaps."""
    name, rows = expression.text, as_rows(result, expression, table)
    found: dict[str, Any]
    if isinstance(rows, Labels) or as_labels or not is_numeric(rows):
        labels = rows if isinstance(rows, Labels) else _implied_labels(rows, expression, as_labels)
        gaps, found = labels.codes < 0, {"labels": labels}
    else:
        columns = _describe(name, getattr(result, "__wrapped__", result), rows.shape[1:])
        if rows.ndim > 1:
            require_dense(len(rows), columns.n_values)
            rows = np.asarray(rows, dtype=float, order="C" if rows.ndim == 3 else None)
            rows = rows.reshape(len(rows), columns.n_values)
        numbers = as_numbers(rows, name)
        gaps, infinite = unusable_rows(numbers)
        basis = result if isinstance(result, Basis) else None
        found = {"numbers": numbers, "columns": columns, "infinite": infinite, "basis": basis}
    if not expression.passes_gaps_on:
        return Value(gaps, **found)
    inputs = input_gaps(expression, table)
    return Value(gaps | inputs, gaps & ~inputs, **found)


def _implied_labels(column: Any, expression: Expression, known_factor: bool) -> Labels:
    if not known_factor and holds_times(column):
        name = expression.text if expression.code else quote(expression.text)
        raise DistregError(
            f"{expression.text!r} holds times. Write steps({name}) or C({name}) for one level at "
            f"each time, s({name}) for a curve, or clock({name}) for a slope per day."
        )
    return Labels.of(column, expression.text)


def _describe(name: str, result: Any, shape: tuple[int, ...]) -> Columns:
    if isinstance(result, SmoothInput):
        return SmoothColumns(name, shape, smooth=result.smooth)
    if isinstance(result, Basis):
        return Columns(name, shape, result.fields, result.spans_intercept, result.control_points)
    if isinstance(result, pd.DataFrame | Mapping):
        return Columns(name, shape, tuple(map(str, result)))
    return Columns(name, shape)
