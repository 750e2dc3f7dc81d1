"""Least squares on many subsets at once, updated by the sweep operator (Goodnight 1979).

Adding or dropping a column changes the inverse Gram matrix of a subset by rank one.
"""

from dataclasses import dataclass, fields

import numpy as np

from distreg.arrays import Floats, Indices, Mask
from distreg.linalg.subset_model import DEPENDENT


@dataclass(eq=False)
class Subsets:
    """Subsets with k slots each. An empty slot holds a last, null column of the Gram matrix.

    Attributes
    ----------
    inverse, coefficients
        The inverse Gram matrix and the fit of each subset.
    loadings
        The regression of every column on each subset.
    left, score
        Every column's squared length and negative gradient, beside each subset.
    change
        Each subset's objective, less that at the pool's point.
    """

    slots: Indices
    inverse: Floats
    coefficients: Floats
    loadings: Floats
    left: Floats
    score: Floats
    change: Floats

    def take(self, rows: Indices | Mask) -> "Subsets":
        """Give copies of some subsets."""
        return Subsets(*(getattr(self, item.name)[rows] for item in fields(self)))

    def add(self, gram: Floats, slot: Indices, column: Indices) -> None:
        """Sweep a column into an empty slot of each subset; the null column changes nothing."""
        each, null = np.arange(len(slot)), len(gram) - 1
        own = gram[column[:, None], self.slots]
        cross = gram[column] - (own[:, None] @ self.loadings)[:, 0]
        weight = (column != null) / np.maximum(self.left[each, column], DEPENDENT)
        shift = self.loadings[each, :, column]
        shift[each, slot] = -1.0
        score, row = self.score[each, column], cross * weight[:, None]
        self.inverse += shift[:, :, None] * (shift * weight[:, None])[:, None]
        self.coefficients -= shift * (score * weight)[:, None]
        self.loadings -= shift[:, :, None] * row[:, None]
        self.left -= cross * row
        self.score -= row * score[:, None]
        self.change -= score**2 * weight / 2
        self.slots[each, slot] = np.where(column != null, column, self.slots[each, slot])

    def remove(self, slot: Indices, wanted: Mask | bool = True) -> None:
        """Sweep the column in one slot out of each subset that is `wanted`."""
        each, null = np.arange(len(slot)), self.left.shape[1] - 1
        leaving = wanted & (self.slots[each, slot] != null)
        cross = self.inverse[each, slot]
        weight = leaving / np.where(leaving, cross[each, slot], 1.0)
        shift, row = cross * weight[:, None], self.loadings[each, slot]
        coefficient = self.coefficients[each, slot]
        shift[each, slot] = leaving
        self.inverse -= shift[:, :, None] * cross[:, None]
        self.inverse[each, :, slot] *= ~leaving[:, None]
        self.coefficients -= shift * coefficient[:, None]
        self.loadings -= shift[:, :, None] * row[:, None]
        self.left += row**2 * weight[:, None]
        self.score += row * (coefficient * weight)[:, None]
        self.change += coefficient**2 * weight / 2
        self.slots[each[leaving], slot[leaving]] = null
