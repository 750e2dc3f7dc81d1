"""The default solver: Newton's method on the loss, with the penalties kept exact in each step.

The number of iterations is that of a free fit, whatever v is, and the last step lands on the
active face, so zeros, ties and bounds are exact.
"""

from dataclasses import dataclass, replace

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.bregman import BregmanSet
from distreg.errors import DistregError
from distreg.likelihood.boundary import crossed_rows, longest_step
from distreg.likelihood.loss import Loss
from distreg.likelihood.start import starting_loss
from distreg.linalg.square_root import SquareRoot
from distreg.solvers.nearest import nearest_point
from distreg.solvers.pilot import pilot_problem
from distreg.solvers.problem import (
    STALLED,
    ConflictError,
    Problem,
    Settings,
    Solution,
    Start,
    out_of_iterations,
    rounding_error,
)
from distreg.solvers.subproblem import Subproblem

_MAX_ITERATIONS = 200
_ARMIJO = 1e-4
# Each such step moves a linear predictor by one, and exp(-700) is near the least float.
_FARTHEST_BOUND = 600
_COSTLY_COLUMNS, _COSTLY_CELLS = 12, 500_000
# An old Hessian is kept while each step's decrement is below this share of the one before.
_KEEP_HESSIAN = 0.02
# Shares of their distance from the boundary that rows keep at the start, tried in turn.
_MARGINS = ((0.1, 0.1), (0.0, 0.1), (0.0, 1e-3), (0.0, 1e-6), (0.0, 1e-9))

_UNSETTLED = "The constraints could not be met to full precision. Loosen any that barely meet."


@dataclass(frozen=True, eq=False)
class _Iterate:
    params: Floats
    loss: float
    gradient: Floats
    objective: float

    @classmethod
    def at(cls, problem: Problem, params: Floats) -> "_Iterate":
        loss, gradient = problem.loss.evaluate(params)
        return cls(params, loss, gradient, loss + problem.penalty_value(params))


class _Hessian:
    """The Hessian in use. Where forming one costs many passes, it is kept while it works well.

    `fresh` says that it is exact at the current coefficients.
    """

    def __init__(self, loss: Loss, root: SquareRoot, params: Floats, *, near: bool) -> None:
        self.loss, self.root = loss, root
        self._constant = self.fresh = loss.likelihood.unit.constant_curvature
        cells = loss.totals.n_rows * loss.n_params
        self.costly = loss.n_params >= _COSTLY_COLUMNS and cells >= _COSTLY_CELLS
        self.costly &= not loss.likelihood.unit.bounded
        if not (near and self.costly):
            self.refresh(params)

    def refresh(self, params: Floats) -> None:
        if not self.fresh:
            self.root, self.fresh = self.loss.root(params), True

    def follow(self, before: _Iterate, after: _Iterate, *, working: bool) -> None:
        self.fresh = self._constant
        if not (self.costly and working and self.root.full_rank):
            self.refresh(after.params)
        elif not self._constant:
            change = after.gradient - before.gradient
            self.root = self.root.updated(after.params - before.params, change)


