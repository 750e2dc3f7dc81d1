"""For many coefficients: the method of multipliers around semismooth Newton steps.

Each step solves with the Woodbury formula or conjugate gradients, so no p x p matrix is formed.
"""

import numpy as np

from distreg.arrays import Floats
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


def solve(problem: Problem, settings: Settings, start: Start | None = None) -> Solution:
    """Minimise the objective; to a local optimum if a set is not convex."""
    loss, limit = problem.loss, settings.limit(_MAX_ITERATIONS)
    params = problem.valid_start(start)
    scales = problem.scales(params)
    relaxations = [
        Relaxation(each, 10 * np.median(scales[each.columns]) ** 2, slow=0.1, precision=1e-9)
        for each in problem.penalties
    ]
    history = [problem.objective(params)]
    floor = loss.negligible(history[0], 1e-6 * settings.tol)
    trouble: str | None = STALLED
    for _ in range(_MAX_ROUNDS):
        params, stopped = _descend(problem, relaxations, params, settings.tol, history, limit)
        enough = loss.negligible(history[-1], settings.tol) + floor
        settled = update_all(relaxations, params, scales, 100 * enough)
        if stopped or settled:
            trouble = stopped
            break
    params = land(relaxations, params)
    history[-1] = problem.objective(params)
    forces = [relaxation.force for relaxation in relaxations]
    return Solution(params, forces, history, len(history) - 1, trouble)


def _descend(
    problem: Problem,
    relaxations: list[Relaxation],
    params: Floats,
    tol: float,
    history: list[float],
    limit: int,
) -> tuple[Floats, str | None]:
    """Minimise the loss plus the relaxed penalties; give the point and any trouble."""
    loss = problem.loss

    def evaluate(point: Floats) -> tuple[float, Floats, float]:
        smooth, slope = loss.evaluate(point)
        relaxed, force = evaluate_all(relaxations, point)
        return smooth + relaxed, slope + force, smooth

    value, gradient, smooth = evaluate(params)
    boldness = 1.0
    while len(history) <= limit:
        design, weights = loss.curvature(params)
        diagonal = positive(design.gram_diagonal(weights) + 2 * loss.ridge)
        # Damping that fades with the gradient makes flat directions solvable at no cost in speed.
        residual = np.sqrt(np.mean(gradient**2 / diagonal) / (value or 1.0))
        damping = np.clip(1e-2 * residual / boldness, 1e-11, 1.0) * diagonal
        extra = Symmetric.from_diagonal(2 * loss.ridge + damping)
        for each in relaxations:
            extra += each.hessian(params).embed(each.penalty.columns, loss.n_params)
        system = NormalSystem(design, weights, extra)
        step = -system.solve(gradient, float(np.clip(residual, 1e-8, 1e-2)))
        if not gradient @ step < 0:
            step = -gradient / system.diagonal
        decrement = -float(gradient @ step)
        noise = rounding_error(value, gradient, params, np.sqrt(diagonal))

        for halvings in range(60):
            length = 0.5**halvings
            trial = evaluate(params + length * step)
            if trial[0] <= value - 1e-4 * length * decrement + noise:
                break
        else:
            return params, STALLED
        boldness = min(boldness * 4, 1e6) if halvings == 0 else max(boldness / 4, 1e-2)
        params, (value, gradient, smooth) = params + length * step, trial
        history.append(smooth + problem.penalty_value(params))
        if decrement <= max(loss.negligible(smooth, tol), 1e-3 * noise):
            return params, None
    return params, out_of_iterations(limit)
