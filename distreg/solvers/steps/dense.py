"""Proximal Newton steps on p x p matrices (Lee, Sun and Saunders 2014).

A step d minimises ``g'd + d'Hd / 2`` plus the exact penalties at ``b + d``, so the number of
iterations is that of a free fit, whatever v is. Conditions for valid means are linear, and join
the model as they are broken. A costly H is kept, with BFGS updates, while it converges fast.
"""

from dataclasses import replace

import numpy as np

from distreg.arrays import Floats
from distreg.errors import DistregError
from distreg.likelihood.boundary import MARGINS, crossed_rows, longest_step
from distreg.likelihood.loss import Loss, Totals
from distreg.linalg.descent import Precision, Step, descend
from distreg.linalg.square_root import SquareRoot
from distreg.linalg.status import Status
from distreg.solvers import plan
from distreg.solvers.feasibility import starting_point, valid_point
from distreg.solvers.problem import (
    ConflictError,
    Iterate,
    Problem,
    Settings,
    Solution,
    Start,
)
from distreg.solvers.steps.dense_qp import Subproblem

_MAX_ITERATIONS = 200
# Each diverging step moves a linear predictor by one, and exp(-700) is near the least float.
_FARTHEST_BOUND = 600
# An old Hessian is kept while each step's decrement is below this share of the one before.
_KEEP_HESSIAN = 0.02
_PILOT_SHARE = 10


def solve(problem: Problem, settings: Settings, start: Start | None = None) -> Solution:
    """Minimise the objective, holding p x p matrices."""
    loss = problem.loss
    subproblem = Subproblem(problem.penalties, loss.n_params, loss.usual_scales)
    start = start or _pilot_start(problem)
    if start and start.active is not None:
        subproblem.start_on(start.active)
    warm = start and _warm_iterate(problem, start)
    first, root = warm or _cold_iterate(problem, subproblem)
    steps = _Steps(problem, subproblem, root, settings.tol, near=warm is not None)
    found = descend(steps.propose, first, settings.limit(_MAX_ITERATIONS))
    return Solution(
        found.end.params,
        subproblem.multipliers(),
        found.history,
        len(found.history) - 1,
        found.status if subproblem.settled else Status.UNMET,
        found.decrement if subproblem.settled else np.inf,
        min(found.history),
        subproblem.boundary(),
        subproblem.rounding(found.end.params),
        root=steps.root,
        scales=steps.root.scales,
        evaluated=found.end,
        active=subproblem.active,
    )


class _Steps:
    """Proposes the steps of one solve. `near` says that `root` is nearly the first Hessian."""

    def __init__(
        self, problem: Problem, subproblem: Subproblem, root: SquareRoot, tol: float, *, near: bool
    ) -> None:
        self.problem, self.subproblem, self.root, self.tol = problem, subproblem, root, tol
        self._costly = plan.keeps_hessian(problem.loss)
        self._before: Iterate | None = None
        self._keep, self._fresh = near and self._costly, False
        self._decrement, self._rate = np.inf, 0.0

    def _follow(self, current: Iterate, length: float) -> None:
        """Bring the Hessian to a new iterate."""
        before, self._before = self._before, current
        if self.problem.loss.likelihood.quadratic:
            self._fresh = True
        elif not (self._keep and length == 1 and self.root.full_rank):
            self.root, self._fresh = self.problem.loss.root(current.params), True
        elif before is not None:
            moved, change = current.params - before.params, current.gradient - before.gradient
            self.root, self._fresh = self.root.updated(moved, change), False

    def propose(self, current: Iterate, length: float) -> Step[Iterate]:
        moved = self._before is not None
        self._follow(current, length)
        problem, loss, root, params = self.problem, self.problem.loss, self.root, current.params
        gradient, subproblem = current.gradient, self.subproblem
        enough, noise = loss.precision(current.objective, gradient, params, root.scales, self.tol)
        target = model_minimum(loss, subproblem, root, gradient, params, enough)
        precision, step = Precision(enough, noise + subproblem.inexactness(params)), target - params
        fall, inexact = subproblem.penalty_fall(params, target)
        decrement = float(np.sum((root.rows @ step) ** 2)) + inexact
        ratio, self._decrement = decrement / (self._decrement or np.inf), decrement
        self._keep, self._rate = self._costly and ratio < _KEEP_HESSIAN, max(self._rate, ratio)

        # Steps that stay long while the gain vanishes are heading for infinity, or for a bound.
        diverging = decrement <= max(enough, noise) and ratio > 0.1
        if diverging and (bound := _distant_bound(problem, target, step)):
            return Step(lambda _: bound, 0.0, np.inf, precision)

        def at(length: float) -> Iterate:
            point = target if length == 1 else params + length * step
            if length < 1 and not problem.convex:
                # A segment may leave a set that is not convex, so the model is damped instead.
                damped = SquareRoot(root.rows / length, root.scales / length)
                point = model_minimum(loss, subproblem, damped, gradient, params, enough)
            hard = (each for each in problem.penalties if each.hard and length > 1)
            met = all(each.region.contains(point[each.columns], 0.0) for each in hard)
            if met and (subproblem.settled or problem.convex):
                return problem.at(point)
            return Iterate(point, np.inf, gradient, np.inf)

        if self._keep and length == 1 and moved and decrement <= enough * loss.n_params / 2:
            # The last step landed on its face, and one more pass would gain nothing that matters.
            return Step(lambda _: current, 0.0, decrement / loss.n_params, precision)
        # A kept Hessian shrinks the decrement at a steady rate, which tells what this step leaves.
        leaves = min(3 * self._rate or 1.0, _KEEP_HESSIAN) / loss.n_params
        return Step(
            at,
            fall - float(gradient @ step),
            decrement,
            precision,
            longest_step_in(problem, params, step),
            contraction=leaves if self._keep else 1.0,
            exact=self._fresh and not subproblem.damped,
            doubling_above=1e3 * loss.response_size,
        )


