"""Coefficients or level effects in rising or falling order, with any number of jumps or few."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices
from distreg.constraints.base import Constraint, flag, whole_number
from distreg.constraints.chain import ChainSet, chain_set, is_chain, run_lengths, shaped_effects
from distreg.constraints.segments import Segmentation
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set
from distreg.constraints.union import UnionSet, Windows
from distreg.errors import DistregError


@dataclass(frozen=True, eq=False)
class JumpsSet(UnionSet):
    """``sign * effects @ x`` never falls, and rises at most `jumps` times."""

    sign: float
    jumps: int

    @cached_property
    def _order(self) -> ChainSet:
        """The order without a limit on its jumps; on the effects, if they are not a chain."""
        if is_chain(self.effects):
            return ChainSet(self.effects, self.sign)
        return ChainSet(sparse.eye_array(self.effects.shape[0], format="csr"), self.sign)

    @property
    def windows(self) -> Windows:
        spare = self.effects.shape[0] - 1 - self.jumps
        return tuple((first, first + spare) for first in range(self.jumps))

    def cover(self, windows: Windows) -> Set:
        tied = np.ones(self.effects.shape[0] - 1, dtype=bool)
        for first, last in windows:
            tied[first : last + 1] = False
        return chain_set(self.effects, self.sign, tied if tied.any() else None)

    def split(self, windows: Windows, point: Floats) -> list[Windows]:
        rises = np.abs(self.rises(point))
        if np.count_nonzero(rises) <= self.jumps:
            return []
        within = [rises[first : last + 1] for first, last in windows]
        at = int(np.argmax([own.sum() - own.max() for own in within]))
        moving = np.flatnonzero(within[at])
        if len(moving) < 2:
            return []
        climbed = np.cumsum(within[at][moving])
        middle = min(int(np.searchsorted(climbed, climbed[-1] / 2)), len(moving) - 2)
        cut = windows[at][0] + int(moving[middle] + moving[middle + 1]) // 2
        # The jumps are in order, so a limit on one is a limit on those before it, or after it.
        early = [(a, min(b, cut - at + j)) for j, (a, b) in enumerate(windows[: at + 1])]
        late = [(max(a, cut + 1 + j), b) for j, (a, b) in enumerate(windows[at:])]
        return [(*early, *windows[at + 1 :]), (*windows[:at], *late)]

    def guess(self, point: Floats) -> Windows:
        values, reference = self.effects @ point, self._order.reference
        pooled, starts = self._order.pool(values, np.ones(len(values)), pinned=True)
        levels, sizes = pooled[starts], run_lengths(starts, len(values)).astype(float)
        pin, centre = None, pooled.mean()
        if reference is not None:
            pin, centre = int(np.searchsorted(starts, reference, side="right")) - 1, 0.0
        segments = Segmentation(levels, sizes, lambda means: (means - centre) ** 2, pin)
        return self.before(starts[segments.cuts(self.jumps)])

    def before(self, levels: Indices) -> Windows:
        """Give the windows of jumps up to some levels."""
        return tuple((level - 1, level - 1) for level in levels.tolist())

    def piece(self, point: Floats) -> Set:
        return self.cover(self.guess(point)) if is_chain(self.effects) else super().piece(point)


@dataclass(frozen=True, eq=False, repr=False)
class Isotonic(Constraint):
    """The coefficients, or a term's effects, are in order.

    On a factor the order holds for the level effects, the reference level included, under any
    contrast coding. On a ``bs()`` term it holds for the curve. Effects are on the link's scale,
    so a decreasing link reverses the order of the means.

    Parameters
    ----------
    on : str, int or list, optional
        A term, or coefficients from first to last; by default all but the intercept.
    increasing : bool, default True
        Whether the effects never fall, or never rise.
    jumps : int, optional
        The most times that an effect may differ from the one before. The set is then not convex.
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
        effects = shaped_effects(selection, named=self.on is not None).matrix
        sign, n_gaps = 1.0 if self.increasing else -1.0, effects.shape[0] - 1
        if self.jumps is not None and selection.term and selection.term.kind == "spline":
            raise DistregError(
                "A spline is a smooth curve and has no jumps. Leave out jumps=, or put steps() "
                "around the variable."
            )
        if self.jumps is None or self.jumps >= n_gaps:
            return chain_set(effects, sign)
        if self.jumps == 0:
            return chain_set(effects, sign, np.ones(n_gaps, dtype=bool))
        return JumpsSet(effects, sign, self.jumps)
