"""Sets that order each effect against the next, which pooling adjacent violators projects onto."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

from distreg.arrays import EPS, Floats, Indices, Mask, run_lengths, run_starts
from distreg.constraints.base import describe
from distreg.constraints.linear import linear_set
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Chain, Polyhedron, Set
from distreg.design.layout import Effects
from distreg.errors import DistregError
from distreg.linalg.square_root import positive
from distreg.linalg.symmetric import Symmetric


def _neighbours(effects: sparse.csr_array, sign: Floats | float, tied: Mask | None) -> Polyhedron:
    signs = np.broadcast_to(sign, effects.shape[0] - 1)
    kept = np.flatnonzero(signs)
    rows = sparse.csr_array(sparse.diags_array(signs[kept]) @ (effects[kept + 1] - effects[kept]))
    upper = np.full(len(kept), np.inf) if tied is None else np.where(tied[kept], 0.0, np.inf)
    return Polyhedron(rows, np.zeros(len(kept)), upper)


def _monotone(values: Floats, weights: Floats, sign: float) -> Floats:
    if len(values) < 2:
        return values
    return isotonic_regression(values, weights=weights, increasing=sign > 0).x


@dataclass(frozen=True, eq=False)
class ChainSet(Set):
    """``sign * diff(effects @ x) >= 0``, where each effect is one coefficient or else zero.

    That is so under treatment coding, whose reference level is the zero.

    Attributes
    ----------
    sign
        One for all gaps between neighbours, or one each. Zero leaves a gap free. Between a rising
        stretch and a falling one there must be a free gap.
    tied
        Marks the gaps that must be zero.
    """

    effects: sparse.csr_array
    sign: Floats | float
    tied: Mask | None = None
    takes_weights = True

    @property
    def chain(self) -> "ChainSet":
        return self

    @cached_property
    def reference(self) -> int | None:
        """The level that has no coefficient, if there is one."""
        empty = np.flatnonzero(np.diff(self.effects.indptr) == 0)
        return int(empty[0]) if len(empty) else None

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
        signs = self._signs[self._groups[1:] - 1]
        edges = np.flatnonzero(np.diff(signs != 0, prepend=False, append=False))
        return [(first, last + 1, signs[first]) for first, last in edges.reshape(-1, 2)]

    def pool(self, values: Floats, weights: Floats, *, pinned: bool) -> tuple[Floats, Indices]:
        """Fit a value for each level by weighted least squares; give it and its blocks' starts.

        If `pinned`, the reference level stays at zero.
        """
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
        """Give the opposite order."""
        return replace(self, sign=-self.sign)

    def filled(self, weights: Floats) -> "ChainSet":
        """Tie each level of zero weight, as in a fold, to the level before it."""
        tied = np.zeros(len(weights) - 1, dtype=bool) if self.tied is None else self.tied.copy()
        starts = run_starts(~tied)
        empty = np.add.reduceat(weights, starts) == 0
        leading = np.logical_and.accumulate(empty)
        tied[starts[empty & ~leading] - 1] = True
        tied[starts[1:][leading[:-1]] - 1] = True
        return replace(self, tied=tied & (self._signs != 0))

    def _by_level(self, weights: Floats) -> Floats:
        """Give each level its coefficient's weight. The reference cannot move, so any will do."""
        return positive(self.effects @ weights)

    def project(self, point: Floats) -> Floats:
        return self.project_weighted(point, np.ones(len(point)))

    def project_weighted(self, point: Floats, weights: Floats) -> Floats:
        values = self.effects @ point
        rises = self._signs * np.diff(values)
        # Pooling equal values would round them.
        if np.all(rises >= 0) and (self.tied is None or not rises[self.tied].any()):
            return point.copy()
        return self.effects.T @ self.pool(values, self._by_level(weights), pinned=True)[0]

    def weighted_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        # diag(w) - w w' / sum(w) within each block, and diag(w) in that of the reference.
        values, weights = self.effects @ point, self._by_level(weights)
        starts = self.pool(values, weights, pinned=True)[1]
        sizes = run_lengths(starts, len(values))
        block = np.repeat(np.arange(len(sizes)), sizes)
        moves = block != (-1 if self.reference is None else block[self.reference])
        shared = np.flatnonzero(moves & (sizes[block] > 1))
        blocks, column = np.unique(block[shared], return_inverse=True)
        members = sparse.csr_array((weights[shared], (shared, column)), (len(values), len(blocks)))
        return Symmetric(
            self.effects.T @ (weights * (~moves | (sizes[block] > 1))),
            sparse.csr_array(self.effects.T @ members),
            -1 / np.add.reduceat(weights, starts)[blocks],
        )

    def jacobian(self, point: Floats) -> Symmetric:
        return self.weighted_hessian(point, np.ones(len(point))).complement(1.0)

    @cached_property
    def polyhedron(self) -> Polyhedron:
        return _neighbours(self.effects, self.sign, self.tied)


def pooled_means(order: Chain, means: Floats, weights: Floats, *, increasing: bool) -> Floats:
    """Put means in an order of their levels, which is reversed unless they are `increasing`."""
    return (order if increasing else order.reversed()).pool(means, weights, pinned=False)[0]


def close_rounding_gaps(levels: Floats, order: Chain, floor: float) -> Floats:
    """Tie the neighbouring blocks that only rounding keeps apart, as it may equal means.

    `floor` is the size of a level below which rounding does not shrink.
    """
    starts = run_starts(levels[1:] != levels[:-1])
    values, sizes = levels[starts], run_lengths(starts, len(levels))
    size = np.maximum(np.maximum(np.abs(values[1:]), np.abs(values[:-1])), floor)
    apart = np.abs(np.diff(values)) > 4 * EPS * np.sqrt(sizes[1:] + sizes[:-1]) * size
    kept = starts[
        run_starts(apart | (np.broadcast_to(order.sign, len(levels) - 1)[starts[1:] - 1] == 0))
    ]
    return np.repeat(levels[kept], run_lengths(kept, len(levels)))


def is_chain(effects: sparse.csr_array) -> bool:
    """Tell whether each effect is a coefficient of its own, but for at most one that is zero."""
    counts = np.diff(effects.indptr)
    each_once = np.all(np.bincount(effects.indices, minlength=effects.shape[1]) == 1)
    return bool(
        each_once and counts.max() <= 1 and np.sum(counts == 0) <= 1 and np.all(effects.data == 1)
    )


def chain_set(effects: sparse.csr_array, sign: Floats | float, tied: Mask | None = None) -> Set:
    """Give the set that a `ChainSet` describes, for effects under any coding."""
    if is_chain(effects):
        return ChainSet(effects, sign, tied)
    polyhedron = _neighbours(effects, sign, tied)
    return linear_set(polyhedron.rows.toarray(), polyhedron.lower, polyhedron.upper)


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
