"""The convex piece of a set that a search chose on other data, as a constraint of its own."""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.base import Constraint
from distreg.constraints.box import BoxSet
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set
from distreg.design.layout import Layout


@dataclass(frozen=True, eq=False, repr=False)
class Chosen(Constraint):
    """One support of a sparse set, or one placement of the jumps or the peak."""

    original: Constraint
    selection: Selection
    region: Set

    @classmethod
    def at(
        cls, original: Constraint, selection: Selection, region: Set, params: Floats
    ) -> Constraint:
        """Give the piece in which some coefficients lie. A set without pieces stays as it is."""
        point = params[selection.columns]
        if region.sparsity:
            open_ = np.where(region.sparsity.kept(point) & (point != 0), np.inf, 0.0)
            return cls(original, selection, BoxSet(0.0 - open_, open_))
        if region.pieces:
            return cls(original, selection, region.pieces.cover(region.pieces.guess(point)))
        return original

    @property
    def _shapes(self) -> bool:
        return self.original._shapes

    def _bind(self, layout: Layout) -> tuple[Selection, Set]:
        return self.selection, self.region

    def _build(self, selection: Selection) -> Set:
        return self.region

    def __repr__(self) -> str:
        return f"{self.original!r}, as chosen"
