"""Solve a problem with sparsity constraints, by a search over their supports.

Those of infinite v are searched together. Each of finite v is searched in turn, with the supports
of the others fixed, starting from the answer for infinite v.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.sparse import SparseSet
from distreg.solvers.problem import (
    ConflictError,
    Problem,
    Settings,
    Solution,
    Start,
    out_of_iterations,
)
from distreg.solvers.search.budget import Support
from distreg.solvers.search.climbing import Climber
from distreg.solvers.search.feasibility import first_candidate
from distreg.solvers.search.refitting import ROUGH, HardRefitter, Refitter, SoftRefitter, Solver
from distreg.solvers.search.restriction import held_at_zero

_MAX_MOVES = 1000
_MAX_TURNS = 20


def solve(
    problem: Problem, positions: list[int], inner: Solver, settings: Settings, start: Start | None
) -> Solution:
    """Search the supports of the penalties at `positions`; `inner` solves what is left."""
    hard = [at for at in positions if problem.penalties[at].hard]
    guesses = [] if start is None else [start.params]
    if hard == positions:
        return _search(problem, positions, inner, settings, guesses)

    firm = [
        replace(each, v=np.inf) if at in positions else each
        for at, each in enumerate(problem.penalties)
    ]
    best = _search(replace(problem, penalties=tuple(firm)), positions, inner, settings, guesses)
    stages = [[at] for at in positions if at not in hard] + [hard] * bool(hard)
    history, n_idle = [best.history[0]], 0
    for stage in stages * _MAX_TURNS:
        fixed = _fix(problem, [at for at in positions if at not in stage], best.params)
        best = _search(fixed, stage, inner, settings, [best.params, *guesses])
        value = problem.objective(best.params)
        improved = value < history[-1] - problem.loss.negligible(value, 10 * ROUGH)
        history.append(value)
        guesses, n_idle = [], 1 if improved else n_idle + 1
        if n_idle >= len(stages):
            break
    others = {at: force for at, force in enumerate(best.forces) if at not in positions}
    forces = _forces(problem, best.params, others)
    return Solution(best.params, forces, history, len(history) - 1, best.trouble)


def _fix(problem: Problem, positions: Sequence[int], params: Floats) -> Problem:
    """Replace some sparsity constraints by the convex penalty of their present support."""
    penalties = list(problem.penalties)
    for position in positions:
        penalty = penalties[position]
        assert isinstance(penalty.region, SparseSet)
        outside = penalty.columns[~penalty.region.kept(params[penalty.columns])]
        penalties[position] = replace(held_at_zero(outside), v=penalty.v)
    return replace(problem, penalties=tuple(penalties))


def _search(
    problem: Problem, positions: list[int], inner: Solver, settings: Settings, guesses: list[Floats]
) -> Solution:
    """Search one penalty of finite v, or several of infinite v."""
    searched = [problem.penalties[at] for at in positions]
    others = [at for at in range(len(problem.penalties)) if at not in positions]
    rest = replace(problem, penalties=tuple(problem.penalties[at] for at in others))
    refitter = (HardRefitter if searched[0].hard else SoftRefitter)(rest, searched, inner, settings)
    try:
        first = first_candidate(refitter)
    except ConflictError as error:
        at_fault = [others[at] for at in error.positions]
        raise ConflictError(at_fault, with_means=error.with_means) from None
    if first is None:
        hard = [at for at, penalty in enumerate(problem.penalties) if penalty.hard]
        raise ConflictError(hard, with_means=problem.loss.likelihood.unit.bounded)

    climber = Climber(refitter, first, settings.limit(_MAX_MOVES))
    warm = (refitter.refit(_support_of(refitter, guess), guess, np.inf) for guess in guesses)
    climber.search([first, *filter(None, warm)])
    best = refitter.polish(climber.best)
    history = [*(climber.history[:-1] or climber.history), best.value]
    forces = _forces(problem, best.params, dict(zip(others, best.forces(), strict=True)))
    trouble = out_of_iterations(climber.limit) if climber.exhausted else best.trouble
    return Solution(best.params, forces, history, len(history) - 1, trouble, definite=best.definite)


def _support_of(refitter: Refitter, guess: Floats) -> Support:
    return refitter.budget.largest((guess * refitter.scales) ** 2)


def _forces(problem: Problem, params: Floats, known: dict[int, Floats]) -> list[Floats]:
    """Give every penalty's force. The hard sparsity constraints bear what the others leave."""
    left, forces = -problem.loss.evaluate(params)[1], dict(known)
    for position, penalty in enumerate(problem.penalties):
        if position not in forces and not penalty.hard:
            forces[position] = penalty.v * penalty.excess(params)
        if position in forces:
            left[penalty.columns] -= forces[position]
    for position, penalty in enumerate(problem.penalties):
        if position not in forces:
            assert isinstance(penalty.region, SparseSet)
            groups = penalty.region.groups
            unused = np.bincount(groups, params[penalty.columns] != 0) == 0
            forces[position] = left[penalty.columns] * unused[groups]
            left[penalty.columns] -= forces[position]
    return [forces[position] for position in range(len(forces))]
