"""Minimise over sets that are unions of polyhedra, by branch and bound on convex fits.

The fit on a convex cover of some pieces bounds the objective on each of them from below (Land and
Doig 1960). `constraints.union` holds the tree search, which the projections use too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distreg.constraints.sets import Set
from distreg.constraints.union import Relaxed, search
from distreg.solvers import plan
from distreg.solvers.combinatorial import segmentation
from distreg.solvers.combinatorial.effort import effort_of
from distreg.solvers.problem import ConflictError, Problem, Settings, Solution, Solver, Start

_USUAL_ITERATIONS = 5


def solve(
    problem: Problem, chosen: plan.Plan, convex: Solver, settings: Settings, start: Start | None
) -> Solution:
    """Search the unions of a plan; `convex` solves a problem that has none."""
    positions, factor, first = chosen.unions, chosen.factor, None
    unions = [each.region.pieces for each in problem.penalties if each.region.pieces]
    alone = factor and factor.free and positions == (problem.position(factor.columns),)
    if factor and alone and (known := segmentation.solve(problem, factor, convex, settings, start)):
        if factor.reduces_exactly:
            return replace(known, bound=np.inf)
        first, start = Relaxed(known.history[-1], [], known), Start(known.params)
    limit = plan.most_fits(problem, factor, checking=first is not None)
    conflicts, bounds_hold, n_iter, n_counted = [], True, 0, 0
    # Levels alone are fitted exactly by pooling, whatever the loss.
    pooled = bool(factor and factor.bare and alone)

    def relax(covers: Sequence[Set]) -> Relaxed[Solution] | None:
        nonlocal start, bounds_hold, n_iter
        relaxed = problem.with_sets(positions, covers)
        try:
            found = convex(relaxed, settings, start)
        except ConflictError as error:
            conflicts.append(error)
            bounds_hold = bounds_hold and error.proved
            return None
        start, n_iter = Start(found.params, found.root), n_iter + found.n_iter
        bounds_hold = bounds_hold and (relaxed.has_one_minimum or pooled) and found.converged
        penalties = relaxed.only(positions).penalties
        points = [each.region.project(found.params[each.columns]) for each in penalties]
        return Relaxed(found.history[-1], points, found)

    def spent(n_nodes: int, bound: float, value: float) -> bool:
        nonlocal n_counted
        left, n_counted = effort.spend(n_nodes - n_counted, bound, value), n_nodes
        # The tree is the search itself, so it never gets less than its usual share.
        return (left < 1 or not bounds_hold) and max(n_nodes, n_iter / _USUAL_ITERATIONS) >= limit

    with effort_of(settings.certify or 0, shown=bool(settings.certify)) as effort:
        best, bound = search(unions, relax, spent, first)
    if best is None:
        involved = [position for error in conflicts for position in error.positions]
        with_means = all(error.with_means for error in conflicts)
        refuted = all(error.proved for error in conflicts)
        raise ConflictError(involved, with_means=with_means, proved=refuted)
    return replace(best.result, bound=bound if bounds_hold else np.nan)
