"""A start whose means are strictly valid, for the routes that cannot land on a boundary."""

from collections.abc import Iterator

import numpy as np

from distreg.arrays import Floats
from distreg.likelihood.boundary import MARGINS, Barrier
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem
from distreg.solvers import plan
from distreg.solvers.feasibility import valid_point
from distreg.solvers.problem import Problem, Start


def interior(problem: Problem, start: Start | None, *, in_sets: bool = False) -> Start:
    """Keep a valid start, or find one; if `in_sets`, one that meets the hard convex sets."""
    loss = Barrier(problem.loss, wanted=not plan.is_dense(problem) or in_sets).loss
    given = start is not None and np.isfinite(problem.loss.evaluate(start.params)[0])
    if start and given and loss is problem.loss:
        return start
    candidates = _candidates(problem, in_sets)
    found = next((each for each in candidates if np.isfinite(loss.evaluate(each)[0])), None)
    if found is None:
        return start or Start(problem.constant)
    # An earlier fit may lie on the boundary, where a barrier cannot begin.
    return Start(0.9 * start.params + 0.1 * found if start and given else found)


def _candidates(problem: Problem, in_sets: bool) -> Iterator[Floats]:
    loss, params = problem.loss, problem.constant
    if not in_sets:
        yield params
    if not plan.is_dense(problem):
        # Without an intercept, come as near to a constant predictor as the columns allow.
        sample = loss.rows.in_memory("A fit of very many coefficients").counted
        design, weights = loss.curvature(params, "prior")
        gap = loss.intercepts() + loss.totals.mean_offset - sample.linear_predictor(params)
        damping = Symmetric.from_diagonal(1e-8 * loss.scales(params, "prior") ** 2)
        params = params + NormalSystem(design, weights, damping).solve(
            design.rmatvec(weights * gap)
        )
    if not in_sets:
        yield params
    yield valid_point(problem if in_sets else problem.only(()), params, MARGINS)
