"""Minimise over sets that are unions of polyhedra, by branch and bound on convex fits."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from distreg.constraints.sets import Set
from distreg.constraints.union import Relaxed, UnionSet, search
from distreg.solvers.problem import ConflictError, Problem, Solution, Start

# Solves a problem that has no union.
Descend = Callable[[Problem, Start | None], Solution]

GLOBAL = "Every placement of the jumps or the peak was ruled out, so the optimum is global."
_LOCAL = "The search for the jumps or the peak ended early, and a better placement may exist."
_USUAL_ITERATIONS = 5


def restricted(problem: Problem, positions: Sequence[int], regions: Sequence[Set]) -> Problem:
    """Give the problem with other sets in some of its penalties."""
    penalties = list(problem.penalties)
    for position, region in zip(positions, regions, strict=True):
        penalties[position] = replace(penalties[position], region=region)
    return replace(problem, penalties=tuple(penalties))


def solve(
    problem: Problem, descend: Descend, start: Start | None, limit: int, known: Solution | None
) -> Solution:
    """Search with about `limit` convex fits at most, to improve on a `known` solution if any."""
    unions = {
        position: each.region
        for position, each in enumerate(problem.penalties)
        if isinstance(each.region, UnionSet)
    }
    positions, conflicts, convex, n_iter = list(unions), [], True, 0

    def relax(covers: Sequence[Set]) -> Relaxed[Solution] | None:
        nonlocal start, convex, n_iter
        relaxed = restricted(problem, positions, covers)
        try:
            solution = descend(relaxed, start)
        except ConflictError as error:
            conflicts.append(error)
            return None
        start, n_iter = Start(solution.params, solution.root), n_iter + solution.n_iter
        convex = convex and relaxed.convex and solution.trouble is None
        penalties = [relaxed.penalties[position] for position in positions]
        points = [
            solution.params[each.columns] - each.excess(solution.params) for each in penalties
        ]
        return Relaxed(solution.history[-1], points, solution)

    def spent(n_nodes: int) -> bool:
        return max(n_nodes, n_iter / _USUAL_ITERATIONS) >= limit

    first = None if known is None else Relaxed(known.history[-1], [], known)
    best, exhaustive = search(list(unions.values()), relax, spent, first)
    if best is None:
        involved = [position for error in conflicts for position in error.positions]
        raise ConflictError(involved, with_means=all(error.with_means for error in conflicts))
    return replace(best.result, notes=(GLOBAL if exhaustive and convex else _LOCAL,))
