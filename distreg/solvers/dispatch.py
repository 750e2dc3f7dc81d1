"""The way in and out: carry out the plan for a problem, and check the answer."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.box import BoxSet
from distreg.constraints.sparse import SparseSet
from distreg.likelihood.factor import FactorDesign
from distreg.linalg.status import Status
from distreg.penalties.base import Penalty
from distreg.penalties.distance import Distance
from distreg.solvers import bregman, feasibility, mm, plan, verdict
from distreg.solvers.centring import Centring
from distreg.solvers.combinatorial import branch_and_bound, rank_search
from distreg.solvers.combinatorial.subsets import search
from distreg.solvers.plan import Plan, Route
from distreg.solvers.problem import ConflictError, Problem, Settings, Solution, Start
from distreg.solvers.start import interior
from distreg.solvers.steps import blocks, dense, factor, low_rank, matrix_free, working_set


def solve(
    problem: Problem,
    settings: Settings,
    start: Start | None = None,
    *,
    explore: bool = True,
    design: FactorDesign | None = None,
) -> Solution:
    """Minimise the objective, or raise a ConflictError.

    Without `explore`, a rank is followed only from the start given. `design` is the problem's
    ordered factor, if the caller has found it.
    """
    if any(map(_is_searched, problem.penalties)):
        problem = replace(problem, penalties=tuple(map(_simplified, problem.penalties)))
    if problem.loss.n_params == 0:
        return Solution(problem.constant, [], [problem.objective(problem.constant)], 0)
    chosen = plan.make(problem, settings, design)
    if design is None and (absorbing := plan.absorbing(problem, settings, chosen)):
        found = solve(
            absorbing.problem, settings, start and absorbing.enter(start), explore=explore
        )
        found = verdict.check(problem, absorbing.leave(found), settings.tol)
        if found.status in (Status.CONVERGED, Status.ITERATION_LIMIT, Status.SEARCH_LIMIT):
            return found
        start = start if found.status is Status.INVALID else Start(found.params)
    if chosen.subsets:
        inner = partial(solve, explore=False)
        found = search.solve(problem, chosen.subsets, inner, settings, start)
    elif chosen.unions:
        convex = partial(solve, design=chosen.factor)
        found = branch_and_bound.solve(problem, chosen, convex, settings, start)
    elif chosen.ranks:
        follow = partial(_attempt, Route.LOW_RANK, chosen)
        solvers = rank_search.Solvers(follow, partial(_descend, chosen), solve)
        found = rank_search.solve(problem, chosen.ranks, solvers, settings, start, explore=explore)
        found = replace(found, bound=np.nan)
    else:
        return _as_one_shape(problem, settings, start) or _descend(chosen, problem, settings, start)
    return verdict.check(problem, found, settings.tol)


def _as_one_shape(problem: Problem, settings: Settings, start: Start | None) -> Solution | None:
    """Solve with two shapes joined, where that is planned and passes the check."""
    if (planned := plan.joined(problem, settings)) is None:
        return None
    joining, chosen = planned
    # A conflict is found again without the joining, where it names the user's own constraints.
    with suppress(ConflictError):
        found = _descend(chosen, joining.problem, settings, start)
        if found.converged:
            return joining.leave(found)
    return None


def _descend(chosen: Plan, problem: Problem, settings: Settings, start: Start | None) -> Solution:
    """Try the routes in turn, until an answer passes the check."""
    failed: list[Solution] = []
    for route in chosen.routes:
        found = _attempt(route, chosen, problem, settings, start)
        spare = settings.maxiter and settings.maxiter - found.n_iter
        hopeful = found.status not in (Status.CONVERGED, Status.INVALID) and route is not Route.MM
        # Started afresh at its own stall, the dense route would see too little to go on.
        stuck = route is Route.DENSE and found.status is Status.STALLED
        if hopeful and spare != 0 and not (stuck and plan.centres(route, problem, None)):
            # Once more from there, with a fresh Hessian and weights, and on centred columns.
            rest, again = replace(settings, maxiter=spare), Start(found.params)
            found = _attempt(route, chosen, problem, rest, again, centred=True).after(found)
        if found.converged and Route.DENSE in chosen.routes[: len(failed)]:
            found = _cross_checked(chosen, problem, settings, found)
        if found.converged:
            return found
        failed.append(found)
        if found.status is Status.ITERATION_LIMIT and settings.maxiter is not None:
            break
    return min(failed, key=lambda each: (each.status is Status.UNMET, each.history[-1]))


def _cross_checked(chosen: Plan, problem: Problem, settings: Settings, found: Solution) -> Solution:
    """Look for a better point by a few steps on the whole Hessian.

    What stalls the dense route is a valley along collinear columns. Conjugate gradients cannot see
    down it, nor can the residual, which goes by the Hessian's diagonal.
    """
    with suppress(ConflictError):
        other = _attempt(
            Route.DENSE, chosen, problem, replace(settings, maxiter=3), Start(found.params)
        )
        if verdict.meets(problem.only(problem.hard).penalties, other.params, 0.0):
            lowest = min(found.lowest, other.history[-1])
            return verdict.check(problem, replace(found, lowest=lowest), settings.tol)
    return found


def _attempt(
    route: Route,
    chosen: Plan,
    problem: Problem,
    settings: Settings,
    start: Start | None,
    *,
    centred: bool = False,
) -> Solution:
    """Follow one route, on centred columns if it needs them, and check its answer."""
    if not problem.euclidean:
        start = bregman.inner_start(problem, start)
    own, design = problem, chosen.factor
    centring = Centring.of(problem) if centred or plan.centres(route, problem, design) else None
    if centring and route is Route.GROUPED and chosen.grouped:
        # A group's column that was centred would reach into the rows of every other group.
        in_groups = chosen.grouped.groups.labels[: len(centring.means)] >= 0
        centring = None if centring.means[in_groups].any() else centring
    if centring:
        own, start = centring.problem, start and centring.enter(start)
        design = design and plan.find_factor(own, design.columns)
    if route is Route.FACTOR:
        assert design is not None
        found = factor.solve(own, design, settings, start)
    elif route is Route.GROUPED:
        assert chosen.grouped is not None
        found = blocks.solve(own, chosen.grouped, settings, start)
    elif route is Route.LOW_RANK:
        found = low_rank.solve(own, chosen.ranks, settings, start)
    elif route is Route.WORKING_SET:
        found = working_set.solve(own, settings, start, plan.MOST_FREE)
    elif route is Route.DENSE:
        found = dense.solve(own, settings, start)
    else:
        module = mm if route is Route.MM else matrix_free
        found = module.solve(own, settings, interior(own, start))
    near, found = found.params, verdict.measured(own, found, settings.tol)
    found = verdict.check(problem, centring.leave(found) if centring else found, settings.tol)
    if not found.converged and route is not Route.LOW_RANK:
        # The cause may be that there is no feasible point.
        feasibility.valid_point(own, near)
    return found


def _is_searched(penalty: Penalty) -> bool:
    return bool(penalty.region.sparsity or penalty.region.low_rank)


def _simplified(penalty: Penalty) -> Penalty:
    """Give a sparsity or rank constraint that allows everything, or only zero, as just that."""
    if not (_is_searched(penalty) and penalty.region.convex):
        return penalty
    size = len(penalty.columns)
    if penalty.region.project(np.ones(size)).any():
        return Distance(
            penalty.columns, BoxSet(np.full(size, -np.inf), np.full(size, np.inf)), penalty.v
        )
    return Distance(penalty.columns, SparseSet(0, np.zeros(size, dtype=np.intp)), penalty.v)


def project(penalties: tuple[Penalty, ...], params: Floats) -> Floats:
    """Give a nearest point that meets every constraint, or raise a ConflictError."""
    for group in feasibility.overlapping_groups(penalties, len(params)):
        members = [penalties[at] for at in group]
        if len(group) > 1 and any(_is_searched(each) or each.region.pieces for each in members):
            problem = feasibility.projection_problem(penalties, params)
            return solve(problem, Settings(tol=1e-10), Start(params)).params
    return feasibility.nearest_point(penalties, params)
