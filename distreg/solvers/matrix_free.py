"""For many coefficients: the method of multipliers around semismooth Newton steps.

Each step solves with the Woodbury formula or conjugate gradients, so no p x p matrix is formed.
"""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats
from distreg.design.matrix import Design
from distreg.linalg.factor import positive
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem
from distreg.solvers.multipliers import Relaxation, evaluate_all, update_all
from distreg.solvers.nearest import land
from distreg.solvers.problem import (
    STALLED,
    Problem,
    Settings,
    Solution,
    Start,
    out_of_iterations,
    rounding_error,
)

_MAX_ITERATIONS = 1000
_MAX_ROUNDS = 200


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

    Here those are the coefficients themselves. A subclass follows a curved set, and `penalty` is
    then what the distance from that set adds to the objective.
    """

    penalty = 0.0

    def __init__(self, params: Floats) -> None:
        self.params = params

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
    for _ in range(_MAX_ROUNDS):
        chart, trouble = _descend(problem, relaxations, chart, settings.tol, history, limit)
        enough = loss.negligible(history[-1], settings.tol) + floor
        if update_all(relaxations, chart.params, scales, 100 * enough) or trouble:
            return chart, history, trouble
    return chart, history, STALLED


def _descend(
    problem: Problem,
    relaxations: list[Relaxation],
    chart: Chart,
    tol: float,
    history: list[float],
    limit: int,
) -> tuple[Chart, str | None]:
    """Minimise the loss plus the relaxed penalties; give the point and any trouble."""
    loss = problem.loss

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
        noise = rounding_error(value, gradient, params, np.sqrt(diagonal))

        for halvings in range(60):
            length = 0.5**halvings
            trial = evaluate(moved := chart.moved(length * step))
            if trial[0] <= value - 1e-4 * length * decrement + noise:
                break
        else:
            return chart, STALLED
        boldness = min(boldness * 4, 1e6) if halvings == 0 else max(boldness / 4, 1e-2)
        chart, (value, gradient, smooth) = moved, trial
        history.append(smooth + problem.penalty_value(chart.params))
        at_rounding = last_decrement / 2 <= decrement <= noise
        if at_rounding or decrement <= max(loss.negligible(smooth, tol), 1e-3 * noise):
            return chart, None
        last_decrement = decrement
    return chart, out_of_iterations(limit)
