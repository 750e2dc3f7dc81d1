"""The interface by which new data become rows of a fitted model's design."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Mask
from distreg.design.encoders.absorbed import AbsorbedTerm
from distreg.design.formulas.parser import as_dummies
from distreg.design.matrices.base import Design
from distreg.design.matrices.blocks import Indicators
from distreg.design.tables.outcomes import read_extra, total_offset
from distreg.design.tables.table import Table
from distreg.errors import DistregError

# From the rows that are wanted: the design, those of them that lack nothing, and absorbed factors.
Builder: TypeAlias = Callable[[Mask], tuple[Design, Mask, tuple[Indicators, ...]]]


@dataclass(frozen=True, eq=False)
class NewRows:
    """One design row for each row of new data; finite stand-ins where `complete` is False.

    The codes of the `absorbed` factors mean nothing in such a row.
    """

    design: Design
    offset: Floats | None
    index: pd.Index
    complete: Mask
    absorbed: tuple[Indicators, ...]


class Encoder(ABC):
    """How to encode data, as fitted to a model's rows. It holds no rows.

    Attributes
    ----------
    shifts
        The column that held the model's offset or exposure; None for one given as an array.
    absorbed
        The terms whose effects are not among the coefficients.
    """

    shifts: dict[str, str | None]
    absorbed: tuple[AbsorbedTerm, ...] = ()

    def encode(self, data: Any, *, offset: Any = None, exposure: Any = None) -> NewRows:
        """Encode new data. An offset or exposure passed here overrides the data's column."""
        table, build = self._read(data)
        extras, sources, shifted = {}, {}, np.ones(len(table), dtype=bool)
        for role, source in (("offset", offset), ("exposure", exposure)):
            if source is None and role in self.shifts:
                source = self.shifts[role]
                if source is None or source not in table:
                    column = "" if source is None else f", or include the column {source!r}"
                    raise DistregError(
                        f"The model was fitted with an {role}, so the new rows need one too. "
                        f"Pass {role}={column}."
                    )
            if source is not None:
                extras[role], sources[role] = read_extra(table, role, source), source
                shifted &= ~np.isnan(extras[role])
        design, complete, absorbed = build(shifted)
        for term, levels in zip(self.absorbed, absorbed, strict=True):
            if (unseen := complete & (levels.codes < 0)).any():
                first = unseen.argmax()
                values = {name: table[name][first] for name in self._reads(term)}
                # Quotes tell the text '2020' from the number.
                level = ", ".join(
                    f"{name} = {repr(str(value)) if isinstance(value, str) else value}"
                    for name, value in values.items()
                )
                raise DistregError(
                    f"{term.term.name} has a level that the fit never saw in {unseen.sum():,} "
                    f"row(s), such as {level} in row {table.index[first]}. Predict only for "
                    f"the levels in fixed_effects[{term.term.name!r}]."
                )
        shift = total_offset(extras, sources, complete, table.index)
        shift = None if shift is None else np.where(complete, shift, 0.0)
        return NewRows(design, shift, table.index, complete, absorbed)

    @property
    def absorbed_columns(self) -> set[str]:
        """The columns of the data that are themselves levels of an absorbed term."""
        return set()

    def _reads(self, term: AbsorbedTerm) -> list[str]:
        """List the columns of the data that an absorbed term reads."""
        return []

    def refuse_absorbed(self, purpose: str) -> None:
        """Raise a DistregError if factors are absorbed, whose coefficients `purpose` needs."""
        if self.absorbed:
            raise DistregError(
                f"{purpose} needs a coefficient for each level, which an absorbed factor lacks. "
                f"Write {as_dummies([each.term for each in self.absorbed])} among the predictors, "
                "in place of the part after the '|'."
            )

    @abstractmethod
    def to_state(self) -> dict[str, Any]:
        """Give nested JSON values and plain NumPy arrays, for `encoder_from_state`."""

    @abstractmethod
    def _read(self, data: Any) -> tuple[Table, Builder]:
        """Give the data as a table, and the function that builds their design."""
