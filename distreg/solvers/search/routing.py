"""Hand each sparsity and rank constraint to its search, and the rest to the local solvers."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats
from distreg.constraints.box import BoxSet
from distreg.constraints.rank import RankSet
from distreg.constraints.sparse import SparseSet
from distreg.design.matrices.blocks import SparseDesign
from distreg.design.sample import Sample
from distreg.likelihood.choice import likelihood_for
from distreg.likelihood.loss import Loss, Totals
from distreg.solvers import bregman
from distreg.solvers.local import solve_locally
from distreg.solvers.problem import Penalty, Problem, Settings, Solution, Start
from distreg.solvers.search import low_rank, patterns, supports


def is_searched(penalty: Penalty) -> bool:
    """Tell whether a penalty is one of sparsity or rank."""
    return isinstance(penalty.region, SparseSet | RankSet)


def solve(
    problem: Problem, settings: Settings, start: Start | None, *, explore: bool = True
) -> Solution:
    """Minimise the objective. Without `explore`, a rank is followed only from the start given."""
    if any(map(is_searched, problem.penalties)):
        problem = replace(problem, penalties=tuple(map(_simplified, problem.penalties)))
    ranks, in_matrix = [], np.zeros(problem.loss.n_params, dtype=bool)
    for position, penalty in enumerate(problem.penalties):
        if isinstance(penalty.region, RankSet) and not in_matrix[penalty.columns].any():
            ranks.append(position)
            in_matrix[penalty.columns] = True
    # Zeros within a low-rank matrix cannot be chosen one by one, so the rank solver finds them.
    subsets = [
        position
        for position, penalty in enumerate(problem.penalties)
        if isinstance(penalty.region, SparseSet) and not in_matrix[penalty.columns].any()
    ]
    if subsets:
        return supports.solve(problem, subsets, partial(solve, explore=False), settings, start)
    if not problem.euclidean:
        return bregman.solve(problem, settings, start)
    if ranks:
        guesses = []
        if explore and any(isinstance(each.region, SparseSet) for each in problem.penalties):
            guesses = list(patterns.guesses(problem, partial(solve, settings=settings, start=None)))
        return low_rank.solve(problem, ranks, settings, start, guesses, explore=explore)
    return solve_locally(problem, settings, start)


def _simplified(penalty: Penalty) -> Penalty:
    """Give a constraint that allows everything, or only zero, in its simplest form."""
    if not (is_searched(penalty) and penalty.region.convex):
        return penalty
    size = len(penalty.columns)
    if penalty.region.project(np.ones(size)).any():
        return replace(penalty, region=BoxSet(np.full(size, -np.inf), np.full(size, np.inf)))
    return replace(penalty, region=SparseSet(0, np.zeros(size, dtype=np.intp)))


def project(penalties: tuple[Penalty, ...], point: Floats) -> Floats:
    """Search for the nearest point of all the sets, as least squares on an identity design."""
    size = len(point)
    rows = Sample(SparseDesign(sparse.eye_array(size)), point, pd.RangeIndex(size))
    loss = Loss(rows, likelihood_for(None), np.zeros(size), Totals.of(rows))
    hard = tuple(replace(penalty.euclidean(), v=np.inf) for penalty in penalties)
    return solve(Problem(loss, hard, np.zeros(size)), Settings(tol=1e-10), Start(point)).params
