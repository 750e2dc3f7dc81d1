"""For many coefficients: the method of multipliers around semismooth Newton steps.

Each step solves with the Woodbury formula or conjugate gradients, so no p x p matrix is formed.
"""

from dataclasses import dataclass, replace

import numpy as np

from distreg.arrays import Floats
from distreg.design.matrices.base import Design
from distreg.likelihood.loss import Loss
from distreg.linalg.square_root import positive
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem
from distreg.solvers.multipliers import Relaxation, evaluate_all, update_all
from distreg.solvers.nearest import land, nearest_point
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

_MAX_ITERATIONS = 1000
_MAX_ROUNDS = 200
_STIFFEST = 1e12
_BARRIERS = np.logspace(-1, -9, 9)


@dataclass(frozen=True, eq=False)
class NewtonModel:
    """A value, its gradient, and its Hessian as the weighted Gram matrix of a design plus `extra`.

    `boldness` divides the damping.
    """

    value: float
    gradient: Floats
    design: Design
    weights: Floats
    extra: Symmetric
    boldness: float

    def damped(self, diagonal: Floats) -> tuple[NormalSystem, float]:
        """Give the system for a step, and the relative accuracy that it deserves.

        `diagonal` is that of the loss's Hessian.
        """
        # Damping that fades with the gradient makes flat directions solvable at no cost in speed.
        residual = np.sqrt(np.mean(self.gradient**2 / diagonal) / (self.value or 1.0))
        damping = np.clip(1e-2 * residual / self.boldness, 1e-11, 1.0) * diagonal
        extra = self.extra + Symmetric.from_diagonal(damping)
        return NormalSystem(self.design, self.weights, extra), float(np.clip(residual, 1e-8, 1e-2))


class Chart:
    """Coefficients, and the coordinates in which steps are taken from them.

    Here those are the coefficients themselves. A subclass follows a curved set; `penalty` is then
    what the distance from that set adds to the objective, and `stiffness` each coefficient's v.
    """

    def __init__(self, params: Floats) -> None:
        self.params, self.penalty, self.stiffness = params, 0.0, np.zeros(len(params))

    def step(self, model: NewtonModel, diagonal: Floats) -> tuple[Floats, float]:
        """Give a Newton step, and the rate at which it lowers the objective."""
        system, accuracy = model.damped(diagonal)
        step = -system.solve(model.gradient, accuracy)
        if not model.gradient @ step < 0:
            step = -model.gradient / system.diagonal
        return step, -float(model.gradient @ step)

    def moved(self, step: Floats) -> "Chart":
        """Give the chart at the end of a step."""
        return Chart(self.params + step)


def solve(problem: Problem, settings: Settings, start: Start | None = None) -> Solution:
    """Minimise the objective; to a local optimum if a set is not convex."""
    params = problem.valid_start(start)
    check_convex_sets(problem)
    scales = problem.scales(params)
    relaxations = [
        Relaxation(each, 10 * np.median(scales[each.columns]) ** 2, slow=0.1, precision=1e-9)
        for each in problem.penalties
    ]
    chart, history, trouble = reconcile(problem, relaxations, Chart(params), scales, settings)
    params = land(relaxations, chart.params)
    history[-1] = problem.objective(params)
    forces = [relaxation.force for relaxation in relaxations]
    return Solution(params, forces, history, len(history) - 1, trouble)


def check_convex_sets(problem: Problem) -> None:
    """Raise a ConflictError if the hard convex sets have no point in common."""
    positions = [
        at for at, each in enumerate(problem.penalties) if each.hard and each.region.convex
    ]
    try:
        nearest_point([problem.penalties[at] for at in positions], problem.constant)
    except ConflictError as error:
        raise ConflictError(positions[at] for at in error.positions) from None


