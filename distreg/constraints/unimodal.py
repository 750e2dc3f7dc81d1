"""Coefficients or level effects that rise to one peak and then fall."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from distreg.arrays import Floats
from distreg.constraints.chain import chain_set, shaped_effects
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set, Windows
from distreg.constraints.shapes import Shape
from distreg.constraints.union import UnionSet


@dataclass(frozen=True, eq=False)
class UnimodalSet(UnionSet):
    """The effects never fall before some gap, and never rise after it.

    They may be several sequences of one length, one after the other, which share that gap.
    """

    n_sequences: int = 1

    @property
    def _n_gaps(self) -> int:
        return self.effects.shape[0] // self.n_sequences - 1

    @property
    def windows(self) -> Windows:
        return ((0, self._n_gaps - 1),)

    def cover(self, windows: Windows) -> Set:
        ((first, last),) = windows
        gaps = np.arange(self._n_gaps)
        signs = np.r_[(gaps < first).astype(float) - (gaps > last), 0.0]
        return chain_set(self.effects, np.tile(signs, self.n_sequences)[:-1])

    def _turns(self, point: Floats) -> tuple[int, int]:
        """Give the last gap at which any sequence rises, and the first at which any falls."""
        rises = np.r_[self.rises(point), 0.0].reshape(self.n_sequences, -1)[:, :-1]
        up, down = (np.flatnonzero(each.any(axis=0)) for each in (rises > 0, rises < 0))
        return int(up.max(initial=0)), int(down.min(initial=self._n_gaps))

    def split(self, windows: Windows, point: Floats) -> list[Windows]:
        (last_rise, first_fall), ((first, last),) = self._turns(point), windows
        if first == last or last_rise <= first_fall:
            return []
        middle = (first + last) // 2
        return [((first, middle),), ((middle + 1, last),)]

    def guess(self, point: Floats) -> Windows:
        values = (self.effects @ point).reshape(self.n_sequences, -1)
        gap = min(int(values.sum(axis=0).argmax()), self._n_gaps - 1)
        last_rise, first_fall = self._turns(point)
        if last_rise <= first_fall:
            gap = min(max(gap, last_rise), first_fall)
        return ((gap, gap),)


@dataclass(frozen=True, eq=False, repr=False)
class Unimodal(Shape):
    """The coefficients, or a term's effects, rise to a peak and then fall.

    The peak may be anywhere, at either end too, so the set is not convex. For a known peak use
    `Order`. On a factor the shape holds for the level effects, the reference level included, and
    on ``s()`` or ``bs()`` for the curve, both on the link's scale. Each level of a factor that the
    variable interacts with has its own peak, but the values of a number share one.

    Parameters
    ----------
    on : str, int or list, optional
        A variable, through every term that uses it; one term; or coefficients from first to last.
        By default all but the intercept.
    where : dict, optional
        Limits the shape to some values of the variables that this one interacts with, as in
        ``{"g": "b"}`` or ``{"g": ["a", "b"]}``.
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
        return self._build_mixtures([selection])

    def _build_mixtures(self, slices: list[Selection]) -> Set:
        parts = [shaped_effects(each, named=self.on is not None).matrix for each in slices]
        if parts[0].shape[0] <= 2:
            return chain_set(parts[0], 0.0)
        return UnimodalSet(sparse.vstack(parts, format="csr"), len(parts))
