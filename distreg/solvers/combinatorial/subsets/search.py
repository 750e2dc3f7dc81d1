"""Solve a problem with sparsity constraints, by a search over their supports.

Those of infinite v are searched together. Each of finite v is searched in turn, with the supports
of the others fixed, starting from the answer for infinite v.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distreg.arrays import Floats
from distreg.linalg.square_root import positive
from distreg.linalg.status import Status
from distreg.solvers.combinatorial.subsets.budget import Support, sparsity_of
from distreg.solvers.combinatorial.subsets.first_support import first_candidate
from distreg.solvers.combinatorial.subsets.local_search import LocalSearch
from distreg.solvers.combinatorial.subsets.proof import lower_bound
from distreg.solvers.combinatorial.subsets.refitting import (
    ROUGH,
    HardRefitter,
    Refitter,
    SoftRefitter,
)
from distreg.solvers.combinatorial.subsets.restriction import held_at_zero
from distreg.solvers.problem import (
    ConflictError,
    Iterate,
    Problem,
    Settings,
    Solution,
    Solver,
    Start,
)

_MAX_MOVES = 1000
_MAX_TURNS = 20


def solve(
    problem: Problem,
    positions: Sequence[int],
    inner: Solver,
    settings: Settings,
    start: Start | None,
) -> Solution:
    """Search the supports of the penalties at `positions`; `inner` solves what is left."""
    hard = [at for at in positions if problem.penalties[at].hard]
    guesses = [] if start is None else [start.params]
    if len(hard) == len(positions):
        return _search(problem, positions, inner, settings, guesses)

    hardened = [
        replace(each, v=np.inf) if at in positions else each
        for at, each in enumerate(problem.penalties)
    ]
    # Searches that take turns prove nothing about the whole.
    unproved = replace(settings, certify=0)
    best = _search(replace(problem, penalties=tuple(hardened)), positions, inner, unproved, guesses)
    settings = settings if len(positions) == 1 else unproved
    stages = [[at] for at in positions if at not in hard] + ([hard] if hard else [])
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
    others = {
        at: multiplier for at, multiplier in enumerate(best.multipliers) if at not in positions
    }
    multipliers = _multipliers(problem, problem.at(best.params), others)
    return replace(best, multipliers=multipliers, history=history, n_iter=len(history) - 1)


def _fix(problem: Problem, positions: Sequence[int], params: Floats) -> Problem:
    """Replace some sparsity constraints by the convex penalty of their present support."""
    penalties = list(problem.penalties)
    for position in positions:
        penalty = penalties[position]
        outside = penalty.columns[~sparsity_of(penalty).kept(params[penalty.columns])]
        penalties[position] = held_at_zero(outside, penalty.v)
    return replace(problem, penalties=tuple(penalties))


def _search(
    problem: Problem,
    positions: Sequence[int],
    inner: Solver,
    settings: Settings,
    guesses: list[Floats],
) -> Solution:
    """Search one penalty of finite v, or several of infinite v."""
    searched = [problem.penalties[at] for at in positions]
    others = [at for at in range(len(problem.penalties)) if at not in positions]
    kind = HardRefitter if searched[0].hard else SoftRefitter
    refitter = kind(problem.only(others), searched, inner, settings)
    try:
        first, proved = first_candidate(refitter)
    except ConflictError as error:
        raise error.among(others) from None
    if first is None:
        with_means = problem.loss.likelihood.bounded
        raise ConflictError(problem.hard, with_means=with_means, proved=proved)

    searcher = LocalSearch(refitter, first, settings.limit(_MAX_MOVES))
    warm = (refitter.refit(_support_of(refitter, guess), guess, np.inf) for guess in guesses)
    searcher.search([first, *filter(None, warm)])
    bound = lower_bound(searcher)
    best = refitter.polish(searcher.best)
    history = [*(searcher.history[:-1] or searcher.history), best.value]
    end, last = problem.at(best.params), best.solution
    assert last is not None
    return Solution(
        best.params,
        _multipliers(problem, end, dict(zip(others, best.multipliers(), strict=True))),
        history,
        len(history) - 1,
        Status.SEARCH_LIMIT if searcher.exhausted else last.status,
        lowest=searcher.best.value,
        residual=last.residual,
        scales=positive(refitter.scales * np.sqrt(problem.loss.usual_row[0])),
        evaluated=end,
        definite=searched[0].hard and last.root is not None and last.root.full_rank,
        bound=bound,
    )


def _support_of(refitter: Refitter, guess: Floats) -> Support:
    return refitter.budget.largest((guess * refitter.scales) ** 2)


def _multipliers(problem: Problem, end: Iterate, known: dict[int, Floats]) -> list[Floats]:
    """Give every penalty's multiplier. The hard sparsity constraints bear what the others leave."""
    params, left, multipliers = end.params, -end.gradient, dict(known)
    for position, penalty in enumerate(problem.penalties):
        if position not in multipliers and not penalty.hard:
            multipliers[position] = penalty.v * penalty.excess(params)
        if position in multipliers:
            left[penalty.columns] -= multipliers[position]
    for position, penalty in enumerate(problem.penalties):
        if position not in multipliers:
            groups = sparsity_of(penalty).groups
            unused = np.bincount(groups, params[penalty.columns] != 0) == 0
            multipliers[position] = left[penalty.columns] * unused[groups]
            left[penalty.columns] -= multipliers[position]
    return [multipliers[position] for position in range(len(multipliers))]
