"""The check that every answer passes on its way out, whatever route found it.

An answer has converged if its objective is finite, which needs valid means; it meets the hard
sets; no feasible iterate was better; and its optimality residual is within `tol`. The residual is
the proximal gradient step, which vanishes just where the Karush-Kuhn-Tucker conditions hold:

    b - prox(b - inv(W) (g + the multipliers of the other penalties)),

for each convex penalty in turn, with gradient g, and W the diagonal of the Hessian (Facchinei and
Pang 2003, section 1.5). In the metric W it is a distance in standard errors. It understates that
distance along collinear columns, so the route's own Newton decrement counts too.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from distreg.arrays import EPS, Floats
from distreg.constraints.sets import Set
from distreg.likelihood.boundary import BARRIER_GAP
from distreg.likelihood.loss import Loss
from distreg.linalg.status import Status
from distreg.penalties.base import Penalty
from distreg.solvers.problem import Iterate, Problem, Solution

# Objectives this close, for their size, are equal: sets are met only to about 1e-12.
_SAME_OBJECTIVE = 1e-9


def meets(penalties: Iterable[Penalty], params: Floats, error: Floats | float) -> bool:
    """Tell whether coefficients lie in every set, given an absolute error in each."""
    errors = np.broadcast_to(error, len(params))
    return all(p.region.plain.contains(params[p.columns], errors[p.columns]) for p in penalties)


def _by_one_weight(region: Set, here: Floats, others: Floats, metric: Floats) -> Iterator[Floats]:
    """Give residuals from the normals that plain projections find, reaching ever farther."""
    sizes = others**2 / metric
    normal = -others * (sizes > 1e-16 * sizes.max())
    for reach in (1.0, 1e6, 1e12):
        weight = np.linalg.norm(normal) / np.linalg.norm(here) / reach
        near = region.project(here + normal / weight)
        foot = region.project(near + normal / weight)
        # The normal belongs to the foot, so the way there counts too.
        yield others + normal + weight * (near - foot) + metric * (here - foot)


@np.errstate(over="ignore")
def _squared_steps(
    problem: Problem, solution: Solution, gradient: Floats, metric: Floats
) -> Floats:
    """Give each coefficient's squared share of the step, beyond what rounding explains."""
    params, residual = solution.params, gradient + solution.boundary
    rounding = 1e3 * EPS * np.abs(gradient) + solution.rounding
    pairs = list(zip(problem.penalties, solution.multipliers, strict=True))
    for penalty, multiplier in pairs:
        residual[penalty.columns] += multiplier
        rounding[penalty.columns] += 16 * EPS * np.abs(multiplier).max(initial=0.0)
    for penalty, multiplier in pairs:
        own, region, here = penalty.columns, penalty.region, params[penalty.columns]
        others = residual[own] - multiplier
        if penalty.takes_weights or (penalty.v == np.inf and not penalty.hard):
            usable = metric[own] if penalty.takes_weights else np.full(len(own), metric[own].min())
            weights, point = 1 / (1 / usable + 1 / penalty.v), here - others / usable
            residual[own] = others + weights * (point - penalty.prox(point, weights))
        elif not region.euclidean:
            metric[own] += penalty.v * np.sum(region.metric_root(here) ** 2, axis=0)
        elif not penalty.hard:
            metric[own] += penalty.v * (multiplier != 0)
        elif region.separable:
            residual[own] *= (here != 0) | (multiplier == 0)
        elif region.convex and others.any() and here.any():
            found = [residual[own], *_by_one_weight(region, here, others, metric[own])]
            residual[own] = min(found, key=lambda each: each @ (each / metric[own]))
    return np.maximum(np.abs(residual) - rounding, 0.0) ** 2 / metric


def measured(problem: Problem, solution: Solution, tol: float) -> Solution:
    """Give the solution with its `residual`, as a multiple of what `tol` and rounding allow."""
    problem, params = replace(problem, loss=solution.barrier or problem.loss), solution.params
    here = problem.at(params, solution.evaluated)
    if not np.isfinite(here.objective):
        return replace(solution, residual=np.inf, barrier=None)
    scales = problem.loss.scales(params) if solution.scales is None else solution.scales
    # The reciprocal of a curvature that has all but underflowed would be infinite.
    squares = _squared_steps(problem, solution, here.gradient, np.maximum(scales**2, 1e-300))
    enough = problem.loss.precision(here.objective, here.gradient, params, scales, tol).enough
    # A barrier's curvature grows as its gap shrinks, so the sets' gaps upset its gradient.
    gap = BARRIER_GAP / 10 * (here.objective + min(problem.loss.data_size**2, 1.0))
    step = squares.sum() * (enough / (enough + gap) if solution.barrier else 1.0)
    worst = max(step, solution.decrement) / max(len(params), 1)
    evaluated = None if solution.barrier else here
    ratio = worst / enough if enough else np.inf if worst else 0.0
    return replace(solution, residual=ratio, barrier=None, scales=scales, evaluated=evaluated)


def _has_drifted(loss: Loss, here: Iterate) -> bool:
    """Tell whether coefficients have grown until rounding in the linear predictor hides the fit."""
    if np.abs(here.params).max(initial=0.0) < 1e6:
        return False
    terms = loss.scales(here.params, "prior") @ np.abs(here.params) * np.sqrt(loss.usual_row[0])
    return bool(EPS * terms > 1e-5 * (np.sqrt(here.objective) + (loss.data_size or 1.0)))


def check(problem: Problem, solution: Solution, tol: float) -> Solution:
    """Give the solution with its true objective, and with the verdict as its status."""
    if solution.residual is None:
        solution = measured(problem, solution, tol)
    params, status, bounded = solution.params, solution.status, problem.loss.likelihood.bounded
    here = problem.at(params, solution.evaluated)
    if not np.isfinite(here.objective):
        status = Status.INVALID
    else:
        scales = problem.loss.scales(params) if solution.scales is None else solution.scales
        enough, noise = problem.loss.precision(here.objective, here.gradient, params, scales, tol)
        slack = _SAME_OBJECTIVE * here.objective + enough + 8 * noise
        slack += BARRIER_GAP * min(problem.loss.data_size**2, 1.0) * bounded
        # A set's rounding goes by its largest coefficient, but must not show in the fit.
        size = np.sqrt(here.objective) + np.linalg.norm(scales * params)
        unseen = (size + 100 * min(size, problem.loss.data_size or size)) / scales
        error = 1e-12 * np.minimum(np.abs(params).max(initial=0.0) + size / scales.max(), unseen)
        assert solution.residual is not None
        if not meets(problem.only(problem.hard).penalties, params, error):
            status = status if status is Status.ITERATION_LIMIT else Status.UNMET
        elif _has_drifted(problem.loss, here):
            status = Status.INEXACT
        elif solution.residual <= 1 and here.objective <= solution.lowest + slack:
            status = status if status is Status.SEARCH_LIMIT else Status.CONVERGED
        elif status is Status.CONVERGED:
            status = Status.INEXACT
        solution = replace(solution, scales=scales)
    history = [*solution.history[:-1], here.objective]
    if len(history) > 1 and np.isclose(history[-1], solution.history[-1], rtol=1e-12, atol=0):
        history = solution.history
    return replace(solution, status=status, history=history, evaluated=here)
