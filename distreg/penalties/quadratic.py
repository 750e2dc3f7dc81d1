"""A weighted sum of squared coefficients: the ridge, and the penalty of a smooth term."""

from dataclasses import dataclass, replace

import numpy as np

from distreg.arrays import Floats
from distreg.likelihood.loss import Loss
from distreg.linalg.symmetric import Symmetric
from distreg.penalties.base import Penalty


@dataclass(frozen=True, eq=False)
class QuadraticPenalty(Penalty):
    """``sum(diagonal * params[columns]**2)``.

    Any solver takes it as a penalty. It is smooth, so it is faster still as part of the loss.
    """

    diagonal: Floats

    def evaluate(self, point: Floats) -> float:
        return float(self.diagonal @ point**2)

    def prox(self, point: Floats, weights: Floats) -> Floats:
        return point * weights / (weights + 2 * self.diagonal)

    def envelope_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        return Symmetric.from_diagonal(2 * self.diagonal * weights / (weights + 2 * self.diagonal))

    def hessian(self, params: Floats) -> Symmetric:
        return Symmetric.from_diagonal(2 * self.diagonal)

    def added_to(self, loss: Loss) -> Loss:
        """Give a loss that includes the penalty."""
        added = np.bincount(self.columns, self.diagonal, loss.n_params)
        return replace(loss, ridge=loss.ridge + added)
