"""What the solvers need from a penalty: its value, and its proximal map (Parikh and Boyd 2014)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.constraints.sets import Set, WholeSpace
from distreg.linalg.symmetric import Symmetric


@dataclass(frozen=True, eq=False)
class Penalty(ABC):
    """A function of ``params[columns]`` that is added to the loss. It is never negative.

    `evaluate`, `prox` and `envelope_hessian` are enough for a fit beside any constraint. Each takes
    a `point` of the penalty's own coefficients. The rest have defaults.

    Attributes
    ----------
    region
        The set to which it draws the coefficients. Searches and fast routes ask this for its
        abilities, and the whole space offers none.
    v
        If finite, the penalty is smooth: it is the Moreau envelope with this weight,
        ``min over z of g(z) + v / 2 * |point - z|**2``, and `prox` is that of g.
    """

    columns: Indices
    region: Set = field(default=WholeSpace(), init=False, repr=False)
    v: float = field(default=np.inf, init=False, repr=False)

    @abstractmethod
    def evaluate(self, point: Floats) -> float:
        """Give the penalty, taking a constraint as met."""

    @abstractmethod
    def prox(self, point: Floats, weights: Floats) -> Floats:
        """Give the z with the least ``evaluate(z) + sum(weights * (point - z)**2) / 2``."""

    @abstractmethod
    def envelope_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        """Give ``diag(weights) @ (I - J)``, for the derivative J of `prox` on either side."""

    @property
    def hard(self) -> bool:
        """Whether it is a constraint, which is infinite outside its `region`."""
        return False

    @property
    def convex(self) -> bool:
        """Whether it is a convex function; for a distance, whether its set is convex."""
        return True

    @property
    def takes_weights(self) -> bool:
        """Whether `prox` allows unequal weights. If not, it is given only equal ones."""
        return True

    def value(self, params: Floats) -> float:
        """Give the penalty from all the coefficients of the model."""
        return self.evaluate(params[self.columns])

    def envelope(self, point: Floats, weights: Floats) -> tuple[float, Floats]:
        """Give the minimum that `prox` attains, and its gradient in the point."""
        nearest = self.prox(point, weights)
        gradient = weights * (point - nearest)
        return self.evaluate(nearest) + float(gradient @ (point - nearest)) / 2, gradient

    def hessian(self, params: Floats) -> Symmetric:
        """Give the second derivative away from any kink, in the penalty's own columns."""
        return Symmetric.from_diagonal(np.zeros(len(self.columns)))

    def excess(self, params: Floats) -> Floats:
        """Give the step from the nearest point of the `region` to the coefficients."""
        point = params[self.columns]
        return point - self.region.project(point)

    def euclidean(self) -> Self:
        """Give the same penalty with any Bregman divergence replaced by the Euclidean distance."""
        return self

    def among(self, columns: Indices) -> Self:
        """Give the same penalty in a model of only these coefficients, which are sorted."""
        return replace(self, columns=np.searchsorted(columns, self.columns))
