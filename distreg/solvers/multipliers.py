"""The method of multipliers: reach any v, infinity too, through penalties of moderate weight.

With the force f that the loss exerts on a set, the penalty of weight v is replaced by
``weight / 2 * dist(b + f * (1 / weight - 1 / v))**2``. The two have the same optimum once f has
settled, and each minimisation gives a better f.
"""

from collections.abc import Sequence

import numpy as np

from distreg.arrays import EPS, Floats
from distreg.linalg.symmetric import Symmetric
from distreg.solvers.problem import Penalty


class Relaxation:
    """One penalty with its current weight and force.

    `slow` is the ratio of successive gaps above which the weight is multiplied by `growth`, and
    `precision` the relative gap that is close enough.
    """

    def __init__(
        self,
        penalty: Penalty,
        weight: float,
        *,
        slow: float,
        precision: float,
        growth: float = 10.0,
    ) -> None:
        self.penalty, self.slow, self.precision, self.growth = penalty, slow, precision, growth
        self.weight = min(weight, penalty.v)
        self.force = np.zeros(len(penalty.columns))
        self.nearest = np.zeros(len(penalty.columns))
        self.gap = self._scaled_gap = np.inf
        self._least_size = 0.0

    def _shifted(self, params: Floats) -> Floats:
        return params[self.penalty.columns] + self.force * (1 / self.weight - 1 / self.penalty.v)

    def evaluate(self, params: Floats) -> tuple[float, Floats]:
        """Give the value, and the gradient in the penalty's own columns."""
        value, gradient = self.penalty.region.penalty(self._shifted(params))
        return self.weight * value, self.weight * gradient

    def hessian(self, params: Floats) -> Symmetric:
        """Give the generalised second derivative, in the penalty's own columns."""
        return self.penalty.region.penalty_hessian(self._shifted(params), self.weight)

    def restart(self) -> None:
        """Forget the last gap, because the function being minimised has changed."""
        self.gap = self._scaled_gap = np.inf

    def update(self, params: Floats, scales: Floats, accuracy: float) -> bool:
        """Take the force from a new minimum, and tell whether it has settled.

        `accuracy` is a negligible change in the objective, and `scales` are the square roots of
        the diagonal of its Hessian.
        """
        penalty, shifted = self.penalty, self._shifted(params)
        self.nearest = penalty.region.project(shifted)
        if self.weight == penalty.v:
            self.force, self.gap = self.evaluate(params)[1], 0.0
            return True
        self.force = self.weight * (shifted - self.nearest)
        gap = params[penalty.columns] - self.force / penalty.v - self.nearest
        length = float(np.linalg.norm(gap))
        scaled = float(np.linalg.norm(gap * scales[penalty.columns]))
        # At the apex of a cone the point itself vanishes, and gives no size to compare with.
        self._least_size = max(self._least_size, min(length, 1.0))
        size = max(float(np.linalg.norm(shifted)), self._least_size)
        stalled = scaled > self._scaled_gap * max(self.slow, 0.5)
        settled = length <= self.precision * size and (
            scaled**2 <= accuracy or (stalled and length <= 4 * EPS * size)
        )
        if not settled and (length > self.slow * self.gap or stalled):
            self.weight = min(self.growth * self.weight, penalty.v)
        self.gap, self._scaled_gap = length, scaled
        return settled


def update_all(
    relaxations: Sequence[Relaxation], params: Floats, scales: Floats, accuracy: float
) -> bool:
    """Update every relaxation, and tell whether all have settled."""
    settled = [relaxation.update(params, scales, accuracy) for relaxation in relaxations]
    return all(settled)


def evaluate_all(relaxations: Sequence[Relaxation], params: Floats) -> tuple[float, Floats]:
    """Add up the values and the gradients of several relaxations."""
    total, gradient = 0.0, np.zeros(len(params))
    for relaxation in relaxations:
        value, force = relaxation.evaluate(params)
        total += value
        gradient[relaxation.penalty.columns] += force
    return total, gradient
