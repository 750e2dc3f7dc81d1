"""Sets that order each effect against the next, which pooling adjacent violators projects onto."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

from distreg.arrays import EPS, Floats, Indices, Mask, run_lengths, run_starts
from distreg.constraints.base import describe
from distreg.constraints.level_cone import LevelCone, is_one_each
from distreg.constraints.linear import linear_set
from distreg.constraints.polyhedron import Polyhedron
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Chain, Set
from distreg.design.layout import Effects
from distreg.errors import DistregError

# A difference of effects below this share of their size is rounding.
_CANCELLED = 1e-12


def cone_of(conditions: Polyhedron, effects: sparse.csr_array) -> Set:
    """Give the set of the coefficients whose effects meet some conditions with limits of zero.

    What cancels but for rounding is dropped, such as a natural spline's bend at its ends. A row
    means the same at any scale, so no check of an answer could tell it from a real condition.
    """
    rows, sizes = sparse.csr_array(conditions.rows @ effects), abs(effects).max(axis=0).toarray()
    rows.data[np.abs(rows.data) <= _CANCELLED * sizes.ravel()[rows.indices]] = 0.0
    rows.eliminate_zeros()
    kept = np.flatnonzero(np.diff(rows.indptr))
    return linear_set(rows[kept], conditions.lower[kept], conditions.upper[kept])


def _neighbours(size: int, sign: Floats | float, tied: Mask | None) -> Polyhedron:
    signs = np.broadcast_to(sign, size - 1)
    kept = np.flatnonzero(signs)
    values, ends = np.outer(signs[kept], [-1.0, 1.0]).ravel(), np.add.outer(kept, [0, 1]).ravel()
    steps = sparse.csr_array((values, ends, 2 * np.arange(len(kept) + 1)), (len(kept), size))
    upper = np.full(len(kept), np.inf) if tied is None else np.where(tied[kept], 0.0, np.inf)
    return Polyhedron(steps, np.zeros(len(kept)), upper)


def _monotone(values: Floats, weights: Floats, sign: float) -> Floats:
    if len(values) < 2:
        return values
    return isotonic_regression(values, weights=weights, increasing=sign > 0).x


@dataclass(frozen=True, eq=False)
class ChainSet(LevelCone, Chain):
    """``sign * diff(effects @ x) >= 0``.

    Attributes
    ----------
    sign
        One for all gaps between neighbours, or one each. Zero leaves a gap free. Between a rising
        stretch and a falling one there must be a free gap.
    tied
        Marks the gaps that must be zero.
    """

    sign: Floats | float
    tied: Mask | None = None

    @property
    def chain(self) -> "ChainSet":
        return self

    @cached_property
    def _signs(self) -> Floats:
        return np.broadcast_to(self.sign, self.effects.shape[0] - 1)

    @cached_property
    def _groups(self) -> Indices:
        """The first level of each run of tied ones."""
        return np.arange(self.effects.shape[0]) if self.tied is None else run_starts(~self.tied)

    @cached_property
    def _stretches(self) -> list[tuple[int, int, float]]:
        """The first group, the end and the sign of each stretch between free gaps."""
        signs = self._signs if self.tied is None else self._signs[self._groups[1:] - 1]
        edges = np.flatnonzero(np.diff(signs != 0, prepend=False, append=False))
        return [(first, last + 1, signs[first]) for first, last in edges.reshape(-1, 2)]

    def pool(self, values: Floats, weights: Floats, *, pinned: bool) -> tuple[Floats, Indices]:
        size, groups = len(values), self._groups
        if self.tied is not None:
            values = np.add.reduceat(values * weights, groups)
            weights = np.add.reduceat(weights, groups)
            values /= weights
        pooled, pin = values.copy(), -1
        if pinned and self.reference is not None:
            pin = int(np.searchsorted(groups, self.reference, side="right")) - 1
            pooled[pin] = 0.0
        for first, stop, sign in self._stretches:
            if not first <= pin < stop:
                pooled[first:stop] = _monotone(values[first:stop], weights[first:stop], sign)
                continue
            # The zero cannot move, so the two sides are separate chains that it bounds.
            for side, outward in ((slice(first, pin), -sign), (slice(pin + 1, stop), sign)):
                fitted = _monotone(values[side], weights[side], sign)
                pooled[side] = np.where(outward * fitted > 0, fitted, 0.0)
        if self.tied is not None:
            pooled = np.repeat(pooled, run_lengths(groups, size))
        return pooled, run_starts((pooled[1:] != pooled[:-1]) | (self._signs == 0))

    def reversed(self) -> "ChainSet":
        return replace(self, sign=-self.sign)

    def filled(self, weights: Floats) -> Self:
        """Tie each level of zero weight, as in a fold, to the level before it."""
        tied = np.zeros(len(weights) - 1, dtype=bool) if self.tied is None else self.tied.copy()
        starts = run_starts(~tied)
        empty = np.add.reduceat(weights, starts) == 0
        leading = np.logical_and.accumulate(empty)
        tied[starts[empty & ~leading] - 1] = True
        tied[starts[1:][leading[:-1]] - 1] = True
        return replace(self, tied=tied & (self._signs != 0))

    def span(self, face: Indices, *, pinned: bool) -> sparse.csr_array:
        blocks = np.repeat(np.arange(len(face)), run_lengths(face, self.effects.shape[0]))
        return self._indicators(blocks, pinned=pinned)

    def holds(self, levels: Floats) -> bool:
        rises = self._signs * np.diff(levels)
        return bool(np.all(rises >= 0) and (self.tied is None or not rises[self.tied].any()))

    def tidied(self, levels: Floats, base: float, floor: float) -> Floats:
        # Rounding may keep apart neighbouring blocks of equal means.
        starts = run_starts(levels[1:] != levels[:-1])
        values, sizes = levels[starts], run_lengths(starts, len(levels))
        size = np.maximum(np.maximum(np.abs(values[1:]), np.abs(values[:-1])), floor)
        apart = np.abs(np.diff(values)) > 4 * EPS * np.sqrt(sizes[1:] + sizes[:-1]) * size
        kept = starts[run_starts(apart | (self._signs[starts[1:] - 1] == 0))]
        return np.repeat(levels[kept] - base, run_lengths(kept, len(levels)))

    @cached_property
    def polyhedron(self) -> Polyhedron:
        steps = _neighbours(self.effects.shape[0], self.sign, self.tied)
        return Polyhedron(steps.rows @ self.effects, steps.lower, steps.upper)


def chain_set(effects: sparse.csr_array, sign: Floats | float, tied: Mask | None = None) -> Set:
    """Give the set that a `ChainSet` describes, for effects under any coding."""
    if is_one_each(effects):
        return ChainSet(effects, sign, tied)
    return cone_of(_neighbours(effects.shape[0], sign, tied), effects)


def shaped_effects(selection: Selection, *, named: bool) -> Effects:
    """Give the effects that an order or a shape refers to, unless one slope was `named`."""
    effects = selection.effects()
    if named and effects.matrix.shape[0] < 2 and not (selection.term and selection.term.effects):
        raise DistregError(
            f"There is nothing to order in {describe(selection)}. For its sign use NonNegative or "
            "NonPositive; for the shape of an effect put s(), C() or steps() around the variable."
        )
    if selection.argument is not None and selection.argument.direction < 0:
        backwards = np.arange(effects.matrix.shape[0])[::-1]
        places = -effects.positions[backwards]
        return Effects(
            effects.matrix[backwards], effects.labels[backwards], places, effects.ordered
        )
    return effects
