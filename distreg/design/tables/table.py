"""The user's data as named columns of a few plain types, whichever library held it."""

import keyword
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask
from distreg.design.tables.numerals import how_to_convert
from distreg.design.tables.zones import zone_of
from distreg.errors import DistregError, suggest

Column: TypeAlias = Any  # a NumPy array whose first axis is the row, or a pandas extension array

_NUMBERS = ("floating", "mixed-integer-float", "integer-na", "decimal", "empty")


def library_of(value: object) -> str:
    """Name the package that defines a value's type, without importing it."""
    return type(value).__module__.partition(".")[0]


def is_dask(data: object) -> bool:
    """Tell whether data are a Dask collection."""
    return library_of(data) == "dask"


def is_frame(value: object) -> bool:
    """Tell whether a value is a pandas, polars or pyarrow table."""
    foreign = library_of(value) in ("polars", "pyarrow") and hasattr(type(value), "schema")
    return foreign or isinstance(value, pd.DataFrame)


class Table:
    """Columns by name. Each is converted when it is first read, and none is ever written to."""

    def __init__(self, data: Any) -> None:
        if library_of(data) == "polars" and hasattr(data, "collect"):
            data = data.collect()
        # A shallow copy keeps the rows in place if the caller later sorts or drops in place.
        self._data = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data
        self._columns: dict[str, Column] = {}
        self._labelled = isinstance(data, pd.DataFrame)
        if self._labelled:
            keys, self.index = data.columns.tolist(), data.index
        elif is_frame(data):
            keys = data.columns if library_of(data) == "polars" else data.schema.names
            self.index = pd.RangeIndex(len(data))
        elif isinstance(data, np.ndarray) and data.dtype.names:
            keys, self.index = list(data.dtype.names), pd.RangeIndex(len(data))
        elif isinstance(data, Mapping):
            keys, self._data = list(data), dict(data)
            labels = [value.index for value in data.values() if _has_labels(value)]
            lengths = (_length(value) for value in data.values() if _is_sequence(value))
            self._labelled = bool(labels)
            self.index = labels[0] if labels else pd.RangeIndex(next(lengths, 1))
        else:
            raise DistregError(
                "The data must be a pandas, polars or pyarrow frame or a dict of arrays, not "
                f"{type(data).__name__}."
            )
        self.names = [str(key) for key in keys]
        self._keys = dict(zip(self.names, keys, strict=True))

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self._keys or name in self._columns or name in self.index.names

    def __getitem__(self, name: str) -> Column:
        if name not in self._columns:
            self.add(name, self._find(name))
        return self._columns[name]

    def add(self, name: str, values: Any) -> None:
        """Take values that came from outside the data as one more column."""
        self._columns[name] = self.conform(values, name)

    def take(self, rows: Indices, names: Iterable[str]) -> "Table":
        """Give some rows of some columns, with their labels."""
        piece = Table({name: self[name][rows] for name in names})
        piece.index = self.index[rows]
        return piece

    def label(self, index: pd.Index) -> None:
        """Take these row labels, unless the data came with their own."""
        if not self._labelled:
            self.index, self._labelled = index, True

    def conform(self, values: Any, name: str) -> Column:
        """Give values as a column, checking that they belong to these rows."""
        if is_dask(values):
            raise DistregError(f"{name!r} is a Dask collection, but the data are not. Compute it.")
        if _is_scalar(values):
            values = pd.Series([values]).repeat(len(self)).array
        if not _is_sequence(values):
            raise DistregError(f"{name!r} must be an array, not {type(values).__name__}.")
        if _length(values) != len(self):
            raise DistregError(
                f"{name!r} has {_length(values):,} rows, but the data have {len(self):,}."
            )
        if self._labelled and _has_labels(values) and not values.index.equals(self.index):
            raise DistregError(
                f"The index of {name!r} differs from that of the data, so their rows may not "
                "match. Reindex it, or pass its .to_numpy() to match rows by position."
            )
        return as_column(values, name)

    def advice(self, name: str) -> str:
        """Say what may have become of a column that is not there."""
        for joined, mark in product(self.names, (";", "\t", "|", ",", "  ")):
            pieces = [piece.strip(" \"'\ufeff") for piece in joined.split(mark)]
            if len(pieces) > 1 and (len(self.names) == 1 or (name in pieces and mark in ";\t")):
                separator = r"r'\s\s+'" if mark == "  " else repr(mark)
                return (
                    f"The column {joined[:60]!r} looks like a whole line of a file that has "
                    f"another separator. Read it with pd.read_csv(path, sep={separator})"
                    + (", and decimal=',' if its numbers are so written." if mark == ";" else ".")
                )
        nameless = sum(each.startswith("Unnamed: ") for each in self.names[1:])
        if nameless >= max(1, len(self.names) / 2):
            return (
                "Some columns have no names, as if a line stood above the header. Read the file "
                "with skiprows= set to the number of lines before the header."
            )
        return suggest(name, self.names)

    def _find(self, name: str) -> Any:
        if name not in self._keys:
            if name in self.index.names:
                return self.index.get_level_values(name)
            raise DistregError(f"The data have no column {name!r}. {self.advice(name)}")
        if len(self._keys) < len(self.names) and self.names.count(name) > 1:
            raise DistregError(f"The data have several columns named {name!r}. Rename them.")
        return self._data[self._keys[name]]


