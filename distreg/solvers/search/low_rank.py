"""Solve a problem with rank constraints: a few cheap MM steps, then Newton's along the set.

Other sets enter by the method of multipliers. Several starts are tried where that is affordable.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from distreg.arrays import Floats
from distreg.linalg.square_root import positive
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem
from distreg.solvers.local import solve_locally
from distreg.solvers.matrix_free import check_convex_sets, reconcile
from distreg.solvers.multipliers import Relaxation
from distreg.solvers.nearest import land, nearest_point
from distreg.solvers.problem import ConflictError, Problem, Settings, Solution, Start
from distreg.solvers.search.manifold import RankChart

_WARM_UP_STEPS = 15
# The weight of the distances in the warm-up, over the curvature of the loss, for each start.
_WARM_UP_WEIGHTS = (0.03, 1.0)
# The starts are this many cells over the size of the design, within these limits.
_START_CELLS, _STARTS = 1e6, (1, 8)
# The search ends once the best objective has been reached from this many starts.
_AGREEMENT = 3
_MAX_SWEEPS = 500


def solve(
    problem: Problem,
    positions: list[int],
    settings: Settings,
    start: Start | None,
    guesses: list[Floats],
    *,
    explore: bool,
) -> Solution:
    """Follow the rank constraints at `positions`, from the start and, if asked, from others.

    From `guesses`, the other sets that are not convex keep to the choice that the guess makes.
    """
    check_convex_sets(problem)
    loss, found, n_conflicts = problem.loss, [], 0
    starts = chain(guesses, _starts(problem, positions, settings.seed, start, explore))
    for count, params in enumerate(starts):
        try:
            solution = _descend(problem, positions, settings, params, count < len(guesses))
        except ConflictError:
            solution, n_conflicts = None, n_conflicts + 1
            if n_conflicts >= _AGREEMENT + len(guesses):
                break
        if solution is not None:
            found.append(solution)
            values = np.array([each.history[-1] for each in found])
            margin = loss.negligible(values.min(), 1e-3) + 1e-26 * solution.history[0]
            agreed = np.sum(values <= values.min() + margin) >= _AGREEMENT
            if values.min() <= margin or (agreed and count > len(guesses)):
                break
    if n_conflicts and not found:
        raise ConflictError(at for at, each in enumerate(problem.penalties) if each.hard)
    if not found:
        return solve_locally(problem, settings, start)
    # Of equally good fits, the first that converged.
    best = min(found, key=lambda each: each.history[-1] + margin * (each.trouble is not None))
    if loss.likelihood.unit.bounded and problem.dense and settings.maxiter is None:
        # The dense solver lands exactly on the edge of the valid means, if the optimum is there.
        with suppress(ConflictError):
            finished = solve_locally(problem, settings, Start(best.params))
            if finished.history[-1] <= best.history[-1] + margin and not finished.trouble:
                history = best.history + finished.history[1:]
                params = _land(problem, positions, finished.params)
                if np.isfinite(problem.objective(params)):
                    finished = replace(finished, params=params)
                return replace(finished, history=history, n_iter=len(history) - 1)
    return best


def _starts(
    problem: Problem, positions: list[int], seed: int, start: Start | None, explore: bool
) -> Iterator[Floats]:
    loss, rng = problem.loss, np.random.default_rng(seed)
    if start is not None and not explore:
        yield start.params
        return
    origin = problem.constant
    if not np.isfinite(loss.evaluate(origin)[0]):
        yield from [] if start is None else [start.params]
        return
    warm_ups = [_WarmUp(problem, origin, _WARM_UP_WEIGHTS[0])]
    first = warm_ups[0].run(origin, _WARM_UP_STEPS)
    yield first
    if start is not None:
        # The fit of a lower rank lacks directions, which one step supplies.
        yield _within_reach(problem, positions, start.params)
    n_starts = int(np.clip(_START_CELLS / (loss.totals.n_rows * loss.n_params), *_STARTS))
    for count in range(1, n_starts):
        if count < len(_WARM_UP_WEIGHTS):
            warm_ups.append(_WarmUp(problem, origin, _WARM_UP_WEIGHTS[count]))
        guess = origin.copy()
        for position in positions if count >= len(_WARM_UP_WEIGHTS) else ():
            columns = problem.penalties[position].columns
            guess[columns] = rng.normal(size=len(columns)) * np.std(first[columns]) * 3
        yield warm_ups[-1].run(guess, _WARM_UP_STEPS if count == 1 else 1)


def _within_reach(problem: Problem, positions: list[int], params: Floats) -> Floats:
    """Fill the missing ranks of some coefficients with a short step down the gradient."""
    gradient, scales = problem.loss.evaluate(params)[1], problem.scales(params)
    params = params.copy()
    for position in positions:
        columns = problem.penalties[position].columns
        params[columns] -= 1e-2 * gradient[columns] / np.sum(scales[columns] ** 2)
    return params


class _WarmUp:
    """Accelerated MM steps at a small v, on the quadratic model at one point.

    A small v lets the fit cross between the basins that trap it on the set itself.
    """

    def __init__(self, problem: Problem, origin: Floats, weight: float) -> None:
        self.problem, self.origin, loss = problem, origin, problem.loss
        design, weights = loss.curvature(origin, "expected")
        diagonal = positive(design.gram_diagonal(weights) + 2 * loss.ridge)
        self.weights = [
            min(each.v, weight * np.median(diagonal[each.columns])) for each in problem.penalties
        ]
        stiffness = 2 * loss.ridge + 1e-9 * diagonal
        for each, own in zip(problem.penalties, self.weights, strict=True):
            stiffness[each.columns] += own
        self.system = NormalSystem(design, weights, Symmetric.from_diagonal(stiffness))
        self.gradient = loss.evaluate(origin)[1]

    def run(self, params: Floats, n_steps: int) -> Floats:
        """Take some steps, each from a point beyond the last, as Nesterov does."""
        last = params
        for count in range(n_steps):
            ahead, pull = params + count / (count + 3) * (params - last), -self.gradient
            for each, weight in zip(self.problem.penalties, self.weights, strict=True):
                nearest = each.region.project(ahead[each.columns])
                pull[each.columns] += weight * (nearest - self.origin[each.columns])
            last, params = params, self.origin + self.system.solve(pull, 1e-3, 30)
        return params


def _first_chart(problem: Problem, positions: list[int], params: Floats) -> RankChart | None:
    """Move a start towards the constant model for as long as that lowers the loss."""
    ranks, best, lowest = [problem.penalties[at] for at in positions], None, np.inf
    for halvings in range(30):
        chart = RankChart.at(problem.constant + (params - problem.constant) / 2**halvings, ranks)
        value = problem.loss.evaluate(chart.params)[0] + chart.penalty
        if best is not None and (
            value >= lowest or lowest < problem.loss.evaluate(problem.constant)[0]
        ):
            break
        if np.isfinite(value):
            best, lowest = chart, value
    return best


def _descend(
    problem: Problem, positions: list[int], settings: Settings, params: Floats, firm: bool
) -> Solution | None:
    """Descend from one start; None if no point near it has a finite loss."""
    if (first := _first_chart(problem, positions, params)) is None:
        return None
    others = [each for at, each in enumerate(problem.penalties) if at not in positions]
    rest, relaxations = replace(problem, penalties=tuple(others)), []
    scales = problem.scales(first.params) if others else params
    for each in others:
        # A set that is not convex starts slack, so that its choice can still change.
        weight = (10 if firm or each.region.convex else 0.1) * np.median(scales[each.columns]) ** 2
        relaxations.append(Relaxation(each, weight, slow=0.1, precision=1e-9))
    chart, history, trouble = reconcile(rest, relaxations, first, scales, settings)
    params = _land(problem, positions, land(relaxations, chart.params)) if others else chart.params
    history[-1] = problem.objective(params)

    forces, left = [each.force for each in relaxations], -problem.loss.evaluate(params)[1]
    for penalty, force in zip(others, forces, strict=True):
        left[penalty.columns] -= force
    for position in positions:
        forces.insert(position, left[problem.penalties[position].columns])
    solution = Solution(params, forces, history, len(history) - 1, trouble)
    return solution if np.isfinite(history[-1]) else None


def _land(problem: Problem, positions: list[int], params: Floats) -> Floats:
    """Close the last gap between the ranks and the other hard sets, which end exactly met."""
    hard = {at: each for at, each in enumerate(problem.penalties) if each.hard}
    ranks, last_gap = [hard.pop(at) for at in positions if at in hard], np.inf
    for _ in range(_MAX_SWEEPS):
        nearest = RankChart.at(params, ranks).params
        gap = float(np.linalg.norm(nearest - params))
        if gap <= 1e-15 * np.linalg.norm(params) or gap >= last_gap:
            break
        params, last_gap = nearest_point(list(hard.values()), nearest), gap
    if gap > 1e-7 * np.linalg.norm(params):
        raise ConflictError(positions)
    params = params.copy()
    for each in ranks if hard else ():
        # A row or column of zeros comes back from the SVD as rounding.
        sizes = np.abs(params[each.columns])
        params[each.columns[sizes < 1e-14 * sizes.max()]] = 0.0
    return params
