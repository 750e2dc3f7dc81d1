"""Algorithm 1 of Xu, Chi and Lange (2017), plain or with quasi-Newton acceleration.

Each squared distance is majorised by the squared distance to the current projection, and one
Newton step with Armijo backtracking is taken on that surrogate. Only projections are needed. The
acceleration is that of Zhou, Alexander and Lange (2011). An infinite v is reached by the method of
multipliers.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from distreg.arrays import EPS, Floats
from distreg.constraints.bregman import BregmanSet
from distreg.linalg.square_root import SquareRoot, positive, solve_normal, triangle
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem
from distreg.solvers import newton
from distreg.solvers.multipliers import Relaxation, evaluate_all, update_all
from distreg.solvers.nearest import land
from distreg.solvers.problem import (
    STALLED,
    Penalty,
    Problem,
    Settings,
    Solution,
    Start,
    out_of_iterations,
    rounding_error,
)
from distreg.solvers.subproblem import Subproblem

_MAX_ITERATIONS = 20_000
_ITERATIONS_PER_ROUND = 500
_ARMIJO = 1e-4
_SECANTS = 5


@dataclass(frozen=True, eq=False)
class _Iterate:
    params: Floats
    value: float
    gradient: Floats


class _Map:
    """The MM map for fixed weights and forces.

    Backtracking alone would jam at the edge of the objective's domain, so where there is one the
    step minimises the surrogate's quadratic model within `edges`.
    """

    def __init__(
        self,
        problem: Problem,
        relaxations: list[Relaxation],
        params: Floats,
        edges: Subproblem | None,
    ) -> None:
        self.problem, self.relaxations, self.edges = problem, relaxations, edges
        self.weights, self._euclidean_weights = np.zeros((2, len(params)))
        for each in relaxations:
            self.weights[each.penalty.columns] += each.weight
            if not isinstance(each.penalty.region, BregmanSet):
                self._euclidean_weights[each.penalty.columns] += each.weight
        self._factor(params)

    def _factor(self, params: Floats) -> None:
        loss = self.problem.loss
        self.solve: Callable[[Floats], Floats]
        if self.problem.dense:
            root = loss.root(params)
            self.scales = root.scales
            added = np.sqrt(self._euclidean_weights + (not root.full_rank) * 1e-10 * self.scales**2)
            rows = [root.rows, np.diag(added)]
            for each in self.problem.penalties:
                if isinstance(each.region, BregmanSet):
                    own = np.sqrt(each.v) * each.region.root(params[each.columns])
                    rows.append(own @ np.eye(len(params))[each.columns])
            self.root = SquareRoot(triangle(np.vstack(rows)), self.scales)
            self.solve = partial(solve_normal, self.root.rows)
        else:
            design, weights = loss.curvature(params)
            self.scales = np.sqrt(positive(design.gram_diagonal(weights) + 2 * loss.ridge))
            diagonal = 2 * loss.ridge + self.weights + 1e-10 * self.scales**2
            self.solve = NormalSystem(design, weights, Symmetric.from_diagonal(diagonal)).solve

    def at(self, params: Floats) -> _Iterate:
        smooth, slope = self.problem.loss.evaluate(params)
        relaxed, force = evaluate_all(self.relaxations, params)
        return _Iterate(params, smooth + relaxed, slope + force)

    def noise(self, current: _Iterate) -> float:
        pull = np.sqrt(2 * current.value * self.weights)
        return rounding_error(current.value, pull, current.params, self.scales)

    def residual(self, current: _Iterate) -> float:
        """Measure the gradient against the loss alone: a large v makes any step look small."""
        gradient = current.gradient
        if self.edges is not None:
            # What an edge does not absorb of the gradient.
            gradient = self.root.rows.T @ (self.root.rows @ self._step(current))
        rounding = 8 * EPS * (self.weights + self.scales**2) * np.abs(current.params)
        return float(np.sum((np.maximum(np.abs(gradient) - rounding, 0) / self.scales) ** 2))

    def _step(self, current: _Iterate) -> Floats:
        if self.edges is None:
            return -self.solve(current.gradient)
        loss, params = self.problem.loss, current.params
        return (
            newton.model_minimum(loss, self.edges, self.root, current.gradient, params, 0) - params
        )

    def __call__(self, current: _Iterate) -> _Iterate | None:
        if not (self.problem.loss.likelihood.unit.constant_curvature and self.problem.euclidean):
            self._factor(current.params)
        step = self._step(current)
        longest = min(1.0, newton.longest_step_in(self.problem, current.params, step))
        gain, noise = -float(current.gradient @ step), self.noise(current)
        for halvings in range(60):
            length = longest * 0.5**halvings
            trial = self.at(current.params + length * step)
            if trial.value <= current.value - _ARMIJO * length * gain:
                return trial
            # Where the fall is below rounding, the slope at the far end still shows it.
            if trial.value <= current.value + noise and trial.gradient @ step <= gain / 2:
                if gain > noise:
                    return None
                return _Iterate(trial.params, min(trial.value, current.value), trial.gradient)
        return None


class _Accelerated:
    """Two MM steps, then a secant estimate of the map's fixed point, kept only if it is better."""

    def __init__(self, plain: _Map) -> None:
        self.plain = plain
        self.secants: deque[tuple[Floats, Floats]] = deque(maxlen=min(_SECANTS, len(plain.weights)))

    def __call__(self, current: _Iterate) -> _Iterate | None:
        plain = self.plain
        once = plain(current)
        twice = once and plain(once)
        if once is None or twice is None:
            return once
        self.secants.append((once.params - current.params, twice.params - once.params))
        first, second = (np.column_stack(steps) for steps in zip(*self.secants, strict=True))
        # In the surrogate's own metric the result does not depend on the columns' units.
        metric = np.sqrt(plain.weights + plain.scales**2)[:, None]
        lengths = positive(np.linalg.norm(metric * first, axis=0))
        tests = np.linalg.qr(metric * first / lengths)[0] * metric
        system = tests.T @ (first - second) / lengths
        mix = np.linalg.lstsq(system, tests.T @ first[:, -1], rcond=1e-12)[0]
        leap = once.params + second @ (mix / lengths)
        for length in (1.0, 0.25):
            point = twice.params + length * (leap - twice.params)
            for wall in plain.edges.penalties if plain.edges else ():
                point[wall.columns] = wall.region.project(point[wall.columns])
            trial = plain.at(point)
            fall = twice.value - trial.value
            if abs(fall) <= plain.noise(twice):
                # The trapezoid rule on the gradients resolves what the values cannot.
                fall = (twice.gradient + trial.gradient) @ (twice.params - trial.params) / 2
            if fall > 0:
                return _Iterate(trial.params, min(trial.value, twice.value), trial.gradient)
        return twice


