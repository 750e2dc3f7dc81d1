"""Newton steps along the matrices of one rank (Absil, Mahony and Sepulchre 2008, chapter 6).

Around ``L = U diag(s) V'`` they are ``L + U A' + C V'`` to first order, and a truncated SVD leads
back onto them. At a finite v the coefficients are such a matrix plus a remainder that is
penalised, and both move at once, so the number of steps does not grow with v. Other sets enter by
the augmented Lagrangian.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from distreg.arrays import Floats
from distreg.likelihood.boundary import Barrier
from distreg.linalg.damped import Direction, Model, NewtonSystem
from distreg.linalg.square_root import positive
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import IndefiniteError
from distreg.linalg.tangent import TangentSpace
from distreg.linalg.truncated import truncated_svd
from distreg.penalties.base import Penalty
from distreg.solvers.augmented_lagrangian import Term
from distreg.solvers.feasibility import nearest_point
from distreg.solvers.problem import Problem, Settings, Solution, Start
from distreg.solvers.steps.matrix_free import Chart, Rounds

# Shares of the set's own curvature that are tried until the Hessian is positive definite.
_BENDINGS = (1.0, 0.9, 0.6, 0.0)
_MAX_INNER_ITERATIONS = 200
_MAX_SWEEPS = 500


class RankChart(Chart):
    """Coordinates along some rank constraints on separate coefficients.

    The `straight` coefficients come first: those outside the matrices, and the remainders.
    """

    def __init__(self, params: Floats, penalties: Sequence[Penalty]) -> None:
        """Go to the nearest coefficients that meet the hard constraints."""
        super().__init__(params.copy())
        self.penalties, self.matrices, self.remainder = penalties, [], np.zeros(len(params))
        is_straight = np.ones(len(params), dtype=bool)
        for each in penalties:
            columns, region = each.columns, each.region.low_rank
            assert region is not None
            svd = truncated_svd(params[columns].reshape(region.shape), region.rank)
            self.matrices.append(matrix := TangentSpace(columns, *svd))
            if each.hard:
                self.params[columns], is_straight[columns] = matrix.entries, False
            else:
                self.remainder[columns] = params[columns] - matrix.entries
                self.penalty_diagonal[columns] = each.v
        self.straight = np.flatnonzero(is_straight)
        self.penalty = float(self.penalty_diagonal @ self.remainder**2) / 2
        stops = np.cumsum([len(self.straight), *(each.size for each in self.matrices)])
        self.spans = [slice(*ends) for ends in pairwise(stops)]

    def change(self, step: Floats, *, retract: bool = False) -> Floats:
        change = np.zeros(len(self.params))
        change[self.straight] = step[: len(self.straight)]
        for penalty, each, span in zip(self.penalties, self.matrices, self.spans, strict=True):
            own = each.change(step[span])
            if retract and not penalty.hard:
                own = penalty.region.project(each.entries + own) - each.entries
            change[each.columns] += own
        return change

    def moved(self, step: Floats) -> "RankChart":
        return RankChart(self.params + self.change(step, retract=True), self.penalties)

    def direction(self, model: Model, diagonal: Floats) -> Direction:
        n_params, n_straight = len(self.params), len(self.straight)
        straight = sparse.eye_array(n_params, format="csr")[:, self.straight]
        basis = sparse.hstack([straight, *(each.basis(n_params) for each in self.matrices)], "csr")
        squares = (basis * basis).T
        diagonal, simple = squares @ diagonal, squares @ model.extra.diagonal
        gradient, own = basis.T @ model.gradient, np.zeros(basis.shape[1])
        gradient[:n_straight] += (self.penalty_diagonal * self.remainder)[self.straight]
        own[:n_straight] = self.penalty_diagonal[self.straight]
        extra = Symmetric.from_diagonal(simple + own)
        for each, span in zip(self.matrices, self.spans, strict=True):
            weights = np.full(len(each.values) ** 2, np.median((diagonal + simple)[span]))
            gauge = Symmetric(np.zeros(each.size), each.gauge(), weights)
            extra += gauge.embed(np.arange(span.start, span.stop), len(own))
        along = replace(model, gradient=gradient, design=model.design.combine(basis), extra=extra)
        system = NewtonSystem(along, positive(diagonal))
        normals = [each.normal_part(model.gradient) for each in self.matrices]

        def correct(direction: Floats) -> Floats:
            # The system holds only the diagonal of what `extra` becomes in these coordinates.
            product = basis.T @ (model.extra @ (basis @ direction)) - simple[:, None] * direction
            for each, normal, span in zip(self.matrices, normals, self.spans, strict=True):
                product[span, 0] += bending * each.bend(normal, direction[span, 0])
            return product

        for bending in _BENDINGS:  # noqa: B007
            with suppress(IndefiniteError):
                return system.solve(_MAX_INNER_ITERATIONS, correct)
        return replace(system.solve(_MAX_INNER_ITERATIONS), exact=False)


def solve(
    problem: Problem, positions: Sequence[int], settings: Settings, start: Start | None
) -> Solution:
    """Descend from one start, along the rank constraints at `positions`."""
    assert start is not None
    ranks = problem.only(positions).penalties
    rest = problem.only(at for at in range(len(problem.penalties)) if at not in positions)
    if (first := _first_chart(problem, ranks, start.params)) is None:
        return Solution.invalid(problem)
    scales, terms = problem.loss.scales(first.params, "expected"), []
    for each in rest.penalties:
        # A set that is not convex starts slack, so that its choice can change, unless it is met.
        settled = each.region.convex or not each.excess(start.params).any()
        terms.append(Term(each, (10 if settled else 0.1) * scales[each.columns] ** 2))
    found = Rounds(rest, terms, first, scales, settings).run()
    params = alternate(ranks, rest.only(rest.hard).penalties, found.params)

    multipliers, left = found.multipliers, -(found.barrier or problem.loss).evaluate(params)[1]
    for penalty, multiplier in zip(rest.penalties, multipliers, strict=True):
        left[penalty.columns] -= multiplier
    for position, matrix in zip(positions, RankChart(params, ranks).matrices, strict=True):
        multipliers.insert(position, matrix.normal_part(left).ravel())
    return replace(found, params=params, multipliers=multipliers)


def _first_chart(problem: Problem, ranks: Sequence[Penalty], params: Floats) -> RankChart | None:
    """Move a start towards the constant model for as long as that lowers the loss."""
    loss, best, lowest = Barrier(problem.loss).loss, None, np.inf
    for halvings in range(30):
        chart = RankChart(problem.constant + (params - problem.constant) / 2**halvings, ranks)
        value = loss.evaluate(chart.params)[0] + chart.penalty
        if best is not None and (value >= lowest or lowest < loss.evaluate(problem.constant)[0]):
            break
        if np.isfinite(value):
            best, lowest = chart, value
    return best


def alternate(ranks: Sequence[Penalty], others: Sequence[Penalty], params: Floats) -> Floats:
    """Close the last gap between the ranks and other hard sets, by alternating projections."""
    ranks, last_gap, params = [each for each in ranks if each.hard], np.inf, params.copy()
    for _ in range(_MAX_SWEEPS if others else 0):
        nearest = RankChart(params, ranks).params
        gap = float(np.linalg.norm(nearest - params))
        if gap <= 1e-15 * np.linalg.norm(params) or gap >= last_gap:
            break
        params, last_gap = nearest_point(others, nearest), gap
    for each in ranks if others else ():
        # A row or column of zeros comes back from the SVD as rounding.
        sizes = np.abs(params[each.columns])
        params[each.columns[sizes < 1e-14 * sizes.max()]] = 0.0
    return params
