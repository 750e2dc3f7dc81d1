"""Search for the best matrix of a rank, by descending along the set from several starts.

The objective has local minima on the set. The starts come from a few MM steps at a small v (Xu,
Chi and Lange 2017), and the search ends once several of them agree on the lowest objective.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from distreg.arrays import Floats
from distreg.linalg.status import Status
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem
from distreg.solvers import plan
from distreg.solvers.combinatorial.rank_patterns import guesses
from distreg.solvers.feasibility import valid_point
from distreg.solvers.problem import ConflictError, Problem, Settings, Solution, Solver, Start
from distreg.solvers.start import interior
from distreg.solvers.steps.low_rank import alternate

_WARM_UP_STEPS = 15
# The weight of the distances in the warm-up, over the curvature of the loss, for each start.
_WARM_UP_WEIGHTS = (0.03, 1.0)
# The starts are this many cells over the size of the design, within these limits.
_START_CELLS, _STARTS = 1e6, (1, 8)
# The search ends once the best objective has been reached from this many starts.
_AGREEMENT = 3


class Solvers(NamedTuple):
    """Descend along the ranks; descend with them as ordinary sets; and solve any other problem."""

    along: Solver
    across: Solver
    other: Solver


def solve(
    problem: Problem,
    positions: Sequence[int],
    solvers: Solvers,
    settings: Settings,
    start: Start | None,
    *,
    explore: bool,
) -> Solution:
    """Follow the rank constraints at `positions`, from the start and, if asked, from others."""
    valid_point(problem, problem.constant)
    patterns = list(guesses(problem, solvers.other, settings)) if explore else []
    loss, found, n_unmet = problem.loss, [], 0
    starts = chain(patterns, _starts(problem, positions, settings.seed, start, explore))
    for count, params in enumerate(starts):
        try:
            solution = solvers.along(problem, settings, Start(params))
        except ConflictError:
            solution = replace(Solution.invalid(problem), status=Status.UNMET)
        if (n_unmet := n_unmet + (solution.status is Status.UNMET)) >= _AGREEMENT + len(patterns):
            break
        if solution.status not in (Status.UNMET, Status.INVALID):
            found.append(solution)
            values = np.array([each.history[-1] for each in found])
            margin = loss.negligible(values.min(), 1e-3) + 1e-26 * solution.history[0]
            agreed = np.sum(values <= values.min() + margin) >= _AGREEMENT
            if values.min() <= margin or (agreed and count > len(patterns)):
                break
    if n_unmet and not found:
        raise ConflictError(problem.hard, proved=False)
    if not found:
        return solvers.across(problem, settings, start)
    # Of equally good fits, the first that converged.
    best = min(found, key=lambda each: each.history[-1] + margin * (not each.converged))
    unfinished = loss.likelihood.bounded or not best.converged
    if unfinished and plan.is_dense(problem) and settings.maxiter is None:
        # The dense route lands exactly on the edge of the valid means, if the optimum is there.
        with suppress(ConflictError):
            last = solvers.across(problem, settings, Start(best.params))
            if last.converged and last.history[-1] <= best.history[-1] + margin:
                others = problem.only(at for at in problem.hard if at not in positions).penalties
                params = alternate(problem.only(positions).penalties, others, last.params)
                valid = np.isfinite(problem.objective(params))
                return replace(last, params=params if valid else last.params).after(best)
    return best


def _starts(
    problem: Problem, positions: Sequence[int], seed: int, start: Start | None, explore: bool
) -> Iterator[Floats]:
    loss, rng = problem.loss, np.random.default_rng(seed)
    if start is not None and not explore:
        yield start.params
        return
    origin = interior(problem, None).params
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


def _within_reach(problem: Problem, positions: Sequence[int], params: Floats) -> Floats:
    """Fill the missing ranks of some coefficients with a short step down the gradient."""
    gradient, scales = problem.loss.evaluate(params)[1], problem.loss.scales(params)
    params = params.copy()
    for position in positions:
        columns = problem.penalties[position].columns
        params[columns] -= 1e-2 * gradient[columns] / np.sum(scales[columns] ** 2)
    return params


class _WarmUp:
    """Accelerated MM steps at a small v, on the quadratic model at one point.

    A small v lets the fit leave the set, and so pass between its local minima.
    """

    def __init__(self, problem: Problem, origin: Floats, weight: float) -> None:
        self.problem, self.origin, loss = problem, origin, problem.loss
        design, weights = loss.curvature(origin, "expected")
        diagonal = loss.scales(origin, "expected") ** 2
        self.weights = [
            min(each.v, weight * np.median(diagonal[each.columns])) for each in problem.penalties
        ]
        added = 2 * loss.ridge + 1e-9 * diagonal
        for each, own in zip(problem.penalties, self.weights, strict=True):
            added[each.columns] += own
        self.system = NormalSystem(design, weights, Symmetric.from_diagonal(added))
        self.gradient = loss.evaluate(origin)[1]

    def run(self, params: Floats, n_steps: int) -> Floats:
        """Take some steps, with the extrapolation of Nesterov (1983)."""
        last = params
        for count in range(n_steps):
            ahead, rhs = params + count / (count + 3) * (params - last), -self.gradient
            for each, weight in zip(self.problem.penalties, self.weights, strict=True):
                nearest = each.region.project(ahead[each.columns])
                rhs[each.columns] += weight * (nearest - self.origin[each.columns])
            last, params = params, self.origin + self.system.solve(rhs, 1e-3, 30)
        return params
