"""Proximal Newton steps under bounds or an L1 norm that hold most of many coefficients still.

`linalg.active_set` minimises each quadratic model, so a step costs a few passes over the design and
the Hessian of the coefficients in use.
"""

from collections.abc import Sequence

import numpy as np

from distreg.arrays import Floats
from distreg.linalg.active_set import ActiveSet, BoundForm, CrowdedError
from distreg.linalg.descent import Step, descend
from distreg.linalg.square_root import cholesky_root, positive
from distreg.linalg.status import Status
from distreg.penalties.base import Penalty
from distreg.solvers.problem import Iterate, Problem, Settings, Solution, Start

_MAX_ITERATIONS = 200


def joint_form(penalties: Sequence[Penalty], size: int) -> BoundForm | None:
    """Give some hard sets as one, if they are bounds and at most one norm, centred inside."""
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    counted, centre, norms = np.zeros(size, dtype=bool), np.zeros(size), []
    for each in penalties:
        if not each.hard or (form := each.region.bound_form) is None:
            return None
        own = each.columns
        lower[own], upper[own] = (
            np.maximum(lower[own], form.lower),
            np.minimum(upper[own], form.upper),
        )
        if form.counted.any():
            counted[own], centre[own] = form.counted, form.centre
            norms.append((form.radius, form.on_surface))
    inside = (lower <= upper) & (~counted | ((lower <= centre) & (centre <= upper)))
    if len(norms) > 1 or not inside.all():
        return None
    joint = BoundForm(lower, upper, counted, centre, *(norms[0] if norms else ()))
    return None if joint.on_surface and np.isfinite(upper[counted]).any() else joint


def corner(form: BoundForm, near: Floats, lengths: Floats | float = 0.0) -> Floats:
    """Give a feasible point with few free coefficients, near some that are mostly zero.

    A fixed norm goes to the column of least length, since a long one could make the means overflow.
    """
    point = np.where(form.counted, form.centre, np.clip(near, form.lower, form.upper))
    if form.on_surface:
        point[np.where(form.counted, lengths, np.inf).argmin()] += form.radius
    return point


def solve(problem: Problem, settings: Settings, start: Start | None, most_free: int) -> Solution:
    """Minimise over sets that have a `joint_form`, unless too many coefficients come free."""
    form = joint_form(problem.penalties, problem.loss.n_params)
    assert form is not None
    lengths = problem.loss.scales(problem.constant, "prior") if form.on_surface else 0.0
    candidates = [corner(form, problem.constant, lengths)]
    near = None if start is None else _inside(form, start.params)
    if near is not None and form.free(near).sum() <= most_free:
        candidates.append(near)
    first = min(map(problem.at, candidates), key=lambda each: each.objective)
    if not np.isfinite(first.objective):
        return Solution.invalid(problem)
    steps = _Steps(problem, form, most_free, settings.tol)
    try:
        found = descend(steps.propose, first, settings.limit(_MAX_ITERATIONS))
    except CrowdedError:
        return Solution.invalid(problem)
    end = found.end
    return Solution(
        end.params,
        steps.multipliers(end),
        found.history,
        len(found.history) - 1,
        found.status,
        found.decrement,
        min(found.history),
        scales=steps.model(end).scales,
        evaluated=end,
        definite=found.status is Status.CONVERGED and steps.is_unique(end),
    )


def _inside(form: BoundForm, params: Floats) -> Floats | None:
    """Move coefficients into the set cheaply, keeping their zeros; None if that is not possible."""
    point = np.clip(params, form.lower, form.upper)
    length = np.abs(point - form.centre) @ form.counted
    if length <= form.radius and not form.on_surface:
        return point
    scaled = form.centre + (point - form.centre) * form.radius / (length or 1.0)
    return np.where(form.counted, scaled, point) if length else None


class _Steps:
    """Proposes the steps of one solve. `multiplier` is the last one of the L1 norm."""

    def __init__(self, problem: Problem, form: BoundForm, most_free: int, tol: float) -> None:
        self.problem, self.form, self.most_free, self.tol = problem, form, most_free, tol
        self.multiplier, self._enough = 0.0, 0.0
        self._last: tuple[Iterate, ActiveSet] | None = None

    def model(self, current: Iterate) -> ActiveSet:
        """Give the quadratic model at an iterate."""
        loss = self.problem.loss
        same = self._last and (self._last[0] is current or loss.likelihood.quadratic)
        if self._last is None or not same:
            design, weights = loss.curvature(current.params)
            scales = np.sqrt(positive(design.gram_diagonal(weights) + 2 * loss.ridge))
            model = ActiveSet(self.form, design, weights, 2 * loss.ridge, scales, self.most_free)
            self._last = current, model
        return self._last[1]

    def propose(self, current: Iterate, _: float) -> Step[Iterate]:
        problem, model, params = self.problem, self.model(current), current.params
        precision = problem.loss.precision(
            current.objective, current.gradient, params, model.scales, self.tol
        )
        self._enough = precision.enough
        target, self.multiplier = model.minimize(params, current.gradient, precision.enough / 100)
        step = target - params
        decrement = (
            model.weights @ model.design.matvec(step) ** 2 + model.penalty_diagonal @ step**2
        )
        return Step(
            lambda length: problem.at(target if length == 1 else params + length * step),
            -float(current.gradient @ step),
            float(decrement),
            precision,
        )

    def is_unique(self, end: Iterate) -> bool:
        """Tell whether the free columns are independent, and no bound has a zero multiplier."""
        model, free = self.model(end), np.flatnonzero(self.form.free(end.params))
        rates = (
            model.descent_rates(end.params, end.gradient, self.multiplier).max(axis=0)
            / model.scales
        )
        strict = rates.max() < -10 * np.sqrt(self._enough)
        return bool(strict and cholesky_root(model.hessian(free)[1]) is not None)

    def multipliers(self, end: Iterate) -> list[Floats]:
        """Share out the gradient: to the norm what it can bear, and the rest to the bounds."""
        form, params, free = self.form, end.params, self.form.free(end.params)
        signs = np.sign(params - form.centre)
        within = np.clip(-end.gradient, -abs(self.multiplier), abs(self.multiplier))
        if form.on_surface:
            within, signs = 0 * within, np.ones(len(params))
        on_norm = form.counted * np.where(signs == 0, within, self.multiplier * signs)
        left, found = np.where(free, 0.0, -end.gradient - on_norm), []
        for each in self.problem.penalties:
            own, here = each.region.bound_form, params[each.columns]
            assert own is not None
            normal = left[each.columns]
            held = normal * np.where(normal > 0, here == own.upper, here == own.lower)
            left[each.columns] -= held
            found.append(held + own.counted * on_norm[each.columns])
        return found
