"""A column as the code in a formula sees it, and arithmetic on integers that is exact.

Floats lose the last digits of integers above 2**53, and 64-bit integers overflow in silence. So
code is run on both, and where they disagree, on Python's unlimited integers.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.design.tables.table import Column, Table, as_numbers, is_numeric


class Integers(Enum):
    """How integer columns are passed. Bools are floats, unless they too are `AS_GIVEN`."""

    FLOATS = auto()
    AS_GIVEN = auto()
    INT64 = auto()
    UNLIMITED = auto()


def operand(table: Table, name: str, integers: Integers, *, fill_gaps: bool) -> Any:
    """Give a column as a read-only Series with the data's index, or as an array of vectors."""
    column = table[name]
    whole = column.dtype.kind in "iu" and integers is not Integers.FLOATS
    if is_numeric(column) and not (whole or integers is Integers.AS_GIVEN):
        column = as_numbers(column, name)
    elif is_numeric(column):
        if fill_gaps and not isinstance(column, np.ndarray):
            # NumPy cannot work with pd.NA, and these rows are marked as gaps afterwards.
            column = column.to_numpy(column.dtype.numpy_dtype, na_value=column.dropna()[:1].sum())
        if integers is Integers.UNLIMITED:
            column = np.asarray(column, dtype=object)
        elif whole and column.dtype.itemsize < 8:
            column = column.astype(np.int64 if isinstance(column, np.ndarray) else "Int64")
    if isinstance(column, np.ndarray):
        column = column.view()
        column.flags.writeable = False
    if column.ndim > 1:
        return column
    return pd.Series(column, table.index, object if column.dtype == object else None, name, False)


def exactly(run: Callable[[Integers], Any], columns: Sequence[Column]) -> Any:
    """Run code on some columns, so that no integer is rounded and none overflows."""
    kinds = {column.dtype.kind for column in columns}
    if not kinds & set("iub"):
        return run(Integers.FLOATS)
    try:
        rounded = run(Integers.FLOATS)
    except Exception:
        return run(Integers.AS_GIVEN)
    if getattr(getattr(rounded, "dtype", None), "kind", "f") in "OU":
        given = run(Integers.AS_GIVEN)
        # NumPy 1 also makes objects of floats that meet a constant of more than 64 bits.
        if pd.api.types.infer_dtype(rounded) != "floating" or _agree(rounded, given):
            return given
    whole = [as_numbers(column, "") for column in columns if column.dtype.kind in "iu"]
    if not whole or _attempt(lambda _: rounded, Integers.FLOATS) is None:
        return rounded
    large = any(np.any(np.abs(values) >= 2**53) for values in whole)
    bounded = _attempt(run, Integers.INT64)
    if (not large) if bounded is None else _agree(rounded, bounded):
        return rounded
    # A power that overflows a float could take unlimited integers for ever.
    unlimited = None if np.isinf(_cells(rounded)).any() else _attempt(run, Integers.UNLIMITED)
    return next(
        each for each in (unlimited, bounded if large else None, rounded) if each is not None
    )


def _attempt(run: Callable[[Integers], Any], integers: Integers) -> Any:
    """Give a result that is numbers, or None for code that takes only floats, as a logarithm."""
    with suppress(Exception):
        _cells(result := run(integers))
        return result
    return None


def _cells(result: Any) -> Floats:
    """Give the numbers of a result, or of a transform's argument."""
    values = result[1] if isinstance(result, tuple) else result
    return np.asarray(values.astype(float) if isinstance(values, pd.Series) else values, float)


def _agree(rounded: Any, bounded: Any) -> bool:
    first, second = _cells(rounded), _cells(bounded)
    if first.shape != second.shape:
        return True
    return bool(np.all(np.isclose(first, second, rtol=1e-13, atol=0) | np.isnan(first)))


def like_fitted(column: Column, kind: str) -> Column:
    """Give new numbers the fitted kind, since a gap alone makes floats of integers."""
    if kind == "b":
        flags = (
            isinstance(column, np.ndarray) and is_numeric(column) and np.isin(column, (0, 1)).all()
        )
        return column.astype(bool) if flags else column
    if (
        column.ndim > 1
        or column.dtype.kind not in "iuf"
        or (column.dtype.kind == "f") == (kind == "f")
    ):
        return column
    values = as_numbers(column, "")
    present = values[~np.isnan(values)]
    if kind == "f" or not np.all((present == present.round()) & (np.abs(present) < 2**53)):
        return values
    return pd.array(values, dtype="Int64")
