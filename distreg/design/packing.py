"""Values as nested JSON and plain NumPy arrays, with no pickle."""

import datetime
import importlib
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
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
# Dataclasses, or a table of what builds each record by its saved name.
Records = tuple[type, ...] | Mapping[str, Callable[..., Any]]


class Unstorable(TypeError):
    """A value has no plain form."""

    def __init__(self, what: str, remedy: str = "Use pickle.") -> None:
        super().__init__(f"The model holds a {what}, which cannot be saved. {remedy}")


def _by_name(records: Records) -> Mapping[str, Callable[..., Any]]:
    if isinstance(records, Mapping):
        return records
    return {_saved_as(record, record.__name__): record for record in records}


def pack(value: Any, records: Records = ()) -> Any:
    """Give a value's plain form. `records` are the dataclasses that it may hold.

    A record's `SAVED_AS` maps its own name, or a field's, to a different one in the format, and
    its `NOT_SAVED` lists the fields that are left out.
    """
    return _pack(value, {record: name for name, record in _by_name(records).items()})


def _pack(value: Any, records: Mapping[Any, str]) -> Any:
    def tagged(tag: str, **parts: Any) -> dict[str, Any]:
        return {_TAG: tag} | {key: _pack(part, records) for key, part in parts.items()}

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return tagged("float", text=repr(value))
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in records:
        kind, skipped = type(value), getattr(value, "NOT_SAVED", ())
        names = (each.name for each in fields(value) if each.name not in skipped)
        parts = {_saved_as(kind, name): getattr(value, name) for name in names}
        return tagged(records[kind], **parts)
    if isinstance(value, list | range):
        return [item if type(item) is str else _pack(item, records) for item in value]
    if type(value) in _SEQUENCES:
        items = list(value) if isinstance(value, tuple) else sorted(value, key=repr)
        return tagged(type(value).__name__, items=items)
    if type(value) is dict:
        return tagged("dict", keys=list(value), values=list(value.values()))
    if isinstance(value, np.ma.MaskedArray):
        return tagged("masked", data=np.asarray(value.data), mask=np.ma.getmaskarray(value))
    if type(value) is np.ndarray or isinstance(value, np.memmap):
        if value.dtype.kind in "biuf":
            return value if value.ndim else tagged("array", items=value.item())
        if value.dtype.kind in "mM":
            return tagged("times", ticks=value.view(np.int64), dtype=value.dtype.name)
        if value.dtype.names:
            raise Unstorable("structured array")
        return tagged("objects" if value.dtype == object else "array", items=value.tolist())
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
    if isinstance(value, ModuleType) and value.__name__ != "__main__":
        return tagged("module", name=value.__name__)
    if vars(np).get(name := getattr(value, "__name__", "")) is value:
        return tagged("numpy", name=name)
    raise Unstorable(type(value).__name__)


def is_module(state: Any) -> bool:
    """Tell whether a plain form is that of a module."""
    return isinstance(state, dict) and state.get(_TAG) == "module"


def n_values(value: Any) -> int:
    """Count the scalars in a value."""
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return value.size
    if isinstance(value, (dict, list, *_SEQUENCES)):
        return sum(map(n_values, value.values() if isinstance(value, dict) else value))
    return 1


def _saved_as(record: type, name: str) -> str:
    """Give the name that the format has for a record or one of its fields."""
    return getattr(record, "SAVED_AS", {}).get(name, name)


def _rebuild(record: Callable[..., Any], /, **parts: Any) -> Any:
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
        return "zoned", {"utc": index.tz_convert(None).to_numpy(), "zone": zone_name(index)}
    if isinstance(index, pd.CategoricalIndex):
        parts = {"codes": index.codes, "categories": index.categories, "ordered": index.ordered}
        return "categories", parts
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return "index", {"values": index.to_numpy(), "objects": False}
    return "index", {"values": index.tolist(), "objects": index.dtype == object}


def zone_name(index: pd.DatetimeIndex) -> str | float:
    """Give the name of a time zone, or its fixed offset in seconds."""
    zone: Any = index.tz
    # dateutil's zones know only the file that they were read from.
    path = str(getattr(zone, "_filename", "")).replace("\\", "/").rpartition("zoneinfo/")[2]
    shift, utc = zone.utcoffset(None), index.tz_convert(None)
    fixed = None if shift is None else shift.total_seconds()
    for known in (getattr(zone, "key", None), getattr(zone, "zone", None), path or None, fixed):
        with suppress(KeyError, TypeError, ValueError, OSError):
            if known is not None and in_zone(utc, known).tz_localize(None).equals(
                index.tz_localize(None)
            ):
                return known
    raise Unstorable(
        "time zone without a name",
        "Give the times a named zone, as in .dt.tz_convert('Europe/Paris'), and fit again.",
    )


def unpack(state: Any, records: Records = ()) -> Any:
    """Invert `pack`."""
    own = {name: partial(_rebuild, record) for name, record in _by_name(records).items()}
    return _unpack(state, _BUILDERS | own)


def _unpack(state: Any, builders: Mapping[str, Any]) -> Any:
    if isinstance(state, list):
        return [item if type(item) is str else _unpack(item, builders) for item in state]
    if not isinstance(state, dict):
        return state
    parts = {key: _unpack(part, builders) for key, part in state.items() if key != _TAG}
    try:
        return builders[state[_TAG]](**parts)
    except ImportError as error:
        raise DistregError(
            f"The saved model's formula uses the module {parts['name']!r}, which cannot be "
            "imported. Install it, or pass it to load in context=, under its name in the formula."
        ) from error
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DistregError(
            f"The saved model holds a {state.get(_TAG)!r} that cannot be read: {error!r}."
        ) from error


def in_zone(utc: Any, zone: str | float) -> pd.Index:
    """Give times in UTC as those of a zone, which `zone_name` describes."""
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
    "objects": lambda items: np.array(items, dtype=object),
    "masked": lambda data, mask: np.ma.masked_array(data, mask),
    "categories": lambda **parts: pd.CategoricalIndex(pd.Categorical.from_codes(**parts)),
    "times": lambda ticks, dtype: np.asarray(ticks, dtype=np.int64).view(dtype),
    "sparse": _sparse,
    "periods": lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq),
    "intervals": pd.IntervalIndex.from_arrays,
    "zoned": in_zone,
    "index": lambda values, objects: pd.Index(values, dtype=object if objects else None),
    "series": lambda index, values: pd.Series(values, index),
    "item": lambda index: index[0],
    "date": lambda text: datetime.date.fromisoformat(text),
    "module": lambda name: importlib.import_module(name),
    "numpy": lambda name: getattr(np, name),
}
