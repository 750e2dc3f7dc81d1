"""Coefficients or level effects in rising or falling order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

from distreg.arrays import Floats
from distreg.constraints.base import Constraint, flag
from distreg.constraints.linear import linear_set
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Polyhedron, Set
from distreg.errors import DistregError
from distreg.linalg.symmetric import Symmetric


def _differences(effects: sparse.csr_array, sign: float) -> sparse.csr_array:
    return sign * (effects[1:] - effects[:-1])


@dataclass(frozen=True, eq=False)
class ChainSet(Set):
    """``sign * effects @ x`` never falls, where each effect is one coefficient or else zero.

    That is so under treatment coding, whose reference level is the zero.
    """

    effects: sparse.csr_array
    sign: float

    def _pool(self, point: Floats) -> tuple[Floats, Floats]:
        """Give the projection of the signed coefficients in the chain's order, and its blocks."""
        values = self.sign * point[self.effects.indices]
        empty = np.flatnonzero(np.diff(self.effects.indptr) == 0)
        if len(empty) == 0:
            pooled = isotonic_regression(values).x
            return pooled, np.ones(len(values), dtype=bool)
        # The zero cannot move, so the two sides are separate chains that it bounds.
        below, above = (
            isotonic_regression(side).x if len(side) else side for side in np.split(values, empty)
        )
        pooled = np.r_[np.minimum(below, 0.0), np.maximum(above, 0.0)]
        return pooled, pooled != 0

    def project(self, point: Floats) -> Floats:
        projected = np.empty(len(point))
        projected[self.effects.indices] = self.sign * self._pool(point)[0] + 0.0
        return projected

    def jacobian(self, point: Floats) -> Symmetric:
        pooled, moves = self._pool(point)
        block = np.cumsum(np.r_[0, np.diff(pooled) != 0])
        sizes = np.bincount(block)
        diagonal = np.zeros(len(point))
        diagonal[self.effects.indices] = moves & (sizes[block] == 1)
        tied = moves & (sizes[block] > 1)
        blocks, column = np.unique(block[tied], return_inverse=True)
        members = sparse.csr_array(
            (np.ones(len(column)), (self.effects.indices[tied], column)), (len(point), len(blocks))
        )
        return Symmetric(diagonal, members, 1 / sizes[blocks])

    @cached_property
    def polyhedron(self) -> Polyhedron:
        rows = _differences(self.effects, self.sign)
        return Polyhedron(rows, np.zeros(rows.shape[0]), np.full(rows.shape[0], np.inf))


def _is_chain(effects: sparse.csr_array) -> bool:
    counts = np.diff(effects.indptr)
    each_once = np.array_equal(np.sort(effects.indices), np.arange(effects.shape[1]))
    return bool(
        each_once and counts.max() == 1 and np.sum(counts == 0) <= 1 and np.all(effects.data == 1)
    )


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
    divergence : str, Mahalanobis or Bregman, default "euclidean"
        How the distance to the set is measured.
    """

    on: Any = None
    increasing: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(increasing=flag(self.increasing, "increasing"))

    def _build(self, selection: Selection) -> Set:
        effects, sign = selection.effects().matrix, 1.0 if self.increasing else -1.0
        if effects.shape[0] < 2 and isinstance(self.on, str) and selection.term is None:
            raise DistregError(
                f"{self.on!r} is a single coefficient, so there is nothing to order. For its sign "
                "use NonNegative or NonPositive; for a monotone effect put C(), steps() or bs() "
                "around the variable."
            )
        if _is_chain(effects):
            return ChainSet(effects, sign)
        rows = _differences(effects, sign).toarray()
        return linear_set(rows, np.zeros(len(rows)), np.full(len(rows), np.inf))
