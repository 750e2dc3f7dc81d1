"""Keep some rows of the data, as ``subset=`` asks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Indices
from distreg.design.tables.table import Table, is_dask
from distreg.errors import DistregError


def take_subset(data: Any, subset: Any, extras: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Give some rows of the data, and of the `extras` that have a value for each row."""
    if is_dask(data):
        raise DistregError("A Dask frame takes no subset=. Pass data[condition] instead.")
    table = Table(data)
    rows = _positions(table, subset)

    def taken(values: Any, name: str) -> Any:
        if isinstance(values, pd.Series | pd.DataFrame) and values.index.equals(table.index):
            return values.iloc[rows]
        whole = np.ndim(values) and len(values) == len(table)
        return table.conform(values, name)[rows] if whole else values

    if isinstance(data, Mapping):
        part = {key: taken(values, str(key)) for key, values in data.items()}
    else:
        part = data.take(rows) if hasattr(data, "take") else data[rows]
    return part, {role: taken(source, role) for role, source in extras.items()}


def _positions(table: Table, subset: Any) -> Indices:
    """Read a mask, or else labels of the index."""
    if isinstance(subset, str) or not np.iterable(subset):
        raise DistregError("subset must be a mask such as data.age > 18, or labels of the index.")
    if pd.api.types.infer_dtype(np.asarray(subset, dtype=object), skipna=True) == "boolean":
        return np.flatnonzero(pd.array(table.conform(subset, "subset"), "boolean").fillna(False))
    rows = table.index.get_indexer_for(pd.Index(subset))
    if np.any(rows < 0):
        raise DistregError("subset has labels that the data's index lacks. Pass a mask instead.")
    return rows
