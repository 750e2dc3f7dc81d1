"""Starts for a matrix that is both sparse and of low rank."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from distreg.arrays import Floats, Mask
from distreg.solvers.problem import ConflictError, Problem, Settings, Solver

_MOST_HEIGHTS = 5


def guesses(problem: Problem, solve: Solver, settings: Settings) -> Iterator[Floats]:
    """Give the best sparse fit of any rank, and the strongest rectangles of the low-rank fit.

    The non-zero entries of a matrix of rank one always form a rectangle.
    """
    regions = list(enumerate(each.region for each in problem.penalties))
    if not any(region.sparsity for _, region in regions):
        return
    with suppress(ConflictError):
        yield solve(problem.only(at for at, r in regions if not r.low_rank), settings, None).params
        dense = solve(
            problem.only(at for at, r in regions if not r.sparsity), settings, None
        ).params
        for matrix, subset in product(problem.penalties, repeat=2):
            shaped, counted = matrix.region.low_rank, subset.region.sparsity
            if shaped and counted and counted.k and np.array_equal(matrix.columns, subset.columns):
                strengths = dense[matrix.columns].reshape(shaped.shape) ** 2
                for mask in _rectangles(strengths, counted.k * strengths.size // counted.n_groups):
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
