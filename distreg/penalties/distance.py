"""The squared distance to a set (Xu, Chi and Lange 2017)."""

from dataclasses import dataclass, replace

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.constraints.sets import Set
from distreg.linalg.symmetric import Symmetric


@dataclass(frozen=True, eq=False)
class Distance:
    """``v / 2 * dist(params[columns], region)**2``; a constraint where `v` is infinite."""

    columns: Indices
    region: Set
    v: float

    @property
    def hard(self) -> bool:
        """Whether the set must be met exactly."""
        return self.v == np.inf

    def euclidean(self) -> "Distance":
        """Give the same set and weight under the Euclidean distance."""
        return self if self.region.euclidean else replace(self, region=self.region.plain)

    def value(self, params: Floats) -> float:
        """Give the penalty, taking a constraint as met."""
        return 0.0 if self.hard else self.v * self.region.penalty(params[self.columns])[0]

    def excess(self, params: Floats) -> Floats:
        """Give the step from the nearest point of the set to the coefficients."""
        point = params[self.columns]
        return point - self.region.project(point)

    def hessian(self, params: Floats) -> Symmetric:
        """Give the generalised second derivative for a finite v, in the penalty's own columns."""
        return self.region.penalty_hessian(params[self.columns], self.v)
