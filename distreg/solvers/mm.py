"""Algorithm 1 of Xu, Chi and Lange (2017), plain or with quasi-Newton acceleration.

Each squared distance is majorised by the squared distance to the current projection, and one
Newton step with Armijo backtracking is taken on that surrogate. Only projections are needed. The
acceleration is that of Zhou, Alexander and Lange (2011). An infinite v is reached by the augmented
Lagrangian.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distreg.arrays import EPS, Floats
from distreg.likelihood.boundary import Barrier
from distreg.linalg.descent import ARMIJO, Precision
from distreg.linalg.square_root import SquareRoot, positive, solve_normal, triangle
from distreg.linalg.status import Status
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem
from distreg.solvers import augmented_lagrangian, plan
from distreg.solvers.augmented_lagrangian import Term, evaluate_all
from distreg.solvers.bregman import has_edge
from distreg.solvers.feasibility import nearest_point, valid_point
from distreg.solvers.problem import Problem, Settings, Solution, Start
from distreg.solvers.steps import dense
from distreg.solvers.steps.dense_qp import Subproblem

_MAX_ITERATIONS = 20_000
_ITERATIONS_PER_ROUND = 500
_SECANTS = 5


@dataclass(frozen=True, eq=False)
class _Iterate:
    params: Floats
    value: float
    gradient: Floats


class _Map:
    """The MM map for fixed weights and multipliers.

    Backtracking alone would jam at the edge of the objective's domain, so where there is one the
    step minimises the surrogate's quadratic model within `edges`.
    """

    def __init__(
        self, problem: Problem, terms: list[Term], params: Floats, edges: Subproblem | None
    ) -> None:
        self.problem, self.terms, self.edges = problem, terms, edges
        self.weights, self._euclidean_weights = np.zeros((2, len(params)))
        for each in terms:
            self.weights[each.penalty.columns] += each.weights
            self._euclidean_weights[each.penalty.columns] += (
                each.weights * each.penalty.region.euclidean
            )
        self._factor(params)

    def _factor(self, params: Floats) -> None:
        loss = self.problem.loss
        self.solve: Callable[[Floats], Floats]
        if plan.is_dense(self.problem):
            root = loss.root(params)
            self.scales = root.scales
            added = np.sqrt(self._euclidean_weights + (not root.full_rank) * 1e-13 * self.scales**2)
            rows = [root.rows, np.diag(added)]
            for each in self.problem.penalties:
                if not each.region.euclidean:
                    own = np.sqrt(each.v) * each.region.metric_root(params[each.columns])
                    rows.append(own @ np.eye(len(params))[each.columns])
            self.root = SquareRoot(triangle(np.vstack(rows)), self.scales)
            self.solve = partial(solve_normal, self.root.rows)
        else:
            self.scales = loss.scales(params)
            diagonal = Symmetric.from_diagonal(
                2 * loss.ridge + self.weights + 1e-13 * self.scales**2
            )
            self.solve = NormalSystem(*loss.curvature(params), diagonal).solve

    def at(self, params: Floats) -> _Iterate:
        smooth, slope = self.problem.loss.evaluate(params)
        value, gradient = evaluate_all(self.terms, params)
        return _Iterate(params, smooth + value, slope + gradient)

    def precision(self, current: _Iterate, tol: float = 0.0) -> Precision:
        # The terms' gradients are at most this large, and cancel that of the loss.
        sizes, loss = np.sqrt(2 * current.value * self.weights), self.problem.loss
        noise = loss.precision(current.value, sizes, current.params, self.scales, tol).noise
        enough = loss.precision(current.value, current.gradient, current.params, self.scales, tol)
        return Precision(enough[0], noise)

    def step(self, current: _Iterate) -> tuple[Floats, float]:
        """Give the surrogate's Newton step, and a lower bound on the objective's own decrement."""
        loss, params, gradient = self.problem.loss, current.params, current.gradient
        if not (loss.likelihood.quadratic and self.problem.euclidean):
            self._factor(params)
        if self.edges is None:
            step = -self.solve(gradient)
        else:
            step = dense.model_minimum(loss, self.edges, self.root, gradient, params, 0) - params
            # What an edge does not absorb of the gradient.
            gradient = -self.root.rows.T @ (self.root.rows @ step)
        # A large v makes any step look small, so the gradient is measured against the loss too.
        rounding = 8 * EPS * (self.weights + self.scales**2) * np.abs(params)
        squares = (np.maximum(np.abs(gradient) - rounding, 0) / self.scales) ** 2
        return step, max(float(squares.sum()), -float(gradient @ step))

    def __call__(self, current: _Iterate, step: Floats) -> _Iterate | None:
        longest = min(1.0, dense.longest_step_in(self.problem, current.params, step))
        gain, noise = -float(current.gradient @ step), self.precision(current).noise
        for halvings in range(60):
            length = longest * 0.5**halvings
            trial = self.at(current.params + length * step)
            if trial.value <= current.value - ARMIJO * length * gain:
                return trial
            # Where the fall is below rounding, the slope at the far end still shows it.
            if trial.value <= current.value + noise and trial.gradient @ step <= gain / 2:
                if gain > 1e3 * noise:
                    return None
                return _Iterate(trial.params, min(trial.value, current.value), trial.gradient)
        return None


class _Accelerated:
    """Two MM steps, then a secant estimate of the map's fixed point, kept only if it is better."""

    def __init__(self, plain: _Map) -> None:
        self.plain = plain
        self.secants: deque[tuple[Floats, Floats]] = deque(maxlen=min(_SECANTS, len(plain.weights)))

    def __call__(self, current: _Iterate, step: Floats) -> _Iterate | None:
        plain = self.plain
        once = plain(current, step)
        twice = once and plain(once, plain.step(once)[0])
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
            for box in plain.edges.penalties if plain.edges else ():
                point[box.columns] = box.region.project(point[box.columns])
            trial = plain.at(point)
            fall = twice.value - trial.value
            if abs(fall) <= plain.precision(twice).noise:
                # The trapezoid rule on the gradients resolves what the values cannot.
                fall = (twice.gradient + trial.gradient) @ (twice.params - trial.params) / 2
            if fall > 0:
                return _Iterate(trial.params, min(trial.value, twice.value), trial.gradient)
        return twice