def model_minimum(
    loss: Loss,
    subproblem: Subproblem,
    root: SquareRoot,
    gradient: Floats,
    params: Floats,
    enough: float,
    margins: tuple[float, float] = (0.0, np.nan),
) -> Floats:
    """Minimise the quadratic model, adding conditions for valid means as they are broken."""
    target = subproblem.minimize(root, gradient, params, enough / 100)
    for _ in range(100 if loss.likelihood.bounded else 0):
        rows, limits = crossed_rows(loss, target, margins)
        if len(limits) == 0:
            break
        subproblem.add_mean_rows(rows, limits)
        target = subproblem.minimize(root, gradient, params, enough / 100)
    return target


def longest_step_in(problem: Problem, params: Floats, step: Floats) -> float:
    """Give the multiple of a step that stays well clear of an infinite objective."""
    own = (p.region.longest_step(params[p.columns], step[p.columns]) for p in problem.penalties)
    return min([longest_step(problem.loss, params, step), *own])


def _distant_bound(problem: Problem, params: Floats, step: Floats) -> Iterate | None:
    """Follow a step that no longer changes the objective to a linear bound, if one stops it."""
    length = np.inf
    for each in problem.only(problem.hard).penalties:
        if (polyhedron := each.region.polyhedron) is None:
            return None
        values, rates = (polyhedron.rows @ vector[each.columns] for vector in (params, step))
        room = np.where(rates > 0, polyhedron.upper, polyhedron.lower) - values
        moving = np.abs(rates) > 1e-6 * (abs(polyhedron.rows) @ np.abs(step[each.columns]))
        length = min(length, np.min(room[moving] / rates[moving], initial=np.inf))
    if not 1e-6 < length < _FARTHEST_BOUND:
        return None
    there, here = problem.at(params + length * step), problem.objective(params)
    return there if there.objective <= here * (1 + 1e-14) else None


def _pilot_start(problem: Problem) -> Start | None:
    """Fit a tenth of the rows of a tall problem, for a start and a first Hessian."""
    if not plan.takes_pilot(problem):
        return None
    # One row at random from each run of ten, so that sorted rows are covered evenly.
    rows = np.arange(0, problem.loss.totals.n_rows - _PILOT_SHARE + 1, _PILOT_SHARE)
    rows += np.random.default_rng(0).integers(_PILOT_SHARE, size=len(rows))
    sample = problem.loss.rows.in_memory("A pilot fit").counted.take(rows)
    loss = replace(problem.loss, rows=sample, totals=Totals.of(sample))
    pilot = solve(replace(problem, loss=loss), Settings(tol=1.0, maxiter=8))
    # A rare level may be missing from the pilot's rows, or have only zeros there.
    usable = pilot.converged and pilot.root is not None and pilot.root.full_rank
    return Start(pilot.params, pilot.root) if usable else None


def _warm_iterate(problem: Problem, start: Start) -> tuple[Iterate, SquareRoot] | None:
    """Move a given start onto the hard constraints; None if its loss is then not finite."""
    loss, params, first = problem.loss, start.params, problem.at(start.params, start.evaluated)
    if not np.isfinite(first.loss):
        return None
    root, hard = start.root or loss.root(params), problem.only(problem.hard).penalties
    if start.active is None and any(each.excess(params).any() for each in hard):
        # Without the gradient, the model's minimum is a projection.
        sets, enough = Subproblem(hard, loss.n_params), loss.negligible(first.loss, 1e-7)
        moved = model_minimum(loss, sets, root, 0 * params, params, enough)
        if not sets.settled:
            return None
        first = problem.at(moved)
    return (first, root) if np.isfinite(first.objective) else None


def _cold_iterate(problem: Problem, subproblem: Subproblem) -> tuple[Iterate, SquareRoot]:
    """Find coefficients that meet the hard sets and have a finite loss, by one step of IRLS."""
    loss, origin, model = problem.loss, problem.constant, problem.loss.for_start()
    root, gradient = model.root(origin), model.evaluate(origin)[1]
    enough = loss.negligible(float(np.sum((gradient / root.scales) ** 2)), 1e-7)
    for margins in MARGINS:
        if loss.likelihood.bounded:
            # Rows with a margin must not stay in the problem.
            subproblem = Subproblem(problem.penalties, loss.n_params, loss.usual_scales)
        try:
            params = model_minimum(loss, subproblem, root, gradient, origin, enough, margins)
        except ConflictError as error:
            if not error.with_means or margins == MARGINS[-1]:
                raise
            continue
        if not subproblem.settled:
            params = valid_point(problem, starting_point(problem, params), MARGINS)
        break
    first = problem.at(params)
    if not np.isfinite(first.objective):
        first = problem.at(valid_point(problem, starting_point(problem, origin), MARGINS))
    if not np.isfinite(first.objective):
        raise DistregError(
            "The loss overflows wherever the fit can start. Check the units of the offset and of "
            "any bounds, or pass start_params."
        )
    return first, root