def _iterate(
    plain: _Map, params: Floats, settings: Settings, limit: int, share: float = 0.0
) -> tuple[Floats, list[float], str | None]:
    """Iterate until the residual is negligible, or is `share` of what it was at first."""
    advance = plain if settings.method == "mm" else _Accelerated(plain)
    current = plain.at(params)
    values, goal, loss = [current.value], share * plain.residual(current), plain.problem.loss
    while plain.residual(current) > max(goal, loss.negligible(current.value, settings.tol)):
        if len(values) > limit:
            return current.params, values, out_of_iterations(limit)
        following = advance(current)
        if following is None:
            return current.params, values, STALLED
        current = following
        values.append(current.value)
    return current.params, values, None


def solve(
    problem: Problem, settings: Settings, start: Start | None = None, walls: Sequence[Penalty] = ()
) -> Solution:
    """Minimise the objective by majorisation, never stepping outside the boxes in `walls`."""
    bounded, edges = problem.dense and problem.loss.likelihood.unit.bounded, None
    if bounded or walls:
        edges = Subproblem(walls, problem.loss.n_params, bounded=bounded)
    limit = settings.limit(_MAX_ITERATIONS)
    if start is None and bounded:
        start = Start(newton.valid_means(problem))
    params = problem.valid_start(start)
    scales = problem.scales(params) if any(each.hard for each in problem.penalties) else params
    relaxations = [
        Relaxation(
            each,
            np.median(scales[each.columns]) ** 2 if each.hard else each.v,
            slow=0.85,
            precision=1e-7,
            growth=2.0,
        )
        for each in problem.penalties
    ]
    if any(each.hard for each in problem.penalties):
        params, history, n_iter, trouble = _rounds(
            problem, relaxations, params, settings, limit, edges
        )
    else:
        plain = _Map(problem, relaxations, params, edges)
        params, history, trouble = _iterate(plain, params, settings, limit)
        n_iter = len(history) - 1
        update_all(relaxations, params, plain.scales, 0.0)
    if trouble is not None:
        trouble += " MM slows as v grows; method='auto' does not."
    return Solution(params, [each.force for each in relaxations], history, n_iter, trouble)


def _rounds(
    problem: Problem,
    relaxations: list[Relaxation],
    params: Floats,
    settings: Settings,
    limit: int,
    edges: Subproblem | None,
) -> tuple[Floats, list[float], int, str | None]:
    """Alternate MM with updates of the forces. The history is of the best feasible point so far."""
    best = land(relaxations, params)
    history, n_iter = [problem.objective(best)], 0
    while n_iter < limit:
        plain = _Map(problem, relaxations, params, edges)
        allowed = min(_ITERATIONS_PER_ROUND, limit - n_iter)
        params, values, trouble = _iterate(plain, params, settings, allowed, share=1e-3)
        n_iter += max(len(values) - 1, 1)
        enough = problem.loss.negligible(values[-1], settings.tol)
        stationary = plain.residual(plain.at(params)) <= enough
        settled = update_all(relaxations, params, plain.scales, 100 * enough)
        landed = land(relaxations, params)
        value = problem.objective(landed)
        done = settled and stationary
        if value <= history[-1] + done * plain.noise(plain.at(params)):
            best = landed
        history.append(min(value, history[-1]))
        if done or trouble == STALLED:
            return best, history, n_iter, trouble
    return best, history, n_iter, out_of_iterations(limit)
