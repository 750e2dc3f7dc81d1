"""Keep some rows of the data, as ``subset=`` asks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Indices
from distreg.design.tables.table import Table, as_column, has_rows, is_dask, is_frame
from distreg.errors import DistregError


@dataclass(frozen=True, eq=False)
class Subset:
    """Some `rows`, by position, of the data whose labels are `index`."""

    index: pd.Index
    rows: Indices

    @classmethod
    def of(cls, data: Any, subset: Any) -> "Subset":
        """Read a mask, or labels of the index."""
        if is_dask(data):
            raise DistregError("A Dask frame takes no subset=. Pass data[condition] instead.")
        table = Table(data)
        return cls(table.index, _positions(table, subset))

    def of_data(self, data: Any) -> Any:
        """Give these rows of a frame or a dict."""
        if isinstance(data, Mapping):
            return {key: self.of_values(values) for key, values in data.items()}
        return data.take(self.rows) if hasattr(data, "take") else data[self.rows]

    def of_values(self, values: Any) -> Any:
        """Give these rows of what has a value for each row of the data, and all else as it is."""
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.iloc[self.rows] if values.index.equals(self.index) else values
        if not has_rows(values, len(self.index)) or is_frame(values):
            return values
        return as_column(values, "subset")[self.rows]


class SubsetVariables(Mapping[str, Any]):
    """The caller's variables, of which those with a value for each row are cut to a subset."""

    def __init__(self, variables: Mapping[str, Any], subset: Subset) -> None:
        self._variables, self._subset = variables, subset

    def __getitem__(self, name: str) -> Any:
        return self._subset.of_values(self._variables[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)


def _positions(table: Table, subset: Any) -> Indices:
    if isinstance(subset, str) or not np.iterable(subset):
        raise DistregError("subset must be a mask such as data.age > 18, or labels of the index.")
    if pd.api.types.infer_dtype(np.asarray(subset, dtype=object), skipna=True) == "boolean":
        return np.flatnonzero(pd.array(table.conform(subset, "subset"), "boolean").fillna(False))
    if not (labels := pd.Index(subset)).is_unique:
        raise DistregError(
            "subset is read as labels of the index, and repeats some. For a condition pass True "
            "and False, as in data.flag == 1."
        )
    rows = table.index.get_indexer_for(labels)
    if np.any(rows < 0):
        raise DistregError("subset has labels that the data's index lacks. Pass a mask instead.")
    return rows
