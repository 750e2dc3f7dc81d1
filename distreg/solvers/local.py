"""Choose among the solvers for any set but a sparse or low-rank one."""

from dataclasses import replace
from functools import partial

import numpy as np

from distreg.constraints.chain import ChainSet
from distreg.constraints.isotonic import JumpsSet
from distreg.constraints.union import UnionSet
from distreg.solvers import branching, jumps, long_newton, matrix_free, mm, newton
from distreg.solvers.long_factor import FactorDesign, find_long_factor
from distreg.solvers.problem import Problem, Settings, Solution, Start

# Above this many coordinates, a derivative by differences costs more than MM's slow steps.
_DIFFERENCING_LIMIT = 1000
# From this many levels, eliminating a factor beats the dense solver.
_LONG = 30
# A search over unions may make this many convex fits, and fewer where they visit too many rows.
_MOST_FITS = 2500
_MOST_ROWS_VISITED = 5e6
# A search that only checks the jumps already found gets this share of the above.
_CHECKING_SHARE = 0.1


def solve_locally(problem: Problem, settings: Settings, start: Start | None = None) -> Solution:
    """Descend to a stationary point: the optimum if every set is convex, or a small union."""
    return solve_with(*_long_factor(problem), problem, settings, start)


def solve_with(
    position: int,
    factor: FactorDesign | None,
    problem: Problem,
    settings: Settings,
    start: Start | None,
) -> Solution:
    """Do as `solve_locally`, eliminating the `factor` of the penalty at `position` if given."""
    descend = partial(_descend, settings, position, factor)
    unions = [each for each in problem.penalties if isinstance(each.region, UnionSet)]
    if not unions:
        return descend(problem, start)
    limit, known = min(_MOST_FITS, _MOST_ROWS_VISITED / problem.loss.totals.n_rows), None
    if factor is not None and factor.free and unions == [problem.penalties[position]]:
        if isinstance(unions[0].region, JumpsSet):
            known = jumps.solve(problem, position, factor, descend, start)
            if jumps.is_exact(factor):
                return replace(known, notes=(branching.GLOBAL,))
            limit, start = _CHECKING_SHARE * limit, Start(known.params)
    elif factor is None and problem.loss.n_params > _LONG:
        limit *= (_LONG / problem.loss.n_params) ** 2
    return branching.solve(problem, descend, start, max(int(limit), 0 if known else 60), known)


def _long_factor(problem: Problem) -> tuple[int, FactorDesign | None]:
    """Find an ordered factor that is worth eliminating, and the position of its penalty."""
    sizes = [
        len(each.columns) * isinstance(each.region, ChainSet | UnionSet)
        for each in problem.penalties
    ]
    if not any(sizes) or not problem.euclidean:
        return 0, None
    position = int(np.argmax(sizes))
    n_others = problem.loss.n_params - sizes[position]
    penalty = problem.penalties[position]
    long = sizes[position] >= max(_LONG, 2 * n_others) or not problem.dense
    if long or (penalty.hard and (n_others <= 1 or isinstance(penalty.region, JumpsSet))):
        return position, find_long_factor(problem, position)
    return 0, None


def _descend(
    settings: Settings,
    position: int,
    factor: FactorDesign | None,
    problem: Problem,
    start: Start | None,
) -> Solution:
    eliminable = factor is not None and problem.convex
    # The dense solver lands exactly on a boundary of the means, so it is preferred there.
    if factor and eliminable and not (long_newton.needs_barrier(factor) and factor.n_levels <= 300):
        solution = long_newton.solve(problem, position, factor, settings, start)
        if solution is not None:
            return solution
    if any(
        not each.region.exact_jacobian and len(each.columns) > _DIFFERENCING_LIMIT
        for each in problem.penalties
    ):
        return mm.solve(problem, replace(settings, method="mm-qn"), start)
    return (newton if problem.dense else matrix_free).solve(problem, settings, start)
