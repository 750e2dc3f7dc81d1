"""Coefficients or level effects that bend one way only."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from distreg.constraints.base import numbers
from distreg.constraints.chain import shaped_effects
from distreg.constraints.linear import linear_set
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set
from distreg.constraints.shapes import Shape
from distreg.errors import DistregError

# The quadratic programs behind this set take time cubic in its size.
_MOST_EFFECTS = 2000


@dataclass(frozen=True, eq=False, repr=False)
class _Bent(Shape):
    on: Any = None
    positions: Any = None
    _sign: ClassVar[float]
    _bends = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.positions is not None:
            positions = numbers(self.positions, "positions")
            if positions.ndim != 1 or np.any(np.diff(positions) <= 0):
                raise DistregError("positions must be a list of numbers, each above the last.")
            self._store(positions=positions)

    def _build(self, selection: Selection) -> Set:
        effects = shaped_effects(selection, named=self.on is not None)
        size = effects.matrix.shape[0]
        if size == 2 and selection.term and selection.term.kind == "spline":
            raise DistregError(
                f"The model is a straight line in {selection.term.variables[0]!r}, so there is "
                "nothing to bend. Put s() around it, or drop the constraint."
            )
        if size > _MOST_EFFECTS:
            raise DistregError(
                f"It has {size:,} effects, and at most {_MOST_EFFECTS:,} can be bent one by one. "
                "Use a curve instead, such as s(x), or bs(x, df=30, degree=1) for a broken line."
            )
        positions = effects.positions if self.positions is None else self.positions
        if self.positions is not None and selection.term and selection.term.kind == "spline":
            raise DistregError("The knots of a spline fix its positions. Leave out positions=.")
        if len(positions) != size:
            raise DistregError(
                f"positions has {len(positions)} value(s) for {size} effect(s). Give one each, "
                "the reference level of a factor included."
            )
        spacing = np.diff(positions)
        if np.any(spacing <= 0):
            raise DistregError("The spline has too many equal knots to bend. Lower its df.")
        # Each effect against the chord between its neighbours, which keeps the rows of order one.
        share = spacing[1:] / (spacing[1:] + spacing[:-1])
        matrix = effects.matrix
        chords = (
            sparse.diags_array(share) @ matrix[:-2] + sparse.diags_array(1 - share) @ matrix[2:]
        )
        rows = self._sign * (chords - matrix[1:-1]).toarray()
        return linear_set(rows, np.zeros(len(rows)), np.full(len(rows), np.inf))


class Convex(_Bent):
    """The slope from each coefficient, or each of a term's effects, to the next never falls.

    Levels that are numbers or dates keep their spacing, however uneven. On ``s()``, ``te()`` or
    ``bs()`` the curve is convex. Effects are on the link's scale.

    Parameters
    ----------
    on : str, int or list, optional
        A variable, through every term that uses it; one term; or coefficients from first to last.
        By default all but the intercept.
    positions : array_like, optional
        Where each effect lies on a number line. Text levels and plain coefficients are otherwise
        evenly spaced.
    where : dict, optional
        Limits the shape to some values of the variables that this one interacts with, as in
        ``{"g": "b"}`` or ``{"g": ["a", "b"]}``.
    divergence : str, Mahalanobis or Bregman, default "euclidean"
        How the distance to the set is measured.
    """

    _sign = 1.0


class Concave(_Bent):
    """The slope from each coefficient, or each of a term's effects, to the next never rises.

    Levels that are numbers or dates keep their spacing, however uneven. On ``s()``, ``te()`` or
    ``bs()`` the curve is concave. Effects are on the link's scale.

    Parameters
    ----------
    on : str, int or list, optional
        A variable, through every term that uses it; one term; or coefficients from first to last.
        By default all but the intercept.
    positions : array_like, optional
        Where each effect lies on a number line. Text levels and plain coefficients are otherwise
        evenly spaced.
    where : dict, optional
        Limits the shape to some values of the variables that this one interacts with, as in
        ``{"g": "b"}`` or ``{"g": ["a", "b"]}``.
    divergence : str, Mahalanobis or Bregman, default "euclidean"
        How the distance to the set is measured.
    """

    _sign = -1.0
