"""What the columns of any design are: a factor's dummies, a constant, or far from zero."""

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask
from distreg.design.layout import Term
from distreg.design.matrices.base import DenseDesign, Design
from distreg.design.matrices.blocks import BlockDesign, Indicators, SparseDesign, with_columns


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


def dummy_runs(design: Design, least: int) -> list[Indices]:
    """Find the sets of more than `least` columns that are dummies of a factor, largest first."""
    found = []
    if isinstance(design, BlockDesign):
        feeds = np.bincount(design.coding.indices, minlength=design.shape[1])
        for block, coding in zip(design.blocks, design.codings, strict=True):
            plain = np.all(coding.data == 1) and np.diff(coding.indptr).max(initial=0) <= 1
            if isinstance(block, Indicators) and plain:
                own = np.bincount(coding.indices, minlength=len(feeds))
                found.append(np.flatnonzero((own > 0) & (own == feeds)))
    elif isinstance(design, SparseDesign) and design.values.nnz <= 50 * design.shape[0]:
        found = _neighbouring_dummies(design.values.sorted_indices(), least)
    return sorted((each for each in found if len(each) > least), key=len, reverse=True)


def level_of_columns(design: Design) -> Indices:
    """Give the one level in which each column is not zero, or else -1.

    The factor is that, among those in a product with other columns, which so parts the most.
    """
    best = np.full(design.shape[1], -1)
    for block in design.blocks if isinstance(design, BlockDesign) else ():
        if isinstance(block, SparseDesign) and block.codes is not None:
            assert isinstance(design, BlockDesign)
            highest, negated = (_greatest(design, sign * block.codes) for sign in (1.0, -1.0))
            levels = np.where(highest == -negated, highest, -1).astype(np.intp)
            best = levels if np.sum(levels >= 0) > np.sum(best >= 0) else best
    return best


def _greatest(design: BlockDesign, values: Floats) -> Floats:
    """Give each column's greatest value among the rows in which it may be other than zero."""

    def through(matrix: sparse.csr_array, own: Floats) -> Floats:
        found = np.full(matrix.shape[1], -np.inf)
        np.maximum.at(found, matrix.indices, own.repeat(np.diff(matrix.indptr)))
        return found

    raw = [
        np.full(block.shape[1], values.max())
        if isinstance(block, DenseDesign)
        else through(block.values, values)
        for block in design.blocks
    ]
    return through(design.coding, np.concatenate(raw))


def _neighbouring_dummies(values: sparse.csr_array, least: int) -> list[Indices]:
    """Find runs of columns of zeros and ones, in which no row has two ones."""
    size, columns = values.shape[1], values.indices
    stops, last = np.full(size, size), np.zeros(len(columns), dtype=bool)
    last[values.indptr[1:][np.diff(values.indptr) > 0] - 1] = True
    np.minimum.at(stops, columns[~last], columns[1:][~last[:-1]])
    stops[columns[values.data != 1]] = columns[values.data != 1]
    stops, found, starts = np.minimum.accumulate(stops[::-1])[::-1], [], np.arange(size)
    while (stops - starts).max() > least:
        start = int(np.argmax(stops - starts))
        found.append(np.arange(start, stops[start]))
        stops = np.where(starts < stops[start], np.minimum(stops, start), stops)
    return found


def _coded_rows(design: Design, columns: Indices) -> tuple[sparse.csr_array, Indices | slice]:
    """Give some columns as ``rows[codes]``: with stored codes, if one block feeds them."""
    if isinstance(design, BlockDesign):
        wanted = np.zeros(design.shape[1], dtype=bool)
        wanted[columns] = True
        pairs = zip(design.blocks, design.codings, strict=True)
        feeding = [(block, coding) for block, coding in pairs if wanted[coding.indices].any()]
        if len(feeding) == 1 and isinstance(feeding[0][0], Indicators):
            return feeding[0][1][:, columns], feeding[0][0].codes
    return design.take_columns(columns).tosparse(), slice(None)


def _dummy_numbers(rows: sparse.csr_array) -> Indices:
    """Give the column of each row's one entry, counted from 1; 0 for a row with none."""
    numbers, present = np.zeros(rows.shape[0], dtype=np.intp), np.diff(rows.indptr) > 0
    numbers[present] = rows.indices[rows.indptr[:-1][present]] + 1
    return numbers


def _nearest_levels(rows: sparse.csr_array, effects: sparse.csr_array) -> Indices:
    """Give, for each of some rows, the nearest row of a factor's `effects`."""
    if np.diff(effects.indptr).max() <= 1 and effects.nnz == effects.shape[1]:
        level_of = np.zeros(effects.shape[1] + 1, dtype=np.intp)
        level_of[_dummy_numbers(effects)] = np.arange(effects.shape[0])
        return level_of[_dummy_numbers(rows)]
    contrasts = effects.toarray()
    return np.argmax(rows @ contrasts.T - np.sum(contrasts**2, axis=1) / 2, axis=1)


def dummy_codes(design: Design, columns: Indices) -> Indices:
    """Give the one among some dummies that each row has, counted from 1; 0 if it has none."""
    rows, codes = _coded_rows(design, columns)
    return _dummy_numbers(rows)[codes]


def level_codes(design: Design, term: Term) -> Indices:
    """Give each row's level of a factor or steps term, as a row number of its effects."""
    assert term.effects is not None
    rows, codes = _coded_rows(design, term.columns)
    return _nearest_levels(rows, term.effects.matrix)[codes]


def factor_codes(design: Design, columns: Indices, effects: sparse.csr_array) -> Indices | None:
    """Give each row's level, if every row of these columns is a row of `effects`."""
    rows, codes = _coded_rows(design, columns)
    parts = ("indptr", "indices", "data")
    if all(np.array_equal(getattr(rows, each), getattr(effects, each)) for each in parts):
        return np.arange(rows.shape[0]) if isinstance(codes, slice) else codes
    levels = _nearest_levels(rows, effects)
    return None if np.diff((effects[levels] - rows).indptr)[codes].any() else levels[codes]


def copy_columns(design: Design, kept: Mask, *, centred: bool) -> tuple[Design, Floats]:
    """Give some columns, densely if they are few, and what was taken from each.

    If `centred`, those whose mean is large beside their spread lose that mean.
    """
    n_rows, n_columns = design.shape[0], int(kept.sum())
    if n_columns == 0:
        return DenseDesign(np.empty((n_rows, 0))), np.empty(0)
    means, squares = (each[kept] for each in moments(design))
    centre = np.where(centred & (means**2 > 0.75 * squares), means, 0.0)
    if n_columns <= 16 or n_rows * n_columns < 1e5:
        # Products with a few long columns are fastest where each is contiguous.
        values = design.matvec(np.eye(len(kept))[:, kept])
        return DenseDesign(np.subtract(values, centre, order="F")), centre
    design, far = design.take_columns(np.flatnonzero(kept)), np.flatnonzero(centre)
    if len(far):
        design = with_columns(design, far, design.take_columns(far).toarray() - centre[far])
    return design, centre
