"""Notice a k or a rank that is more than the design can use."""

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.design.sample import Sample
from distreg.inference.notes import Note, RankTooHigh, SubsetTooLarge
from distreg.linalg.square_root import NULL_TOLERANCE, positive
from distreg.penalties.base import Penalty
from distreg.solvers import plan
from distreg.solvers.problem import Problem


def size_warnings(problem: Problem, params: Floats) -> list[Note]:
    """Give a note on each sparsity or rank constraint that asks for too much."""
    notes: list[Note] = []
    for penalty in problem.penalties:
        matrix, region = penalty.region.low_rank, penalty.region.sparsity
        if matrix and matrix.rank > min(matrix.shape):
            notes.append(RankTooHigh(matrix.rank, matrix.shape))
        elif region:
            grouped, most = region.n_groups < len(region.groups), region.n_groups
            if not grouped:
                most = _usable_columns(problem, penalty, region.k, params)
            if region.k > most:
                notes.append(SubsetTooLarge(region.k, most, grouped))
    return notes


def _usable_columns(problem: Problem, penalty: Penalty, k: int, params: Floats) -> int:
    """Give the rank of a constraint's columns beside the unconstrained ones; k if it is more."""
    loss, is_free = problem.loss, np.ones(len(params), dtype=bool)
    for each in problem.penalties:
        is_free[each.columns] &= each.region.convex and each is not penalty
    free, most = np.flatnonzero(is_free), min(k, len(penalty.columns))
    # The search takes no dependent column unless something else holds the fit together.
    searched = len(problem.penalties) == 1 and penalty.hard and not penalty.region.convex
    if searched and not loss.ridge.any() and np.count_nonzero(params[penalty.columns]) == k:
        return k
    if most + len(free) > plan.MOST_EXAMINED or not isinstance(loss.rows, Sample):
        return min(most, loss.n_predictions)
    design, weights = loss.curvature(params, "prior")
    lengths = np.sqrt(positive(design.gram_diagonal(weights)))

    def mixed(columns: Indices, count: int) -> Floats:
        # Random combinations of the columns have their rank, if that is no more than `count`.
        mix = np.zeros((len(params), count))
        mix[columns] = np.random.default_rng(0).normal(size=(len(columns), count))
        return mix / lengths[:, None]

    both = design.combine(np.hstack([mixed(free, len(free)), mixed(penalty.columns, most)]))
    factor = both.triangular_factor(weights)
    total, kept = (
        int(np.linalg.matrix_rank(part, NULL_TOLERANCE)) if part.size else 0
        for part in (factor, factor[:, : len(free)])
    )
    return total - kept
