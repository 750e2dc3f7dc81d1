"""Non-negative coefficients with a fixed sum."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Mask
from distreg.constraints.base import Constraint, number
from distreg.constraints.polyhedron import Polyhedron
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set, WeightedSet
from distreg.errors import InfeasibleError
from distreg.linalg.active_set import BoundForm
from distreg.linalg.symmetric import Symmetric


@dataclass(frozen=True, eq=False)
class SimplexSet(WeightedSet):
    """The non-negative vectors that sum to `total`."""

    size: int
    total: float

    def project(self, point: Floats) -> Floats:
        # The answer is the same for any shift, and this one keeps a small total from rounding away.
        return self.project_weighted(point - point.max(), np.ones(self.size))

    def project_weighted(self, point: Floats, weights: Floats) -> Floats:
        # max(point - t / weights, 0), at the t that gives the total (Held, Wolfe and Crowder 1974).
        order = np.argsort(-point * weights)
        thresholds = (np.cumsum(point[order]) - self.total) / np.cumsum(1 / weights[order])
        return np.maximum(point - thresholds.max() / weights, 0.0)

    def weighted_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        support = self.project_weighted(point, weights) > 0
        along_sum = np.array([1 / (support @ (1 / weights) or 1.0)])
        return Symmetric(weights * ~support, support[:, None].astype(float), along_sum)

    def restricted(self, free: Mask, *, hard: bool) -> Set | None:
        return SimplexSet(int(free.sum()), self.total) if hard else None

    @property
    def bound_form(self) -> BoundForm:
        zeros = np.zeros(self.size)
        return BoundForm(zeros, zeros + np.inf, zeros == 0, zeros, self.total, on_surface=True)

    @cached_property
    def polyhedron(self) -> Polyhedron:
        rows = sparse.vstack(
            [sparse.eye_array(self.size), sparse.csr_array(np.ones((1, self.size)))]
        )
        lower, upper = np.zeros(self.size + 1), np.full(self.size + 1, np.inf)
        lower[-1] = upper[-1] = self.total
        return Polyhedron(sparse.csr_array(rows), lower, upper)


@dataclass(frozen=True, eq=False, repr=False)
class Simplex(Constraint):
    """The coefficients are shares: none is negative, and they add up to a total.

    Parameters
    ----------
    on : str, int or list, optional
        The coefficients; by default all but the intercept.
    total : float, default 1
        Their sum.
    divergence : str, Mahalanobis or Bregman, default "euclidean"
        How the distance to the set is measured.
    """

    on: Any = None
    total: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(total=number(self.total, "total"))
        if self.total < 0:
            raise InfeasibleError(
                f"Non-negative coefficients cannot add up to {self.total:g}. Give Simplex a "
                "positive total."
            )

    def _build(self, selection: Selection) -> Set:
        return SimplexSet(len(selection), self.total)
