"""Starts for a matrix that is both sparse and of low rank."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from distreg.arrays import Floats, Mask
from distreg.constraints.rank import RankSet
from distreg.constraints.sparse import SparseSet
from distreg.solvers.problem import ConflictError, Problem, Solution

_MOST_HEIGHTS = 5


def guesses(problem: Problem, solve: Callable[[Problem], Solution]) -> Iterator[Floats]:
    """Give the best sparse fit of any rank, and the strongest rectangles of the low-rank fit.

    The non-zero entries of a matrix of rank one always form a rectangle.
    """

    def without(kind: type) -> Floats:
        kept = (each for each in problem.penalties if not isinstance(each.region, kind))
        return solve(replace(problem, penalties=tuple(kept))).params

    with suppress(ConflictError):
        yield without(RankSet)
        dense = without(SparseSet)
        for matrix in problem.penalties:
            for subset in problem.penalties:
                shaped, counted = matrix.region, subset.region
                if not (isinstance(shaped, RankSet) and isinstance(counted, SparseSet)):
                    continue
                if counted.k and np.array_equal(matrix.columns, subset.columns):
                    strengths = dense[matrix.columns].reshape(shaped.shape) ** 2
                    size = counted.k * strengths.size // counted.n_groups
                    for mask in _rectangles(strengths, size):
                        params = dense.copy()
                        params[matrix.columns] *= mask.ravel()
                        yield params


def _rectangles(strengths: Floats, size: int) -> Iterator[Mask]:
    """Mark rectangles of at most `size` cells and of several heights, each over strong cells."""
    n_rows, n_columns = strengths.shape
    lowest, highest = np.clip([size // n_columns, size], 1, n_rows)
    for height in np.unique(np.rint(np.geomspace(lowest, highest, _MOST_HEIGHTS)).astype(int)):
        columns = np.ones(n_columns, dtype=bool)
        for _ in range(3):
            rows = np.argsort(np.argsort(-strengths @ columns)) < height
            columns = np.argsort(np.argsort(rows @ -strengths)) < size // height
        yield np.outer(rows, columns)
