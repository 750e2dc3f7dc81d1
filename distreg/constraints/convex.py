"""Coefficients or level effects that bend one way only."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from distreg.arrays import EPS, Floats, Indices
from distreg.constraints.base import numbers
from distreg.constraints.chain import ChainSet, cone_of, shaped_effects
from distreg.constraints.level_cone import FEW_EFFECTS, LevelCone, is_one_each
from distreg.constraints.polyhedron import Face, Polyhedron
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Joined, Set
from distreg.constraints.shapes import Shape
from distreg.errors import DistregError
from distreg.linalg.convex_regression import ConvexRegression, hat_basis
from distreg.linalg.elimination import CANCELLATION
from distreg.linalg.symmetric import Symmetric

# Under other codings the quadratic programs are dense, and take time cubic in the effects.
_MOST_DENSE_EFFECTS = 2000
# Up to this many effects, a face is described by the conditions that hold on it.
_MOST_NORMALS = 200


def _bends(positions: Floats, sign: float) -> sparse.csr_array:
    """Give each effect's depth below the chord between its neighbours, in rows of order one."""
    spacing, size = np.diff(positions), len(positions)
    share = spacing[1:] / (spacing[1:] + spacing[:-1])
    entries = sign * np.c_[share, -np.ones(len(share)), 1 - share].ravel()
    columns = np.add.outer(np.arange(len(share)), np.arange(3)).ravel()
    return sparse.csr_array((entries, columns, 3 * np.arange(len(share) + 1)), (len(share), size))


@dataclass(frozen=True, eq=False)
class BentSet(LevelCone):
    """The effects times `sign` are convex in their `positions`. Their knots name a face.

    `direction` is the sign of the slopes of that convex sequence, if they must have one.
    """

    positions: Floats
    sign: float
    direction: float = 0.0
    # The last regression's knots, from which the next one starts.
    _last: dict[str, Indices] = field(default_factory=dict)
    ordinal = False

    @cached_property
    def _rows(self) -> sparse.csr_array:
        return _bends(self.positions, self.sign)

    @cached_property
    def _flat_end(self) -> sparse.csr_array:
        """The one gap whose direction implies that of all others; no row if they have none."""
        size, way = len(self.positions), self.sign * self.direction
        gap = sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size)
        return way * sparse.csr_array(gap)[[0 if self.direction > 0 else -1] if way else []]

    def pool(self, values: Floats, weights: Floats, *, pinned: bool) -> tuple[Floats, Indices]:
        pin = self.reference if pinned else None
        problem = self.sign * values, weights, self.positions, pin, self.direction
        regression = ConvexRegression(*problem)
        levels, knots = regression.solve(self._last.get("knots"))
        self._last["knots"] = knots
        return self.sign * levels, knots

    def span(self, face: Indices, *, pinned: bool) -> sparse.csr_array:
        return hat_basis(self.positions, face, self.reference if pinned else None)

    def holds(self, levels: Floats) -> bool:
        return bool(np.all(self._rows @ levels >= 0) and np.all(self._flat_end @ levels >= 0))

    def reversed(self) -> "BentSet":
        return replace(self, sign=-self.sign, _last={})

    def joined(self, other: Set) -> Joined | None:
        if not isinstance(other, ChainSet) or other.tied is not None or np.ndim(other.sign):
            return None
        same = other.effects.shape == self.effects.shape and not (other.effects != self.effects).nnz
        if self.direction or not same:
            return None
        both = replace(self, direction=float(self.sign * other.sign), _last={})
        return Joined(both, both._share_of_order) if both.direction else None

    def _share_of_order(self, point: Floats, multiplier: Floats) -> Floats:
        """Give what the flat end bears: the moment about a line, which the bends cannot have."""
        row = (self._flat_end @ self.effects).toarray()[0]
        origin = self.positions.mean() if self.reference is None else self.positions[self.reference]
        line = self.effects.T @ (self.positions - origin)
        return row * min(multiplier @ line / (row @ line), 0.0) * (row @ point <= 0)

    def tidied(self, levels: Floats, base: float, floor: float) -> Floats:
        # A bend below rounding may still add up along the sequence, and is then kept.
        bent = self._rows @ levels > 32 * EPS * np.abs(levels).max()
        knots = np.flatnonzero(np.r_[True, bent, True])
        line = np.interp(self.positions, self.positions[knots], levels[knots] - base)
        moved = np.abs(line - (levels - base)).max() > 256 * EPS * np.abs(levels).max()
        return levels - base if moved else line

    def weighted_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        # W - W Z inv(Z'WZ) Z'W, for the broken lines Z on the projection's knots.
        units = np.sqrt(weights)[:, None]
        basis = np.linalg.qr(self._directions(point, weights).toarray() * units)[0]
        return Symmetric(weights, basis * units, -np.ones(basis.shape[1]))

    @cached_property
    def polyhedron(self) -> Polyhedron:
        rows = sparse.vstack([self._rows, self._flat_end], format="csr") @ self.effects
        return Polyhedron(rows, np.zeros(rows.shape[0]), np.full(rows.shape[0], np.inf))

    def contains(self, point: Floats, error: Floats | float) -> bool:
        return self.polyhedron.contains(point, error + 16 * EPS * np.abs(point).max())

    def face(self, point: Floats, multiplier: Floats) -> Face:
        if self.direction:
            return super().face(point, multiplier)
        levels, rows = self.effects @ point, self.polyhedron.rows
        sizes = abs(rows) @ np.abs(point)
        straight = rows @ point <= np.maximum(1e-13 * sizes, 32 * EPS * np.abs(point).max())
        if len(levels) <= _MOST_NORMALS:
            straight |= rows @ point <= CANCELLATION * sizes
            return Face(-rows[np.flatnonzero(straight)], np.ones(straight.sum(), dtype=bool))
        lines = self.span(np.flatnonzero(np.r_[True, ~straight, True]), pinned=True)
        return Face(rows[:0], straight[:0], sparse.csr_array(self.effects.T @ lines))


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
        positions = effects.positions if self.positions is None else self.positions
        if self.positions is not None and selection.term and selection.term.kind == "spline":
            raise DistregError("The knots of a spline fix its positions. Leave out positions=.")
        if effects.seen is not None and len(positions) == len(effects.seen):
            positions = positions[effects.seen]
        if len(positions) != size:
            raise DistregError(
                f"positions has {len(positions)} value(s) for {size} effect(s). Give one each, "
                "the reference level of a factor included."
            )
        if np.any(np.diff(positions) <= 0):
            raise DistregError("The spline has too many equal knots to bend. Lower its df.")
        if size >= FEW_EFFECTS and is_one_each(effects.matrix):
            return BentSet(effects.matrix, np.asarray(positions, dtype=float), self._sign)
        if size > _MOST_DENSE_EFFECTS:
            raise DistregError(
                f"It has {size:,} effects, and under this coding at most {_MOST_DENSE_EFFECTS:,} "
                "can be bent one by one. Use steps(x) or treatment coding, or a curve such as s(x)."
            )
        rows = _bends(positions, self._sign)
        bends = Polyhedron(rows, np.zeros(rows.shape[0]), np.full(rows.shape[0], np.inf))
        return cone_of(bends, effects.matrix)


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
