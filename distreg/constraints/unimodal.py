"""Coefficients or level effects that rise to one peak and then fall."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.base import Constraint
from distreg.constraints.chain import chain_set, shaped_effects
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set, Windows
from distreg.constraints.union import UnionSet


class UnimodalSet(UnionSet):
    """The effects never fall before some gap, and never rise after it."""

    @property
    def windows(self) -> Windows:
        return ((0, self.effects.shape[0] - 2),)

    def cover(self, windows: Windows) -> Set:
        ((first, last),) = windows
        gaps = np.arange(self.effects.shape[0] - 1)
        return chain_set(self.effects, (gaps < first).astype(float) - (gaps > last))

    def split(self, windows: Windows, point: Floats) -> list[Windows]:
        rises, ((first, last),) = self.rises(point), windows
        has_fallen = np.logical_or.accumulate(rises < 0)
        if first == last or not np.any(has_fallen & (rises > 0)):
            return []
        middle = (first + last) // 2
        return [((first, middle),), ((middle + 1, last),)]

    def guess(self, point: Floats) -> Windows:
        gap = min(int(np.argmax(self.effects @ point)), self.effects.shape[0] - 2)
        return ((gap, gap),)


@dataclass(frozen=True, eq=False, repr=False)
class Unimodal(Constraint):
    """The coefficients, or a term's effects, rise to a peak and then fall.

    The peak may be anywhere, at either end too, so the set is not convex. For a known peak use
    `Order`. On a factor the shape holds for the level effects, the reference level included, and
    on a ``bs()`` term for the curve, both on the link's scale.

    Parameters
    ----------
    on : str, int or list, optional
        A term, or coefficients from first to last; by default all but the intercept.
    divergence : str, default "euclidean"
        Only the Euclidean distance applies.

    Examples
    --------
    >>> Unimodal().project([1, 6, 2, 4, 0])
    array([1., 6., 3., 3., 0.])
    """

    on: Any = None
    _orders = True

    def _build(self, selection: Selection) -> Set:
        effects = shaped_effects(selection, named=self.on is not None).matrix
        return UnimodalSet(effects) if effects.shape[0] > 2 else chain_set(effects, 0.0)
