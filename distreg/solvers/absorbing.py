"""Solve a problem with the dummies of its free factors profiled out.

The factors take in the intercept, so each has an effect for every level, its reference included.
On the way out each reference is subtracted from its factor, and added to the intercept.
"""

from dataclasses import dataclass, replace

import numpy as np

from distreg.arrays import Floats, Indices, Mask
from distreg.design.matrices.blocks import Indicators
from distreg.design.matrices.columns import constant_column, dummy_codes
from distreg.likelihood.absorbed import AbsorbedLikelihood
from distreg.solvers.problem import Problem, Solution, Start


@dataclass(frozen=True, eq=False)
class Absorbing:
    """The `problem` in the coefficients that are `kept`, beside the columns of some `factors`.

    `ones` is the move of the whole problem's coefficients that adds one to every linear predictor.
    """

    problem: Problem
    likelihood: AbsorbedLikelihood
    kept: Indices
    factors: list[Indices]
    ones: Floats

    @classmethod
    def of(cls, problem: Problem, factors: list[Indices], free: Mask) -> "Absorbing | None":
        """Absorb some factors, if they or a `free` constant column can act as the intercept."""
        loss = problem.loss
        sample = loss.rows.in_memory("A large factor").counted
        absorbed = tuple(Indicators(dummy_codes(sample.design, f), len(f) + 1) for f in factors)
        kept, ones = np.ones(loss.n_params, dtype=bool), np.zeros(loss.n_params)
        kept[np.concatenate(factors)] = False
        complete = [own for own, each in zip(factors, absorbed, strict=True) if each.codes.all()]
        if (constant := constant_column(sample.design, free & kept)) is not None:
            kept[constant[0]], ones[constant[0]] = False, 1 / constant[1]
        elif complete:
            ones[complete[0]] = 1.0
        else:
            return None
        columns = np.flatnonzero(kept)
        rows = replace(sample, design=sample.design.take_columns(columns), absorbed=absorbed)
        likelihood = AbsorbedLikelihood(loss.likelihood, rows)
        small = replace(loss, rows=rows, likelihood=likelihood, ridge=loss.ridge[columns])
        penalties = tuple(each.among(columns) for each in problem.penalties)
        inner = Problem(small, penalties, problem.constant[columns])
        return cls(inner, likelihood, columns, factors, ones)

    def enter(self, start: Start) -> Start:
        """Give a start in the coefficients that are kept."""
        return Start(start.params[self.kept])

    def _placed(self, values: Floats | float) -> Floats:
        whole = np.zeros(len(self.ones))
        whole[self.kept] = values
        return whole

    def params(self, own: Floats) -> Floats:
        """Give all coefficients, from those that are kept."""
        likelihood, params, shift = self.likelihood, self._placed(own), 0.0
        sample = self.problem.loss.rows.in_memory("A large factor")
        for columns, levels in zip(self.factors, likelihood.levels(sample, own), strict=True):
            params[columns], shift = levels[1:] - levels[0], shift + levels[0]
        return params + shift * self.ones

    def leave(self, solution: Solution) -> Solution:
        """Give a solution of the whole problem, which is yet to be checked on it."""
        return replace(
            solution,
            params=self.params(solution.params),
            boundary=self._placed(solution.boundary),
            rounding=self._placed(solution.rounding),
            residual=None,
            root=None,
            scales=None,
            evaluated=None,
            definite=False,
            receding=None,
        )
