"""The Newton equations of a large model, with Levenberg-Marquardt damping.

They are ``(X'WX + K + t D) d = -g`` for a diagonal D. With t in proportion to the gradient, flat
directions are solvable and convergence stays quadratic (Yamashita and Fukushima 2001).
"""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats
from distreg.design.matrices.base import Design
from distreg.linalg.conjugate_gradients import Operator
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem

# With less, the rounding in the gradient would move the coefficients along flat directions.
_LEAST_DAMPING = 1e-13


@dataclass(frozen=True, eq=False)
class Direction:
    """A step, its gain, a bound on its decrement at the least damping, and if that is tight."""

    step: Floats
    gain: float
    decrement: float
    exact: bool


@dataclass(frozen=True, eq=False)
class Model:
    """A value, g, X, W and K; and `damping`, which is t over the relative size of g."""

    value: float
    gradient: Floats
    design: Design
    weights: Floats
    extra: Symmetric
    damping: float


class NewtonSystem:
    """The equations of a model, with D as the `diagonal`."""

    def __init__(self, model: Model, diagonal: Floats) -> None:
        self.gradient = model.gradient
        relative = np.sqrt(np.mean(model.gradient**2 / diagonal) / (model.value or 1.0))
        self.damping = float(np.clip(model.damping * relative, _LEAST_DAMPING, 1.0))
        self.accuracy, self.diagonal = float(np.clip(relative, 1e-8, 1e-2)), diagonal
        extra = model.extra + Symmetric.from_diagonal(self.damping * diagonal)
        self.system = NormalSystem(model.design, model.weights, extra)

    def solve(self, limit: int = 1000, correction: Operator | None = None) -> Direction:
        """Give the step; `limit` and `correction` are those of `NormalSystem.solve`."""
        step = -self.system.solve(self.gradient, self.accuracy, limit, correction)
        if not self.gradient @ step < 0:
            step = -self.gradient / self.system.diagonal
        gain, damped = -float(self.gradient @ step), self.damping * float(self.diagonal @ step**2)
        bound = gain + damped * (self.damping / _LEAST_DAMPING - 1)
        return Direction(step, gain, bound, self.system.solved and damped <= gain / 2)