def solve(problem: Problem, settings: Settings, start: Start | None = None) -> Solution:
    """Minimise the objective, holding p x p matrices."""
    loss = problem.loss
    subproblem = Subproblem(problem.penalties, loss.n_params, bounded=loss.likelihood.unit.bounded)
    start = start or _pilot_start(problem)
    warm = start and _warm_iterate(problem, start)
    current, root = warm or _cold_iterate(problem, subproblem)
    hessian = _Hessian(loss, root, current.params, near=warm is not None)
    history, limit = [current.objective], settings.limit(_MAX_ITERATIONS)
    trouble: str | None = out_of_iterations(limit)
    last_decrement, unsaturated, rate = np.inf, False, 0.0

    while len(history) <= limit:
        root, enough = hessian.root, loss.negligible(current.loss, settings.tol)
        noise = rounding_error(current.objective, current.gradient, current.params, root.scales)
        target = model_minimum(loss, subproblem, root, current.gradient, current.params, enough)
        step = target - current.params
        fall, inexact = subproblem.penalty_fall(current.params, target)
        decrement = float(np.sum((root.rows @ step) ** 2)) + inexact
        gain = fall - float(current.gradient @ step)

        # A kept Hessian shrinks the decrement at a steady rate, which tells what this step leaves.
        rate = max(rate, decrement / last_decrement if last_decrement else 1.0)
        left = max(decrement, gain - 4 * noise) * min(3 * rate or 1.0, _KEEP_HESSIAN)
        if hessian.costly and left <= enough * loss.n_params:
            # The step ends within the tolerance, and the model gives its effect to rounding.
            image = root.rows @ step
            value = current.loss + float(current.gradient @ step + image @ image / 2)
            history.append(max(value, 0.0) + problem.penalty_value(target))
            unsaturated = loss.n_separated(current.params, margin=10) == 0
            current = _Iterate(
                target, max(value, 0.0), current.gradient + image @ root.rows, history[-1]
            )
            trouble = None
            break
        at_rounding = hessian.fresh and last_decrement * 0.9 <= decrement <= noise
        if (decrement <= enough or at_rounding) and gain <= enough + 4 * noise:
            # Steps that stay long while the gain vanishes are heading for infinity, or for a bound.
            if decrement > last_decrement / 10 and (bound := _distant_bound(problem, target, step)):
                current, last_decrement = bound, 0.0
                hessian.follow(current, current, working=False)
                history.append(current.objective)
                continue
            final = _Iterate.at(problem, target)
            current = final if np.isfinite(final.objective) else current
            history.append(current.objective)
            trouble = None
            break
        if problem.convex:
            following = _backtrack(problem, current, target, gain, noise)
        else:
            following = _damp(problem, subproblem, root, current, target, enough, noise)
        if following is None and hessian.fresh:
            trouble = None if max(gain, decrement) <= 1e-10 * current.objective else STALLED
            break
        if following is None:
            hessian.refresh(current.params)
            continue
        shrinking = decrement < _KEEP_HESSIAN * last_decrement
        hessian.follow(current, following, working=shrinking and following.params is target)
        current, last_decrement = following, decrement
        history.append(current.objective)

    return Solution(
        current.params,
        subproblem.forces(),
        history,
        len(history) - 1,
        trouble if subproblem.settled else _UNSETTLED,
        hessian.root,
        evaluated=(current.params, current.loss, current.gradient),
        unsaturated=unsaturated,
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
    for _ in range(100 if loss.likelihood.unit.bounded else 0):
        rows, limits = crossed_rows(loss, target, margins)
        if len(limits) == 0:
            break
        subproblem.add_mean_rows(rows, limits)
        target = subproblem.minimize(root, gradient, params, enough / 100)
    return target


def _pilot_start(problem: Problem) -> Start | None:
    pilot = pilot_problem(problem)
    if pilot is None or not problem.euclidean:
        return None
    solution = solve(pilot, Settings(tol=1.0, maxiter=8))
    # A rare level may be missing from the pilot's rows, or have only zeros there.
    if solution.trouble is not None or solution.root is None or not solution.root.full_rank:
        return None
    return Start(solution.params, solution.root)


def _warm_iterate(problem: Problem, start: Start) -> tuple[_Iterate, SquareRoot] | None:
    """Move a given start onto the hard constraints; None if its loss is then not finite."""
    loss, params = problem.loss, start.params
    known = start.evaluated is not None and start.evaluated[0] is params
    value, gradient = start.evaluated[1:] if start.evaluated and known else loss.evaluate(params)
    if not np.isfinite(value):
        return None
    root = start.root or loss.root(params)
    first = _Iterate(params, value, gradient, value + problem.penalty_value(params))
    hard = [each for each in problem.penalties if each.hard]
    if any(each.excess(params).any() for each in hard):
        # Without the gradient, the model's minimum is a projection.
        sets = Subproblem(hard, loss.n_params)
        moved = model_minimum(loss, sets, root, 0 * gradient, params, loss.negligible(value, 1e-7))
        if not sets.settled:
            return None
        first = _Iterate.at(problem, moved)
    return (first, root) if np.isfinite(first.objective) else None


def _cold_iterate(problem: Problem, subproblem: Subproblem) -> tuple[_Iterate, SquareRoot]:
    """Find coefficients that meet the hard constraints and have a finite loss."""
    loss = problem.loss
    model, origin = starting_loss(loss), problem.constant
    root, gradient = model.root(origin), model.evaluate(origin)[1]
    enough = loss.negligible(float(np.sum((gradient / root.scales) ** 2)), 1e-7)
    if loss.likelihood.unit.bounded:
        params = _interior_point(problem, root, gradient, enough)
    else:
        params = subproblem.minimize(root, gradient, origin, enough)
    if not subproblem.settled:
        nearest_point(problem.penalties, params)
    first = _Iterate.at(problem, params)
    if not np.isfinite(first.objective):
        hard_sets = [each for each in problem.penalties if each.hard]
        first = _Iterate.at(problem, nearest_point(hard_sets, origin))
    if not np.isfinite(first.objective):
        raise DistregError(
            "The loss overflows wherever the fit can start. Check the units of the offset and of "
            "any bounds, or pass start_params."
        )
    return first, root


def valid_means(problem: Problem) -> Floats:
    """Give coefficients whose means are well inside their range, ignoring the constraints."""
    free = replace(problem, penalties=())
    return _cold_iterate(free, Subproblem((), problem.loss.n_params))[0].params


def _interior_point(problem: Problem, root: SquareRoot, gradient: Floats, enough: float) -> Floats:
    for margins in _MARGINS:
        subproblem = Subproblem(problem.penalties, problem.loss.n_params, bounded=True)
        try:
            params = model_minimum(
                problem.loss, subproblem, root, gradient, problem.constant, enough, margins
            )
        except ConflictError as error:
            if not error.with_means or margins == _MARGINS[-1]:
                raise
        else:
            if subproblem.settled:
                return params
            nearest_point(problem.penalties, params)
    raise ConflictError(range(len(problem.penalties)), with_means=True)


def _distant_bound(problem: Problem, params: Floats, step: Floats) -> _Iterate | None:
    """Follow a step that no longer changes the objective to a linear bound, if one stops it."""
    length = np.inf
    for each in problem.penalties:
        if each.hard and (polyhedron := each.region.polyhedron) is not None:
            values, rates = (polyhedron.rows @ vector[each.columns] for vector in (params, step))
            room = np.where(rates > 0, polyhedron.upper, polyhedron.lower) - values
            moving = np.abs(rates) > 1e-6 * (abs(polyhedron.rows) @ np.abs(step[each.columns]))
            length = min(length, np.min(room[moving] / rates[moving], initial=np.inf))
    curved = any(each.hard and each.region.polyhedron is None for each in problem.penalties)
    if curved or not 1e-6 < length < _FARTHEST_BOUND:
        return None
    there, here = _Iterate.at(problem, params + length * step), problem.objective(params)
    return there if there.objective <= here * (1 + 1e-14) else None


def longest_step_in(problem: Problem, params: Floats, step: Floats) -> float:
    """Give the multiple of a step that stays well clear of an infinite objective."""
    length = longest_step(problem.loss, params, step)
    for each in problem.penalties:
        if isinstance(each.region, BregmanSet):
            length = min(length, each.region.longest_step(params[each.columns], step[each.columns]))
    return length


def _backtrack(
    problem: Problem, current: _Iterate, target: Floats, gain: float, noise: float
) -> _Iterate | None:
    step = target - current.params
    length = min(1.0, longest_step_in(problem, current.params, step))
    for _ in range(100):
        trial = _Iterate.at(problem, target if length == 1 else current.params + length * step)
        if trial.objective <= current.objective - _ARMIJO * length * gain + noise:
            return _extend(problem, current, trial, gain) if length == 1 else trial
        length /= 2 if trial.objective < 1e3 * current.objective else 8
        if length * gain <= noise:
            break
    return None


def _extend(problem: Problem, current: _Iterate, trial: _Iterate, gain: float) -> _Iterate:
    """Double a step down an exponential wall, where Newton moves eta by one at a time."""
    if gain < 0.9 * current.objective or current.objective - trial.objective < 0.6 * gain:
        return trial
    hard = [penalty for penalty in problem.penalties if penalty.hard]
    while trial.objective > 1e3 * problem.loss.totals.mean_size:
        params = 2 * trial.params - current.params
        rounding = 1e-13 * np.abs(params)
        if any(np.any(np.abs(each.excess(params)) > rounding[each.columns]) for each in hard):
            break
        further = _Iterate.at(problem, params)
        if not further.objective < trial.objective:
            break
        trial = further
    return trial


def _damp(
    problem: Problem,
    subproblem: Subproblem,
    root: SquareRoot,
    current: _Iterate,
    target: Floats,
    enough: float,
    noise: float,
) -> _Iterate | None:
    """Shorten the step by stiffening the model, as a segment may leave a set that is not convex."""
    for doublings in range(1, 20):
        trial = _Iterate.at(problem, target)
        if trial.objective <= current.objective + noise and subproblem.settled:
            return trial
        stiffer = SquareRoot(root.rows * 2**doublings, root.scales * 2**doublings)
        target = model_minimum(
            problem.loss, subproblem, stiffer, current.gradient, current.params, enough
        )
    return None
