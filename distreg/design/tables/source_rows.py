"""The table that a model's rows came from, so that a column given later can be matched to them."""

from dataclasses import dataclass
from typing import Any

from distreg.arrays import Mask
from distreg.design.tables.subset import Subset
from distreg.design.tables.table import Table


@dataclass(frozen=True, eq=False)
class SourceRows:
    """The user's data, and which of its rows the model kept.

    `subset` says which rows of the user's data the table is, if not all. A pickle leaves the table
    behind, since it may hold far more than the model reads.
    """

    table: Table | None
    complete: Mask
    subset: Subset | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return SourceRows, (None, self.complete, self.subset)
