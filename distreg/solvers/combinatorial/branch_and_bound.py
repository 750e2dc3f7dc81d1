"""Minimise over sets that are unions of polyhedra, by branch and bound on convex fits.

The fit on a convex cover of some pieces bounds the objective on each of them from below (Land and
Doig 1960). `constraints.union` holds the tree search, which the projections use too.
"""

from collections.abc import Sequence
from dataclasses import replace

from distreg.constraints.sets import Set
from distreg.constraints.union import Relaxed, search
from distreg.solvers import plan
from distreg.solvers.combinatorial import segmentation
from distreg.solvers.problem import ConflictError, Problem, Settings, Solution, Solver, Start
from distreg.solvers.status import Optimum

_USUAL_ITERATIONS = 5


def solve(
    problem: Problem, chosen: plan.Plan, convex: Solver, settings: Settings, start: Start | None
) -> Solution:
    """Search the unions of a plan; `convex` solves a problem that has none."""
    positions, factor, first = chosen.unions, chosen.factor, None
    unions = [each.region.pieces for each in problem.penalties if each.region.pieces]
    alone = factor and factor.free and positions == (problem.position(factor.columns),)
    if factor and alone and (known := segmentation.solve(problem, factor, convex, settings, start)):
        if segmentation.is_exact(factor):
            return replace(known, optimum=Optimum.GLOBAL)
        first, start = Relaxed(known.history[-1], [], known), Start(known.params)
    limit = plan.most_fits(problem, factor, checking=first is not None)
    conflicts, bounds_hold, n_iter = [], True, 0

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
        bounds_hold = bounds_hold and relaxed.convex and found.converged
        penalties = relaxed.only(positions).penalties
        points = [each.region.project(found.params[each.columns]) for each in penalties]
        return Relaxed(found.history[-1], points, found)

    def spent(n_nodes: int) -> bool:
        return max(n_nodes, n_iter / _USUAL_ITERATIONS) >= limit

    best, exhaustive = search(unions, relax, spent, first)
    if best is None:
        involved = [position for error in conflicts for position in error.positions]
        with_means = all(error.with_means for error in conflicts)
        raise ConflictError(involved, with_means=with_means, proved=bounds_hold)
    optimum = Optimum.GLOBAL if exhaustive and bounds_hold else Optimum.SEARCH_ENDED
    return replace(best.result, optimum=optimum)