class _Rounds:
    """One solve. With hard sets, the history is of the best feasible point after each round."""

    def __init__(
        self, problem: Problem, settings: Settings, params: Floats, edges: Subproblem | None
    ) -> None:
        self.problem, self.settings, self.params, self.edges = problem, settings, params, edges
        self.scales = problem.loss.scales(params, "expected")
        self.terms = [
            Term(
                p,
                self.scales[p.columns] ** 2 if p.v == np.inf else np.full(len(p.columns), p.v),
                slow=0.85,
                growth=2.0,
                precision=1e-12 if problem.loss.likelihood.bounded else 1e-7,
            )
            for p in problem.penalties
        ]
        self.barrier = Barrier(problem.loss, wanted=not plan.is_dense(problem))
        self.loss, self.n_iter, self.decrement = problem.loss, 0, np.inf
        self.best = self.feasible()
        self.history = [problem.objective(self.best)]

    def feasible(self) -> Floats:
        """Project onto the hard sets, from a little way along their normal, for the right face."""
        hard, pushed = [term for term in self.terms if term.penalty.hard], self.params.copy()
        for term in hard:
            pushed[term.penalty.columns] += term.multiplier / max(t.weights.max() for t in hard)
        return nearest_point([term.penalty for term in hard], pushed)

    def minimize(self) -> tuple[Floats, Floats, float, Status]:
        """Iterate to the optimum; or, while multipliers change, to a share of the decrement."""
        self.loss, is_last = self.barrier.loss, self.barrier.last
        plain = _Map(replace(self.problem, loss=self.loss), self.terms, self.params, self.edges)
        advance = plain if self.settings.method == "mm" else _Accelerated(plain)
        current, tol = plain.at(self.params), self.settings.tol
        hard = any(each.v == np.inf for each in self.problem.penalties)
        limit, goal, status = self.settings.limit(_MAX_ITERATIONS), None, Status.INEXACT
        for count in range(_ITERATIONS_PER_ROUND if hard or not is_last else limit + 1):
            step, self.decrement = plain.step(current)
            enough = plain.precision(current, tol / 10**hard).enough
            goal = goal or 1e-3 * self.decrement
            if self.decrement <= (goal if hard or not is_last else enough) or self.n_iter >= limit:
                break
            if (following := advance(current, step)) is None:
                status = Status.STALLED
                break
            if count and self.decrement <= 1e-3 * enough:
                break
            current, self.n_iter = following, self.n_iter + 1
            self.history += [] if hard else [current.value]
        # A round in which only the multipliers move counts too.
        self.params, self.n_iter = current.params, self.n_iter + (hard and count == 0)
        self.barrier.lower(current.value)
        if hard:
            value = self.problem.objective(landed := self.feasible())
            self.best = landed if value <= self.history[-1] else self.best
            self.history.append(min(value, self.history[-1]))
        if self.decrement <= enough and is_last:
            status = Status.CONVERGED
        status = Status.ITERATION_LIMIT if self.n_iter >= limit else status
        return self.params, self.scales, enough, status


def solve(problem: Problem, settings: Settings, start: Start) -> Solution:
    """Minimise the objective by majorisation, from valid means."""
    # No step may leave the boxes that `bregman.confine` put last.
    n_own, loss = len(problem.penalties) - sum(map(has_edge, problem.penalties)), problem.loss
    own, boxes, edges = problem.only(range(n_own)), problem.penalties[n_own:], None
    if not np.isfinite(loss.evaluate(start.params)[0]):
        return Solution.invalid(problem)
    if plan.is_dense(problem) and (loss.likelihood.bounded or boxes):
        edges = Subproblem(boxes, loss.n_params, loss.usual_scales)
    rounds = _Rounds(own, settings, start.params, edges)
    status = augmented_lagrangian.solve(rounds.terms, rounds.minimize, _MAX_ITERATIONS)
    settled = status is Status.CONVERGED or all(each.v < np.inf for each in own.penalties)
    params = rounds.feasible() if settled else rounds.best
    if settled and any(each.v == np.inf and not each.hard for each in own.penalties):
        # Only its proximal map lands exactly on the kinks of a penalty that is no distance.
        params = augmented_lagrangian.land(rounds.terms, rounds.params)
    if own.convex and not np.isfinite(own.objective(params)):
        params = valid_point(own, params)
    return Solution(
        params,
        [term.multiplier for term in rounds.terms] + (edges.multipliers() if edges else []),
        rounds.history,
        rounds.n_iter,
        status,
        rounds.decrement
        + (0 if settled else np.sum((rounds.scales * (params - rounds.params)) ** 2)),
        np.inf if rounds.barrier.needed else min(rounds.history),
        edges.boundary() if edges else 0.0,
        augmented_lagrangian.rounding(rounds.terms, rounds.params),
        rounds.loss if rounds.barrier.needed else None,
    )
