"""What the columns of any design are: a factor's dummies, a constant, or far from zero."""

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask, Matrix
from distreg.design.matrices.base import Design


def moments(design: Design) -> tuple[Floats, Floats]:
    """Give each column's mean and mean square over a hundred rows, evenly spread."""
    some = design.take_rows(np.linspace(0, design.shape[0] - 1, 101).astype(np.intp))
    shares = np.full(some.shape[0], 1 / some.shape[0])
    return some.rmatvec(shares), some.gram_diagonal(shares)


def constant_column(design: Design, eligible: Mask) -> tuple[int, float] | None:
    """Give the position and the value of an eligible column that is a constant other than zero."""
    if not eligible.any():
        return None
    means, squares = moments(design)
    for at in np.flatnonzero(eligible & (means**2 > (1 - 1e-12) * squares)):
        values = design.matvec(np.eye(1, design.shape[1], int(at))[0])
        if np.all(values == values[0]):
            return int(at), float(values[0])
    return None


def factor_codes(design: Design, columns: Indices, effects: sparse.csr_array) -> Indices | None:
    """Give each row's level, if every row of these columns is a row of `effects`."""
    probe = np.zeros(design.shape[1])
    probe[columns] = np.arange(1, len(columns) + 1)
    level_of = np.zeros(len(columns) + 1, dtype=np.intp)
    level_of[(effects @ probe[columns]).astype(np.intp)] = np.arange(effects.shape[0])
    codes = level_of[np.clip(design.matvec(probe), 0, len(columns)).astype(np.intp)]
    probe[columns] = np.random.default_rng(0).uniform(1, 2, len(columns))
    same = np.array_equal(design.matvec(probe), (effects @ probe[columns])[codes])
    return codes if same else None


def copy_columns(design: Design, kept: Mask, *, centred: bool) -> tuple[Matrix, Floats]:
    """Copy some columns, sparsely if they are many and mostly zero; give what was taken from each.

    If `centred`, those whose mean is large beside their spread lose that mean.
    """
    n_rows, n_columns = design.shape[0], int(kept.sum())
    if n_columns == 0:
        return np.empty((n_rows, 0)), np.empty(0)
    means, squares = (each[kept] for each in moments(design))
    centre = np.where(centred & (means**2 > 0.75 * squares), means, 0.0)
    if n_columns <= 24 or n_rows * n_columns < 1e6:
        # Products with a few long columns are fastest where each is contiguous.
        values = design.matvec(np.eye(len(kept))[:, kept])
        return np.subtract(values, centre, order="F"), centre
    blocks = (design.take_rows(rows).toarray()[:, kept] - centre for rows in design.row_blocks())
    stacked = sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    return stacked if stacked.nnz < n_rows * n_columns / 4 else stacked.toarray(), centre
