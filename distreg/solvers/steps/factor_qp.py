"""Minimise the quadratic model of a long factor's loss, without a square block for its levels.

The levels' block of the Hessian is diagonal, so the best levels for given slopes are the set's
weighted regression, such as pooling adjacent violators.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from distreg.arrays import EPS, Floats, Indices
from distreg.constraints.sets import Levels
from distreg.design.matrices.blocks import gram, scale_rows
from distreg.likelihood.factor import FactorDesign
from distreg.linalg.factorisation import NOTHING, BlockDiagonal, Factorisation
from distreg.solvers.steps.two_level import Minimum, TwoLevelModel


@dataclass(frozen=True, eq=False)
class FactorModel(TwoLevelModel):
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

    def respond(self, slopes: Floats) -> Minimum:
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
        return Minimum(slopes, levels, face, value)

    def reduced_gradient(self, step: Minimum) -> Floats:
        moved = self.factor.by_row(step.levels - self.levels)
        through_levels = self.factor.beside.rmatvec(self.curvature * moved)
        return self.slope_gradient + self.corner @ (step.slopes - self.slopes) + through_levels

    def factorisation(self, face: Indices) -> Factorisation:
        corner, curvature, pinned = self.corner, self.curvature, not self.factor.free
        diagonal = self.diagonal * self._share
        if self.v < np.inf:
            corner = corner - gram(self.factor.sums(curvature), self._slack)
            curvature = curvature * self.factor.by_row(np.asarray(self._share))
        if self.shape.chain is None:
            span = self.shape.span(face, pinned=pinned)
            inner = sparse.csc_array(span.T @ scale_rows(span, diagonal))
            inner.setdiag((1 + 16 * EPS) * inner.diagonal())
            eliminated = splu(inner) if span.shape[1] else NOTHING
            return Factorisation.of(eliminated, span.T @ self.factor.sums(curvature), corner)
        pooled = np.add.reduceat(diagonal, face)
        if pinned and self.shape.reference is not None:
            pooled[np.searchsorted(face, self.shape.reference, side="right") - 1] = 0.0
        return Factorisation.of(BlockDiagonal.of(pooled), self.factor.sums(curvature, face), corner)
