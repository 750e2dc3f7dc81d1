"""The squared distance to a set (Xu, Chi and Lange 2017)."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.sets import Set
from distreg.linalg.symmetric import Symmetric
from distreg.penalties.base import Penalty


@dataclass(frozen=True, eq=False)
class Distance(Penalty):
    """``v / 2 * dist(params[columns], region)**2``; a constraint where `v` is infinite."""

    region: Set = field()
    v: float = field()

    @property
    def hard(self) -> bool:
        return self.v == np.inf

    @property
    def convex(self) -> bool:
        return self.region.convex

    @property
    def takes_weights(self) -> bool:
        return self.region.takes_weights

    def evaluate(self, point: Floats) -> float:
        return 0.0 if self.hard else self.v * self.region.penalty(point)[0]

    def prox(self, point: Floats, weights: Floats) -> Floats:
        return self.region.project_weighted(point, weights)

    def envelope(self, point: Floats, weights: Floats) -> tuple[float, Floats]:
        if not self.region.euclidean:
            # A Bregman divergence is only ever taken at its full weight.
            value, gradient = self.region.penalty(point)
            return self.v * value, self.v * gradient
        excess = point - self.prox(point, weights)
        return float(excess @ (weights * excess)) / 2, weights * excess

    def envelope_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        return self.region.weighted_hessian(point, weights)

    def hessian(self, params: Floats) -> Symmetric:
        return self.region.penalty_hessian(params[self.columns], self.v)

    def euclidean(self) -> Self:
        return self if self.region.euclidean else replace(self, region=self.region.plain)
