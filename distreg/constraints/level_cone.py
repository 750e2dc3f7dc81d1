"""What shapes on a factor's levels share, where each effect is one coefficient or else zero.

That is so under treatment coding, whose reference level is the zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices
from distreg.constraints.sets import Levels, WeightedSet
from distreg.design.matrices.blocks import Indicators
from distreg.linalg.square_root import positive
from distreg.linalg.symmetric import Symmetric

# With fewer effects, a dense quadratic program is faster than a method for long shapes.
FEW_EFFECTS = 30


@dataclass(frozen=True, eq=False)
class LevelCone(WeightedSet, Levels):
    """A set that offers `Levels`, and is projected onto by their weighted regression."""

    effects: sparse.csr_array
    ordinal = True

    @property
    def levels(self) -> "LevelCone":
        return self

    @cached_property
    def reference(self) -> int | None:
        """The level that has no coefficient, if there is one."""
        empty = np.flatnonzero(np.diff(self.effects.indptr) == 0)
        return int(empty[0]) if len(empty) else None

    def _by_level(self, weights: Floats) -> Floats:
        """Give each level its coefficient's weight. The reference cannot move, so any will do."""
        return positive(self.effects @ weights)

    def _indicators(self, blocks: Indices, *, pinned: bool) -> sparse.csr_array:
        """Give a column for each block of tied levels that can move."""
        marks = Indicators(blocks, int(blocks.max()) + 1).values
        if not pinned or self.reference is None:
            return marks
        return marks[:, np.arange(marks.shape[1]) != blocks[self.reference]]

    def project_weighted(self, point: Floats, weights: Floats) -> Floats:
        values = self.effects @ point
        # Pooling equal values would round them.
        if self.holds(values):
            return point.copy()
        return self.effects.T @ self.pool(values, self._by_level(weights), pinned=True)[0]

    def _directions(self, point: Floats, weights: Floats) -> sparse.csr_array:
        """Give the moves of the coefficients along the face on which a projection lands."""
        face = self.pool(self.effects @ point, self._by_level(weights), pinned=True)[1]
        return sparse.csr_array(self.effects.T @ self.span(face, pinned=True))

    def weighted_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        # diag(w) - w w' / sum(w) within each block, and diag(w) in that of the reference.
        blocks = self._directions(point, weights)
        alone = blocks.sum(axis=0) == 1
        members = sparse.csr_array(sparse.diags_array(weights) @ blocks[:, ~alone])
        return Symmetric(weights * (blocks @ alone == 0), members, -1 / members.sum(axis=0))


def is_one_each(effects: sparse.csr_array) -> bool:
    """Tell whether each effect is a coefficient of its own, but for at most one that is zero."""
    counts = np.diff(effects.indptr)
    each_once = np.all(np.bincount(effects.indices, minlength=effects.shape[1]) == 1)
    return bool(
        each_once and counts.max() <= 1 and np.sum(counts == 0) <= 1 and np.all(effects.data == 1)
    )


def pooled_means(order: Levels, means: Floats, weights: Floats, *, increasing: bool) -> Floats:
    """Put means in an order of their levels, which is reversed unless they are `increasing`."""
    return (order if increasing else order.reversed()).pool(means, weights, pinned=False)[0]
