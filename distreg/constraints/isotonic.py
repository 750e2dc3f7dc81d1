"""Coefficients or level effects in rising or falling order, with any number of jumps or few."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from distreg.arrays import Floats
from distreg.constraints.base import flag, whole_number
from distreg.constraints.chain import ChainSet, chain_set, shaped_effects
from distreg.constraints.level_cone import is_one_each
from distreg.constraints.linear import linear_set
from distreg.constraints.segments import StepsSet, plateau_cuts, refuse_spline, squared
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Divergence, Set, Windows
from distreg.constraints.shapes import Shape
from distreg.constraints.tunable import Tunable
from distreg.errors import DistregError


@dataclass(frozen=True, eq=False)
class JumpsSet(StepsSet):
    """``sign * effects @ x`` never falls, and rises at most `jumps` times."""

    sign: float

    def cover(self, windows: Windows) -> Set:
        tied = self.outside(windows)
        return chain_set(self.effects, self.sign, tied if tied.any() else None)

    def _order(self, *, increasing: bool = True) -> ChainSet:
        """Give the order without a limit on its jumps; on the effects, if they are not a chain."""
        size, sign = self.effects.shape[0], self.sign if increasing else -self.sign
        chain = is_one_each(self.effects)
        return ChainSet(self.effects if chain else sparse.eye_array(size, format="csr"), sign)

    def place(
        self, values: Floats, weights: Floats, divergence: Divergence, *, increasing: bool
    ) -> Windows:
        order = self._order(increasing=increasing)
        return self.before(plateau_cuts(order, values, weights, divergence).cuts(self.jumps))

    def guess(self, point: Floats) -> Windows:
        values = self.effects @ point
        cuts = plateau_cuts(self._order(), values, np.ones(len(values)), squared, pinned=True)
        return self.before(cuts.cuts(self.jumps))


@dataclass(frozen=True, eq=False, repr=False)
class Isotonic(Shape):
    """The coefficients, or a term's effects, are in order.

    On a factor the order holds for the level effects, the reference level included, under any
    contrast coding. On ``s()``, ``te()`` or ``bs()`` it holds for the curve, and on a plain number
    it is a sign. Effects are on the link's scale, so a decreasing link reverses the order of the
    means.

    Parameters
    ----------
    on : str, int or list, optional
        A variable, through every term that uses it; one term; or coefficients from first to last.
        By default all but the intercept.
    increasing : bool, default True
        Whether the effects never fall, or never rise.
    jumps : int, optional
        The most times that an effect may differ from the one before. The set is then not convex.
    where : dict, optional
        Limits the shape to some values of the variables that this one interacts with, as in
        ``{"g": "b"}`` or ``{"g": ["a", "b"]}``.
    divergence : str, Mahalanobis or Bregman, default "euclidean"
        How the distance to the set is measured. With `jumps`, only the Euclidean one applies.

    Examples
    --------
    >>> Isotonic().project([3, 1, 2, 5, 7])
    array([2., 2., 2., 5., 7.])
    >>> Isotonic(jumps=1).project([3, 1, 2, 5, 7])
    array([2., 2., 2., 6., 6.])
    """

    on: Any = None
    increasing: bool = True
    jumps: int | None = None
    _orders = True
    _tunables = (Tunable("jumps"),)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(increasing=flag(self.increasing, "increasing"))
        if isinstance(self.jumps, str) and self.jumps == "bic":
            raise DistregError(
                "Isotonic takes a number of jumps. To choose it, use isotonic_trend(jumps='bic') "
                "or results.path(jumps=range(10)).best('bic')."
            )
        if self.jumps is not None:
            self._store(jumps=whole_number(self.jumps, "jumps"))

    def _build(self, selection: Selection) -> Set:
        sign = 1.0 if self.increasing else -1.0
        if isinstance(self.on, str) and self.jumps is None and selection.is_slope:
            return linear_set(np.array([[sign]]), np.zeros(1), np.full(1, np.inf))
        effects = shaped_effects(selection, named=self.on is not None).matrix
        n_gaps = effects.shape[0] - 1
        if self.jumps is not None:
            refuse_spline(selection, "Leave out jumps=")
        if self.jumps is None or self.jumps >= n_gaps:
            return chain_set(effects, sign)
        if self.jumps == 0:
            return chain_set(effects, sign, np.ones(n_gaps, dtype=bool))
        return JumpsSet(effects, self.jumps, sign)
