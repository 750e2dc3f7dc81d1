"""A tenth of the rows of a tall, dense problem, whose fit is a start and a Hessian for all."""

from dataclasses import replace

import numpy as np

from distreg.design.matrices.base import DenseDesign
from distreg.design.sample import Sample
from distreg.likelihood.loss import Totals
from distreg.solvers.problem import Problem

_SHARE = 10
_FEWEST_ROWS = 100_000
_FEWEST_ROWS_A_COLUMN = 1000
_FEWEST_COLUMNS = 8


def pilot_problem(problem: Problem) -> Problem | None:
    """Give the problem on a random share of the rows, or None where that would not pay."""
    loss = problem.loss
    unit, n_rows = loss.likelihood.unit, loss.totals.n_rows
    if (
        not (isinstance(loss.rows, Sample) and isinstance(loss.rows.design, DenseDesign))
        or n_rows < max(_FEWEST_ROWS, _FEWEST_ROWS_A_COLUMN * loss.n_params)
        or loss.n_params < _FEWEST_COLUMNS
        or unit.bounded
        or unit.constant_curvature
        or not problem.convex
    ):
        return None
    # One row at random from each run of ten, so that sorted rows are covered evenly.
    starts = np.arange(0, n_rows - _SHARE + 1, _SHARE)
    sample = loss.rows.counted.take(
        starts + np.random.default_rng(0).integers(_SHARE, size=len(starts))
    )
    return replace(problem, loss=replace(loss, rows=sample, totals=Totals.of(sample)))
