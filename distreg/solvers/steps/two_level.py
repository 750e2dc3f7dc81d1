"""Minimise a quadratic in many levels and few slopes, where the best levels are quickly found.

Let the Hessian be ``[[D, B], [B', C]]`` for levels and slopes. With the levels at their best, what
remains is piecewise quadratic in the slopes. Its Hessian is the Schur complement
``C - B'Z inv(Z'DZ) Z'B``, where Z spans the face that the levels lie on. Newton steps on it end on
the right piece.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distreg.arrays import Floats
from distreg.linalg.descent import Precision, Step, descend
from distreg.linalg.factorisation import Factorisation
from distreg.linalg.square_root import SquareRoot, null_space, solve_normal, triangle, unit_rows
from distreg.solvers.steps.dense_qp import Subproblem

_MAX_STEPS = 100
# Of a slope's own curvature, the least share that is taken to remain beside the levels.
_LEAST_CURVATURE = 1e-11


@dataclass(frozen=True, eq=False)
class Minimum:
    """Slopes with their best levels, the face that those lie on, and the model's value."""

    slopes: Floats
    levels: Floats
    face: Any
    objective: float


class TwoLevelModel(ABC):
    """A quadratic about some levels and `slopes`, with the penalties on the levels."""

    slopes: Floats

    @abstractmethod
    def respond(self, slopes: Floats) -> Minimum:
        """Give the best levels for some slopes, and the value without the slopes' penalties."""

    @abstractmethod
    def reduced_gradient(self, step: Minimum) -> Floats:
        """Give the gradient in the slopes."""

    @abstractmethod
    def factorisation(self, face: Any) -> Factorisation:
        """Factor the Hessian along a face, with the levels eliminated."""

    def _respond(self, slopes: Floats, others: Subproblem) -> Minimum:
        found, value = self.respond(slopes), sum(each.value(slopes) for each in others.penalties)
        return replace(found, objective=found.objective + value)

    def _schur_root(self, face: Any) -> SquareRoot:
        """Give a root of the Schur complement, with a little curvature where it has none."""
        root = self.factorisation(face).schur
        if root.full_rank:
            return root
        flat = null_space(unit_rows(root.rows / root.scales)).T * root.scales
        return SquareRoot(np.vstack([root.rows, np.sqrt(_LEAST_CURVATURE) * flat]), root.scales)

    def minimize(
        self, others: Subproblem, precision: Precision, *, feasible: bool = True
    ) -> Minimum:
        """Give the minimum, with `others` holding the penalties on the slopes.

        Unless the model's own slopes are `feasible`, the first step is taken whatever it costs.
        """
        first = self._respond(self.slopes, others)
        if len(self.slopes) == 0:
            return first
        if not feasible:
            first = self._propose(others, precision, first, 1.0).at(1.0)
        return descend(partial(self._propose, others, precision), first, _MAX_STEPS).end

    def _propose(
        self, others: Subproblem, precision: Precision, current: Minimum, _: float
    ) -> Step[Minimum]:
        root, gradient = self._schur_root(current.face), self.reduced_gradient(current)
        if others.penalties:
            target = others.minimize(root, gradient, current.slopes, precision.enough)
        else:
            target = current.slopes - solve_normal(triangle(root.rows), gradient)
        turn = target - current.slopes
        decrement = float(np.sum((root.rows @ turn) ** 2))
        idle = decrement <= precision.enough and not others.penalties
        full = current if idle else self._respond(target, others)
        # The step was exact if the face stayed, and near enough if it fell as foretold.
        fall = current.objective - full.objective
        foretold = abs(fall - decrement / 2) <= 0.005 * decrement + precision.noise
        same_face = np.array_equal(full.face, current.face)
        return Step(
            lambda t: full if t == 1 else self._respond(current.slopes + t * turn, others),
            decrement,
            decrement,
            precision,
            contraction=float(others.settled and not (foretold or same_face)),
        )
