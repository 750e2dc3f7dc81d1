"""Minimise the quadratic model of a long factor's loss, without a square block for its levels.

With Hessian ``[[D, B], [B', C]]`` for levels and slopes, D diagonal, the best levels for given
slopes are the set's weighted regression, such as pooling adjacent violators. What remains is
piecewise quadratic in the slopes, with the Schur complement ``C - B'Z inv(Z'DZ) Z'B`` as its
Hessian, where Z spans the face that the levels lie on. Newton steps on it end on the right piece.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from distreg.arrays import EPS, Floats, Indices, to_dense
from distreg.constraints.sets import Levels
from distreg.design.matrices.blocks import gram, scale_rows
from distreg.likelihood.factor import FactorDesign
from distreg.linalg.descent import Precision, Step, descend
from distreg.linalg.square_root import SquareRoot, positive, solve_normal, triangle
from distreg.solvers.steps.dense_qp import Subproblem

_MAX_STEPS = 100
# Of a slope's own curvature, the least share that is taken to remain beside the levels.
_LEAST_CURVATURE = 1e-11


@dataclass(frozen=True, eq=False)
class Minimum:
    """Slopes with their best levels, the face that those lie on, and the model's value."""

    slopes: Floats
    levels: Floats
    face: Indices
    objective: float


@dataclass(frozen=True, eq=False)
class FactorModel:
    """The quadratic about `levels` and `slopes`, with the penalty of weight `v` on the `shape`.

    Its Hessian has `diagonal` for the levels and `corner` for the slopes. The block between them
    is as large as the data, and is applied through the rows' `curvature` instead.
    """

    factor: FactorDesign
    shape: Levels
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
        """``1 / (D + v)``: a level's distance from the shape for each unit of its gradient."""
        slack = 1 / (self.diagonal + self.v)
        if self.shape.reference is not None:
            slack[self.shape.reference] = 0.0
        return slack

    def _coupling(self, turned: Floats) -> Floats:
        """Multiply a change in the slopes by B, which gives that in the levels' gradient."""
        if not turned.any():
            return np.zeros(len(self.levels))
        return self.factor.total(self.curvature * self.factor.beside.matvec(turned))

    def rise(self, step: Minimum) -> float:
        """Give the linear part of the model."""
        moved, turned = step.levels - self.levels, step.slopes - self.slopes
        return float(self.level_gradient @ moved + self.slope_gradient @ turned)

    def bend(self, step: Minimum) -> float:
        """Give twice the quadratic part of the model."""
        moved, turned = step.levels - self.levels, step.slopes - self.slopes
        on_levels = moved @ (self.diagonal * moved + 2 * self._coupling(turned))
        return float(on_levels + turned @ self.corner @ turned)

    @cached_property
    def _share(self) -> Floats | float:
        """``v / (D + v)``, as minimising ``D (x - a)**2 + v (x - z)**2`` leaves that share of D."""
        return 1.0 if self.v == np.inf else 1 / (1 + self.diagonal / self.v)

    def _respond(self, slopes: Floats, others: Subproblem) -> Minimum:
        turned, diagonal = slopes - self.slopes, self.diagonal
        gradient = self.level_gradient + self._coupling(turned)
        wanted = self.levels - gradient / diagonal
        levels, face = self.shape.pool(wanted, diagonal * self._share, pinned=not self.factor.free)
        value = 0.0
        if self.v < np.inf:
            excess = (wanted - levels) * diagonal * self._slack
            levels, value = levels + excess, self.v / 2 * excess @ excess
        moved, bent = levels - self.levels, self.corner @ turned
        value += moved @ (gradient + diagonal * moved / 2) + turned @ (
            self.slope_gradient + bent / 2
        )
        value += sum(penalty.value(slopes) for penalty in others.penalties)
        return Minimum(slopes, levels, face, value)

    def _gradient(self, step: Minimum) -> Floats:
        moved = self.factor.by_row(step.levels - self.levels)
        through_levels = self.factor.beside.rmatvec(self.curvature * moved)
        return self.slope_gradient + self.corner @ (step.slopes - self.slopes) + through_levels

    def _explained(self, face: Indices, curvature: Floats) -> Floats:
        """Give ``B'Z inv(Z'DZ) Z'B``, for B from the rows' `curvature`."""
        diagonal, pinned = self.diagonal * self._share, not self.factor.free
        if self.shape.chain is None:
            span = self.shape.span(face, pinned=pinned)
            cross = to_dense(span.T @ self.factor.sums(curvature))
            inner = sparse.csc_array(span.T @ scale_rows(span, diagonal))
            inner.setdiag((1 + 16 * EPS) * inner.diagonal())
            return cross.T @ splu(inner).solve(cross) if len(cross) else cross.T @ cross
        give = 1 / np.add.reduceat(diagonal, face)
        if pinned and self.shape.reference is not None:
            give[np.searchsorted(face, self.shape.reference, side="right") - 1] = 0.0
        return gram(self.factor.sums(curvature, face), give)

    def _schur_root(self, face: Indices) -> SquareRoot:
        schur, curvature = self.corner, self.curvature
        if self.v < np.inf:
            schur = schur - gram(self.factor.sums(curvature), self._slack)
            curvature = curvature * self.factor.by_row(np.asarray(self._share))
        schur = schur - self._explained(face, curvature)
        scales = positive(np.sqrt(self.corner.diagonal()))
        values, vectors = np.linalg.eigh(schur / scales / scales[:, None])
        return SquareRoot(
            (vectors * np.sqrt(np.maximum(values, _LEAST_CURVATURE))).T * scales, scales
        )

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
        root, gradient = self._schur_root(current.face), self._gradient(current)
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
