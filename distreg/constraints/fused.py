"""Coefficients or level effects that change at most k times between neighbours."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.base import whole_number
from distreg.constraints.chain import chain_set, shaped_effects
from distreg.constraints.changepoints import Changepoints
from distreg.constraints.segments import StepsSet, refuse_spline, squared
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Divergence, Set, Windows
from distreg.constraints.shapes import Shape
from distreg.constraints.tunable import Tunable


class FusedSet(StepsSet):
    """``diff(effects @ x)`` has at most `jumps` entries that are not zero."""

    def cover(self, windows: Windows) -> Set:
        tied = self.outside(windows)
        return chain_set(self.effects, tied.astype(float), tied)

    def place(
        self, values: Floats, weights: Floats, divergence: Divergence, *, increasing: bool
    ) -> Windows:
        return self.before(Changepoints(values, weights, divergence).cuts(self.jumps))

    def guess(self, point: Floats) -> Windows:
        values, chain = self.effects @ point, self.cover(()).chain
        if chain is None or (zero := chain.reference) is None:
            return self.place(values, np.ones(len(values)), squared, increasing=True)
        # The reference level stays at zero, so its two sides share nothing but the jumps.
        sides = (values[zero::-1], values[zero:])
        searches = [Changepoints(side, np.ones(len(side)), squared, pinned=True) for side in sides]
        left, right = ([each.best(k) for k in range(self.jumps + 1)] for each in searches)
        before, after = max(zip(left, right[::-1], strict=True), key=lambda b: b[0][0] + b[1][0])
        return self.before(np.r_[zero + 1 - before[1][::-1], zero + after[1]])


@dataclass(frozen=True, eq=False, repr=False)
class Fused(Shape):
    """The coefficients, or a term's effects, change at most k times between neighbours.

    A change may go either way, so this merges neighbouring levels of a factor, and finds the
    changepoints of a series. On a factor or ``steps`` it holds for the level effects, the reference
    level included, under any contrast coding. The set is not convex.

    Parameters
    ----------
    k : int
        The most times that an effect may differ from the one before.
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
    >>> Fused(2).project([1, 3, 8, 8, 0])
    array([2., 2., 8., 8., 0.])
    """

    k: int
    on: Any = None
    _tunables = (Tunable("k", saturates=True),)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(k=whole_number(self.k, "k"))

    def _build(self, selection: Selection) -> Set:
        effects = shaped_effects(selection, named=self.on is not None).matrix
        refuse_spline(selection, "Drop the constraint")
        region = FusedSet(effects, min(self.k, effects.shape[0] - 1))
        return region if 0 < self.k < effects.shape[0] - 1 else region.cover(region.windows)
