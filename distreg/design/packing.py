"""Values as nested JSON and plain NumPy arrays, with no pickle."""

import datetime
import importlib
import math
from dataclasses import fields
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.errors import DistregError

_TAG = "type"
_SEQUENCES = (tuple, set, frozenset)


class Unstorable(TypeError):
    """A value has no plain form."""


def pack(value: Any, records: tuple[type, ...] = ()) -> Any:
    """Give a value's plain form. `records` are the dataclasses that it may hold.

    A record's `SAVED_AS` maps its own name, or a field's, to a different one in the format.
    """

    def tagged(tag: str, **parts: Any) -> dict[str, Any]:
        return {_TAG: tag} | {key: pack(part, records) for key, part in parts.items()}

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return tagged("float", text=repr(value))
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in records:
        kind = type(value)
        parts = {_saved_as(kind, each.name): getattr(value, each.name) for each in fields(value)}
        return tagged(_saved_as(kind, kind.__name__), **parts)
    if isinstance(value, list | range):
        return [item if type(item) is str else pack(item, records) for item in value]
    if type(value) in _SEQUENCES:
        items = list(value) if isinstance(value, tuple) else sorted(value, key=repr)
        return tagged(type(value).__name__, items=items)
    if type(value) is dict:
        return tagged("dict", keys=list(value), values=list(value.values()))
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biuf":
            return value if value.ndim else tagged("array", items=value.item())
        if value.dtype.kind in "mM":
            return tagged("times", ticks=value.view(np.int64), dtype=value.dtype.name)
        return tagged("array", items=value.tolist())
    if isinstance(value, sparse.csr_array):
        parts = {"data": value.data, "indices": value.indices, "indptr": value.indptr}
        return tagged("sparse", shape=list(map(int, value.shape)), **parts)
    if isinstance(value, pd.Index):
        tag, parts = _index_parts(value)
        return tagged(tag, **parts)
    if isinstance(value, pd.Series):
        return tagged("series", index=value.index, values=pd.Index(value))
    if isinstance(value, datetime.datetime | datetime.timedelta | pd.Period | pd.Interval):
        return tagged("item", index=pd.Index([value]))
    if isinstance(value, datetime.date):
        return tagged("date", text=value.isoformat())
    if isinstance(value, ModuleType):
        return tagged("module", name=value.__name__)
    if vars(np).get(name := getattr(value, "__name__", "")) is value:
        return tagged("numpy", name=name)
    raise Unstorable(type(value).__name__)


def _saved_as(record: type, name: str) -> str:
    """Give the name that the format has for a record or one of its fields."""
    return getattr(record, "SAVED_AS", {}).get(name, name)


def _rebuild(record: type, /, **parts: Any) -> Any:
    names = {saved: name for name, saved in getattr(record, "SAVED_AS", {}).items()}
    return record(**{names.get(key, key): part for key, part in parts.items()})


def _index_parts(index: pd.Index) -> tuple[str, dict[str, Any]]:
    if isinstance(index, pd.MultiIndex):
        raise Unstorable("MultiIndex")
    if isinstance(index, pd.PeriodIndex):
        return "periods", {"ordinals": index.asi8, "freq": index.freqstr}
    if isinstance(index, pd.IntervalIndex):
        return "intervals", {"left": index.left, "right": index.right, "closed": index.closed}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
        shift = (index.tz.utcoffset(None) or datetime.timedelta()).total_seconds()
        return "zoned", {"utc": index.tz_convert(None).to_numpy(), "zone": zone or shift}
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return "index", {"values": index.to_numpy(), "objects": False}
    return "index", {"values": index.tolist(), "objects": index.dtype == object}


def unpack(state: Any, records: tuple[type, ...] = ()) -> Any:
    """Invert `pack`."""
    if isinstance(state, list):
        return [item if type(item) is str else unpack(item, records) for item in state]
    if not isinstance(state, dict):
        return state
    parts = {key: unpack(part, records) for key, part in state.items() if key != _TAG}
    builders: dict[str, Any] = _BUILDERS | {
        _saved_as(record, record.__name__): partial(_rebuild, record) for record in records
    }
    try:
        return builders[state[_TAG]](**parts)
    except (KeyError, TypeError, ValueError, AttributeError, ImportError) as error:
        raise DistregError(
            f"The saved model holds a {state.get(_TAG)!r} that cannot be read: {error!r}."
        ) from error


def _zoned(utc: Any, zone: str | float) -> pd.Index:
    fixed = None if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(fixed or zone)


def _sparse(data: Any, indices: Any, indptr: Any, shape: list[int]) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, indptr), shape=tuple(shape))
    matrix.check_format()
    return matrix


_BUILDERS: dict[str, Any] = {
    "float": lambda text: float(text),
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "frozenset": lambda items: frozenset(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "array": lambda items: np.array(items),
    "times": lambda ticks, dtype: np.asarray(ticks, dtype=np.int64).view(dtype),
    "sparse": _sparse,
    "periods": lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq),
    "intervals": pd.IntervalIndex.from_arrays,
    "zoned": _zoned,
    "index": lambda values, objects: pd.Index(values, dtype=object if objects else None),
    "series": lambda index, values: pd.Series(values, index),
    "item": lambda index: index[0],
    "date": lambda text: datetime.date.fromisoformat(text),
    "module": lambda name: importlib.import_module(name),
    "numpy": lambda name: getattr(np, name),
}
