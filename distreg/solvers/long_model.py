"""Minimise the quadratic model of a long factor's loss, in time linear in its levels.

For given slopes the best levels are a weighted isotonic fit. What then remains is piecewise
quadratic in the slopes, and Newton steps on its Schur complement end on the right piece.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distreg.arrays import EPS, Floats, Indices
from distreg.constraints.chain import ChainSet, run_lengths, run_starts
from distreg.linalg.square_root import SquareRoot, positive, solve_normal, triangle
from distreg.solvers.long_factor import FactorDesign, gram
from distreg.solvers.subproblem import Subproblem

_MAX_STEPS = 100
# Of a slope's own curvature, the least share that is taken to remain beside the levels.
_LEAST_CURVATURE = 1e-11


@dataclass(frozen=True, eq=False)
class Step:
    """Slopes with their best levels, the blocks that tie those, and the model's value."""

    slopes: Floats
    levels: Floats
    starts: Indices
    value: float


@dataclass(frozen=True, eq=False)
class LongModel:
    """The quadratic about `levels` and `slopes`, with the penalty of weight `v` on the order.

    Its Hessian has `diagonal` for the levels and `corner` for the slopes. The block between them
    is as large as the data, and is applied through the rows' `curvature` instead.
    """

    factor: FactorDesign
    order: ChainSet
    v: float
    levels: Floats
    slopes: Floats
    level_gradient: Floats
    slope_gradient: Floats
    diagonal: Floats
    curvature: Floats
    corner: Floats

    @cached_property
    def _slack(self) -> Floats:
        """How far a unit of force moves each level from the order, at finite v."""
        slack = 1 / (self.diagonal + self.v)
        if self.order.reference is not None:
            slack[self.order.reference] = 0.0
        return slack

    def _pull(self, turned: Floats) -> Floats:
        """Give the change in the levels' gradient for a change in the slopes."""
        if not turned.any():
            return np.zeros(len(self.levels))
        return self.factor.total(self.curvature * (self.factor.covariates @ turned))

    def rise(self, step: Step) -> float:
        """Give the linear part of the model."""
        moved, turned = step.levels - self.levels, step.slopes - self.slopes
        return float(self.level_gradient @ moved + self.slope_gradient @ turned)

    def bend(self, step: Step) -> float:
        """Give twice the quadratic part of the model."""
        moved, turned = step.levels - self.levels, step.slopes - self.slopes
        on_levels = moved @ (self.diagonal * moved + 2 * self._pull(turned))
        return float(on_levels + turned @ self.corner @ turned)

    @cached_property
    def _share(self) -> Floats | float:
        """The share of a level's curvature that the order feels, as through two springs."""
        return 1.0 if self.v == np.inf else 1 / (1 + self.diagonal / self.v)

    def _respond(self, slopes: Floats, others: Subproblem) -> Step:
        turned, diagonal = slopes - self.slopes, self.diagonal
        pull = self.level_gradient + self._pull(turned)
        wanted = self.levels - pull / diagonal
        levels, starts = self.order.pool(
            wanted, diagonal * self._share, pinned=not self.factor.free
        )
        value = 0.0
        if self.v < np.inf:
            excess = (wanted - levels) * diagonal * self._slack
            levels, value = levels + excess, self.v / 2 * excess @ excess
        moved, bent = levels - self.levels, self.corner @ turned
        value += moved @ (pull + diagonal * moved / 2) + turned @ (self.slope_gradient + bent / 2)
        value += sum(penalty.value(slopes) for penalty in others.penalties)
        return Step(slopes, levels, starts, value)

    def _gradient(self, step: Step) -> Floats:
        moved = self.factor.by_row(step.levels - self.levels)
        through_levels = (self.curvature * moved) @ self.factor.covariates
        return self.slope_gradient + self.corner @ (step.slopes - self.slopes) + through_levels

    def _schur_root(self, starts: Indices) -> SquareRoot:
        give = 1 / np.add.reduceat(self.diagonal * self._share, starts)
        if not self.factor.free and self.order.reference is not None:
            give[np.searchsorted(starts, self.order.reference, side="right") - 1] = 0.0
        schur, curvature = self.corner, self.curvature
        if self.v < np.inf:
            schur = schur - gram(self.factor.sums(curvature), self._slack)
            curvature = curvature * self.factor.by_row(np.asarray(self._share))
        schur = schur - gram(self.factor.sums(curvature, starts), give)
        scales = positive(np.sqrt(self.corner.diagonal()))
        values, vectors = np.linalg.eigh(schur / scales / scales[:, None])
        return SquareRoot(
            (vectors * np.sqrt(np.maximum(values, _LEAST_CURVATURE))).T * scales, scales
        )

    def minimize(self, others: Subproblem, accuracy: float, noise: float) -> Step:
        """Give the minimum, with `others` holding the penalties on the slopes.

        A change in value below `accuracy` does not matter, and one below `noise` cannot be seen.
        """
        current = self._respond(self.slopes, others)
        for _ in range(_MAX_STEPS if len(self.slopes) else 0):
            root, gradient = self._schur_root(current.starts), self._gradient(current)
            if others.penalties:
                target = others.minimize(root, gradient, current.slopes, accuracy)
            else:
                target = current.slopes - solve_normal(triangle(root.rows), gradient)
            turn = target - current.slopes
            decrement = float(np.sum((root.rows @ turn) ** 2))
            if decrement <= accuracy:
                return self._respond(target, others) if others.penalties else current

            trial, length = self._respond(target, others), 1.0
            fall = current.value - trial.value
            # The step was exact if the blocks stayed, and near enough if it fell as foretold.
            foretold = abs(fall - decrement / 2) <= 0.005 * decrement + noise
            if foretold or np.array_equal(trial.starts, current.starts):
                return trial
            while not current.value - trial.value >= 1e-4 * length * decrement:
                length /= 2
                if length * decrement <= max(noise, accuracy):
                    return current
                trial = self._respond(current.slopes + length * turn, others)
            current = trial
        return current


def close_rounding_gaps(levels: Floats, order: ChainSet, floor: float) -> Floats:
    """Tie the neighbouring blocks that only rounding keeps apart, as it may equal means.

    `floor` is the size of a level below which rounding does not shrink.
    """
    starts = run_starts(levels[1:] != levels[:-1])
    values, sizes = levels[starts], run_lengths(starts, len(levels))
    size = np.maximum(np.maximum(np.abs(values[1:]), np.abs(values[:-1])), floor)
    apart = np.abs(np.diff(values)) > 4 * EPS * np.sqrt(sizes[1:] + sizes[:-1]) * size
    kept = starts[
        run_starts(apart | (np.broadcast_to(order.sign, len(levels) - 1)[starts[1:] - 1] == 0))
    ]
    return np.repeat(levels[kept], run_lengths(kept, len(levels)))