def as_column(values: Any, name: str) -> Column:
    """Convert any library's array. Integers with gaps become Int64, and bools boolean."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    elif sparse.issparse(values):
        raise DistregError(f"{name!r} is sparse. Pass a sparse matrix as the exog of GLM.")
    elif is_frame(values):
        table = Table(values)
        return np.column_stack([as_numbers(table[key], key) for key in table.names])
    elif library_of(values) == "polars":
        values = _from_polars(values)
    elif library_of(values) == "pyarrow":
        values = _from_arrow(values)
    elif isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float if values.dtype.kind == "f" else object), np.nan)
    elif isinstance(values, list | tuple) and len(values) and _is_scalar(values[0]):
        values = np.array(values, dtype=object)  # or NumPy would turn NaN among text into "nan"

    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        values = _from_arrow(values.__arrow_array__())
    if isinstance(values, pd.api.extensions.ExtensionArray):
        if isinstance(values, pd.arrays.FloatingArray):
            return values.to_numpy(values.dtype.numpy_dtype, na_value=np.nan)
        if isinstance(values, pd.arrays.IntegerArray | pd.arrays.BooleanArray):
            return values if values.isna().any() else values.to_numpy(values.dtype.numpy_dtype)
        if not isinstance(values, pd.arrays.SparseArray | pd.arrays.NumpyExtensionArray):
            return values
    try:
        values = np.asarray(values)
    except ValueError:
        raise DistregError(f"The rows of {name!r} must all have one shape.") from None
    if values.dtype.kind == "c":
        raise DistregError(f"{name!r} holds complex numbers. Use its real and imaginary parts.")
    if values.dtype.kind in "SUT":
        return (values.astype(str) if values.dtype.kind == "S" else values).astype(object)
    if values.dtype == object:
        return _from_objects(values.ravel(), name) if values.ndim == 1 else as_numbers(values, name)
    return values


def has_rows(value: Any, n_rows: int) -> bool:
    """Tell whether a variable has one value for each of so many rows."""
    if isinstance(value, list | tuple):
        return len(value) == n_rows
    shape = None if is_dask(value) else getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (n_rows,)


def quote(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def is_numeric(column: Column) -> bool:
    """Tell whether a column holds numbers or bools."""
    return column.dtype.kind in "fiub"


def as_numbers(column: Column, name: str) -> Floats:
    """Give a column as float64, with NaN for gaps. One that already is so is not copied."""
    if is_numeric(column):
        if isinstance(column, np.ndarray):
            return column.astype(float, copy=False)
        return column.to_numpy(float, na_value=np.nan)
    cells = np.asarray(column, dtype=object)
    present = ~pd.isna(cells)
    kind = pd.api.types.infer_dtype(cells[present])
    if kind not in (*_NUMBERS, "integer", "boolean"):
        strange = [cell for cell in cells[present] if not pd.api.types.is_number(cell)]
        if strange:
            unreadable = pd.to_numeric(pd.Series(strange, dtype=str), errors="coerce").isna()
            raise DistregError(
                f"{name!r} must hold numbers, but it has the value "
                f"{strange[unreadable.argmax()]!r}. {how_to_convert(name, strange)}"
            )
    return np.where(present, cells, np.nan).astype(float)


def missing_rows(column: Column) -> Mask:
    """Mark the rows that have a gap."""
    gaps: Any = np.asarray(pd.isna(column))
    return gaps if gaps.ndim == 1 else gaps.any(axis=tuple(range(1, gaps.ndim)))


def unusable_rows(values: Floats) -> tuple[Mask, Mask]:
    """Mark the rows with a NaN, and those with an infinite value, in one pass if there is none."""
    if values.ndim == 1:
        return np.isnan(values), np.isinf(values)
    with np.errstate(invalid="ignore", over="ignore"):
        suspects = np.flatnonzero(~np.isfinite(values @ np.ones(values.shape[1])))
    missing, infinite = np.zeros((2, values.shape[0]), dtype=bool)
    if sparse.issparse(values):
        cells = sparse.coo_array(values[suspects])
        missing[suspects[cells.row[np.isnan(cells.data)]]] = True
        infinite[suspects[cells.row[np.isinf(cells.data)]]] = True
    else:
        missing[suspects] = np.isnan(values[suspects]).any(axis=1)
        infinite[suspects] = np.isinf(values[suspects]).any(axis=1)
    return missing, infinite


def _is_scalar(value: Any) -> bool:
    return pd.api.types.is_scalar(value) or getattr(value, "ndim", None) == 0


def _is_sequence(value: Any) -> bool:
    sized = hasattr(value, "__len__") and hasattr(value, "__getitem__")
    return sparse.issparse(value) or (
        sized and not _is_scalar(value) and not isinstance(value, dict)
    )


def _has_labels(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def _length(values: Any) -> int:
    return values.shape[0] if hasattr(values, "shape") else len(values)


def _from_objects(values: Column, name: str) -> Column:
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind == "string":
        return values
    present = ~pd.isna(values)
    kind = pd.api.types.infer_dtype(values[present])
    if kind in _NUMBERS or (kind == "integer" and np.abs(values[present]).max() >= 2**63):
        return as_numbers(values, name)
    if kind in ("integer", "boolean", "period", "interval", "timedelta"):
        typed = pd.array(values[present].tolist())
        places = np.where(present, np.cumsum(present) - 1, -1)
        return as_column(typed.take(places, allow_fill=True), name)
    if kind in ("date", "datetime", "datetime64"):
        zones = {getattr(value, "tzinfo", None) for value in values[present]}
        if len(zones) > 1 and None in zones:
            raise DistregError(f"{name!r} mixes times with and without a zone. Give all a zone.")
        times = pd.to_datetime(values, utc=len(zones) > 1)
        if len(zones) > 1:
            clocks = pd.to_datetime([value.replace(tzinfo=None) for value in values[present]])
            times = times.tz_convert(zone_of(times[present], clocks) or "UTC")
        return times.array
    if isinstance(values[0], list | np.ndarray):
        try:
            return np.array([_from_nested(value) for value in values], dtype=float)
        except (TypeError, ValueError):
            raise DistregError(f"The rows of {name!r} must be numbers of one shape.") from None
    text = np.full(len(values), None, dtype=object)
    text[present] = [str(value) for value in values[present]]
    return text


def _from_nested(value: Any) -> Any:
    nested = isinstance(value, np.ndarray) and value.dtype == object
    return [_from_nested(item) for item in value] if nested else value


def _from_polars(series: Any) -> Any:
    """Convert without pyarrow, which polars does not need."""
    dtype = series.dtype
    if type(dtype).__name__ == "Enum":
        return pd.Categorical(series.to_numpy(), dtype.categories.to_list(), ordered=True)
    if type(dtype).__name__ == "Categorical":
        return pd.Categorical(series.to_numpy())
    if dtype.is_integer() and series.null_count():
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(zone).array
    return series.to_numpy()


def _from_arrow(array: Any) -> Any:
    values = array.to_pandas(integer_object_nulls=True, date_as_object=False).array
    if isinstance(values, pd.Categorical) and not values.ordered:
        # An Arrow dictionary lists values as it met them, which is nobody's choice of reference.
        return values.reorder_categories(values.categories.sort_values())
    return values
