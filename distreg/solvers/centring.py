"""Take the means out of columns that lie far from zero, such as years and timestamps.

If ``X @ c`` is a column of ones, then ``X @ b == (X - ones * m) @ u`` for ``u = b + c * (m @ b)``.
Where no penalty changes with a move along c, the problem in u is the same problem, and its Hessian
has lost the near-collinearity between those columns and the intercept.
"""

from dataclasses import dataclass, replace

import numpy as np

from distreg.arrays import Floats, Mask
from distreg.design.matrices.blocks import with_columns
from distreg.design.matrices.columns import moments
from distreg.design.sample import Sample
from distreg.linalg.systems import combination_of_ones
from distreg.solvers.problem import Problem, Solution, Start

# A column is centred if its variance is below this share of its mean square.
_FAR = 1e-2


@dataclass(frozen=True, eq=False)
class Centring:
    """The `problem` in u, with c as `ones` and m as `means`, for each linear predictor alike."""

    problem: Problem
    ones: Floats
    means: Floats

    @classmethod
    def of(cls, problem: Problem) -> "Centring | None":
        """Centre a problem, if it has such columns and its penalties allow that."""
        loss = problem.loss
        size, n_predictors = loss.rows.n_columns, loss.likelihood.n_predictors
        # Each coefficient must multiply one column in one linear predictor.
        if not isinstance(loss.rows, Sample) or loss.n_params != n_predictors * size:
            return None
        sample = loss.rows.counted
        design = sample.design
        means, squares = moments(design)
        far = means**2 > (1 - _FAR) * squares
        if not np.any(far & (squares != 1)) and far.sum() <= 1 and problem.constant.any():
            return None
        ones = combination_of_ones(
            design, np.asarray(_shiftable(problem).reshape(-1, size).all(axis=0)), far
        )
        if ones is None or not _is_invariant(problem, np.tile(ones, n_predictors)):
            return None
        if len(columns := np.flatnonzero(far & (ones == 0))) == 0:
            return None
        centred = design.take_columns(columns).toarray()
        centred = centred - np.outer(design.matvec(ones), means[columns])
        rows = replace(sample, design=with_columns(design, columns, centred))
        return cls(replace(problem, loss=replace(loss, rows=rows)), ones, means * far * (ones == 0))

    def _moved(self, params: Floats, sign: float) -> Floats:
        by_predictor = params.reshape(-1, len(self.ones))
        return (by_predictor + sign * np.outer(by_predictor @ self.means, self.ones)).ravel()

    def enter(self, start: Start) -> Start:
        """Give a start in the centred coefficients."""
        return Start(self._moved(start.params, 1.0))

    def leave(self, solution: Solution) -> Solution:
        """Give a solution in the coefficients of the columns as they were."""
        params = self._moved(solution.params, -1.0)
        return replace(solution, params=params, root=None, scales=None, evaluated=None)


def _shiftable(problem: Problem) -> Mask:
    """Mark the coefficients that may all move by the same amount at no cost."""
    marks = problem.loss.ridge == 0
    for each in problem.penalties:
        marks[each.columns] &= (shape := each.region.levels) is not None and shape.reference is None
    return marks


def _is_invariant(problem: Problem, direction: Floats) -> bool:
    """Tell whether a direction moves all the coefficients of each penalty by one amount."""
    return all(np.ptp(direction[each.columns]) == 0 for each in problem.penalties)