def reconcile(
    problem: Problem,
    relaxations: list[Relaxation],
    chart: Chart,
    scales: Floats,
    settings: Settings,
) -> tuple[Chart, list[float], str | None]:
    """Descend and update the forces until they settle; give the end, history and trouble."""
    loss, limit = problem.loss, settings.limit(_MAX_ITERATIONS)
    history = [problem.objective(chart.params) + chart.penalty]
    floor = loss.negligible(history[0], 1e-6 * settings.tol)
    stages = _barriers(loss)
    for count in range(_MAX_ROUNDS):
        stage, is_last = stages[min(count, len(stages) - 1)], count >= len(stages) - 1
        tol = settings.tol if is_last else max(settings.tol, 1e-3)
        chart, trouble = _descend(problem, stage, relaxations, chart, tol, history, limit)
        enough = loss.negligible(history[-1], settings.tol) + floor
        settled = update_all(relaxations, chart.params, scales, 100 * enough)
        if trouble or (settled and is_last):
            return chart, history, trouble
        # Weights that keep growing are the sign of sets that do not meet.
        if any(each.weight > _STIFFEST * scales.max() ** 2 and each.gap for each in relaxations):
            break
    return chart, history, STALLED


def _barriers(loss: Loss) -> list[Loss]:
    """Give losses that approach this one, and keep every mean off the edge of its range.

    A response at that edge is moved inward by less and less, which acts as a barrier.
    """
    likelihood, unit = loss.likelihood, loss.likelihood.unit
    if not unit.bounded:
        return [loss]
    sample = loss.rows.in_memory("A fit with this many coefficients").counted
    inward = np.zeros(len(sample.response))
    for end, sign in enumerate((1.0, -1.0)):
        inward += sign * (likelihood.may_touch(sample, end) & np.isfinite(unit.ends[end]))
    if not inward.any():
        return [loss]
    inward *= min(loss.totals.mean_size or 1.0, 1.0)
    return [
        replace(loss, rows=replace(sample, response=sample.response + size * inward))
        for size in _BARRIERS
    ]


def _descend(
    problem: Problem,
    loss: Loss,
    relaxations: list[Relaxation],
    chart: Chart,
    tol: float,
    history: list[float],
    limit: int,
) -> tuple[Chart, str | None]:
    """Minimise a loss plus the relaxed penalties; give the point and any trouble."""

    def evaluate(at: Chart) -> tuple[float, Floats, float]:
        smooth, slope = loss.evaluate(at.params)
        relaxed, force = evaluate_all(relaxations, at.params)
        return smooth + at.penalty + relaxed, slope + force, smooth + at.penalty

    value, gradient, smooth = evaluate(chart)
    boldness, last_decrement, diagonal = 1.0, np.inf, None
    while len(history) <= limit:
        params = chart.params
        design, weights = loss.curvature(params)
        if diagonal is None or not loss.likelihood.unit.constant_curvature:
            diagonal = positive(design.gram_diagonal(weights) + 2 * loss.ridge)
        extra = Symmetric.from_diagonal(2 * loss.ridge)
        for each in relaxations:
            extra += each.hessian(params).embed(each.penalty.columns, loss.n_params)
        model = NewtonModel(value, gradient, design, weights, extra, boldness)
        step, decrement = chart.step(model, diagonal)
        noise = rounding_error(value, gradient, params, np.sqrt(diagonal + chart.stiffness))

        for halvings in range(60):
            length = 0.5**halvings
            trial = evaluate(moved := chart.moved(length * step))
            if trial[0] <= value - 1e-4 * length * decrement + noise:
                break
        else:
            return chart, STALLED
        boldness = min(boldness * 4, 1e6) if halvings == 0 else max(boldness / 4, 1e-2)
        chart, (value, gradient, smooth) = moved, trial
        if loss is problem.loss:
            history.append(smooth + problem.penalty_value(chart.params))
        else:
            history.append(problem.objective(chart.params) + chart.penalty)
        at_rounding = last_decrement / 2 <= decrement <= noise
        if at_rounding or decrement <= max(loss.negligible(smooth, tol), 1e-3 * noise):
            return chart, None
        last_decrement = decrement
    return chart, out_of_iterations(limit)
