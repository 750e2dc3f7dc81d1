"""The levels of a term that stands after a formula's ``|``."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd

from distreg.arrays import Indices, Mask
from distreg.design.formulas.parser import FormulaFactor, Product
from distreg.design.formulas.values import Value
from distreg.design.matrices.blocks import Indicators
from distreg.design.tables.levels import Levels
from distreg.errors import DistregError


@dataclass(frozen=True, eq=False)
class AbsorbedTerm:
    """A factor, or a combination of several, with a level for each cell that the data hold.

    Attributes
    ----------
    coders
        The levels of each of the term's factors.
    cells
        The sorted positions of the term's own levels in the table of all combinations.
    """

    term: Product
    coders: tuple[Levels, ...]
    cells: Indices

    @classmethod
    def fit(
        cls,
        term: Product,
        coders: tuple[Levels, ...],
        values: Mapping[FormulaFactor, Value],
        rows: Mask,
    ) -> "AbsorbedTerm":
        """Find the cells that some rows lie in."""
        if prod(len(each.levels) for each in coders) >= 2**63:
            raise DistregError(
                f"{term.name} has too many combinations to number. Make it one column of the data."
            )
        empty = cls(term, coders, np.empty(0, dtype=np.int64))
        return replace(empty, cells=np.sort(pd.unique(empty._cells_of(values)[rows])))

    def _cells_of(self, values: Mapping[FormulaFactor, Value]) -> Indices:
        cells: Indices = np.zeros(1, dtype=np.int64)
        for factor, coder in zip(self.term.factors, self.coders, strict=True):
            value = values[factor]
            codes = (
                np.full(len(value.gaps), -1) if value.labels is None else coder.locate(value.labels)
            )
            known = (cells >= 0) & (codes >= 0) & (codes < len(coder.levels))
            cells = np.where(known, cells * len(coder.levels) + codes, -1)
        return cells

    def locate(self, values: Mapping[FormulaFactor, Value]) -> Indicators:
        """Give each row's level; -1 for a gap, or for a level that the data did not hold."""
        codes = pd.Index(self.cells).get_indexer(self._cells_of(values))
        return Indicators(codes, len(self.cells))

    @property
    def labels(self) -> pd.Index:
        """The levels; for a combination, as a MultiIndex."""
        levels, name = [each.levels for each in self.coders], self.term.name
        if len(levels) == 1:
            return levels[0][self.cells].rename(name)
        codes = np.unravel_index(self.cells, [len(each) for each in levels])
        names = name.split("^")
        return pd.MultiIndex(levels, codes, names=names if len(names) == len(levels) else None)
