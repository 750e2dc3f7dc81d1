"""Sets that order each effect against the next, which pooling adjacent violators projects onto."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

from distreg.arrays import Floats, Indices, Mask
from distreg.constraints.base import describe
from distreg.constraints.linear import linear_set
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Polyhedron, Set
from distreg.design.layout import Effects
from distreg.errors import DistregError
from distreg.linalg.symmetric import Symmetric


def run_lengths(starts: Indices, size: int) -> Indices:
    """Give the length of each run of `size` items, from where the runs start."""
    return np.diff(starts, append=size)


def run_starts(breaks: Mask) -> Indices:
    """Give where runs start, from whether each item differs from the next."""
    return np.flatnonzero(np.concatenate([[True], breaks]))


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
        One for all gaps between neighbours, or one each. Zero leaves a gap free, and a free gap
        must lie between a rising stretch and a falling one.
    tied
        Marks the gaps that must be zero.
    """

    effects: sparse.csr_array
    sign: Floats | float
    tied: Mask | None = None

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

    def coefficients(self, effects: Floats) -> Floats:
        """Put a value for each level in the order of the coefficients, without the reference."""
        return self.effects.T @ effects

    def project(self, point: Floats) -> Floats:
        values = self.effects @ point
        rises = self._signs * np.diff(values)
        # Pooling equal values would round them.
        if np.all(rises >= 0) and (self.tied is None or not rises[self.tied].any()):
            return point.copy()
        return self.coefficients(self.pool(values, np.ones(len(values)), pinned=True)[0])

    def jacobian(self, point: Floats) -> Symmetric:
        values = self.effects @ point
        sizes = run_lengths(self.pool(values, np.ones(len(values)), pinned=True)[1], len(values))
        block = np.repeat(np.arange(len(sizes)), sizes)
        moves = block != (-1 if self.reference is None else block[self.reference])
        shared = np.flatnonzero(moves & (sizes[block] > 1))
        blocks, column = np.unique(block[shared], return_inverse=True)
        members = sparse.csr_array(
            (np.ones(len(shared)), (shared, column)), (len(values), len(blocks))
        )
        alone = self.coefficients((moves & (sizes[block] == 1)).astype(float))
        return Symmetric(alone, sparse.csr_array(self.effects.T @ members), 1 / sizes[blocks])

    @cached_property
    def polyhedron(self) -> Polyhedron:
        return _neighbours(self.effects, self.sign, self.tied)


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
            "NonPositive; for the shape of an effect put C(), steps() or bs() around the variable."
        )
    return effects
