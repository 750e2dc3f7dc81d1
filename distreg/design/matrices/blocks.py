"""Designs that are mostly zeros: sparse matrices, and factors held as level codes."""

import operator
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Matrix, slices, to_dense
from distreg.design.matrices.base import DenseDesign, Design, grouping
from distreg.design.memory import require_dense, require_memory

# Up to this many cells, a dense array beats the overhead of sparse bookkeeping.
SMALL_CELLS = 2**16
_DENSE_GRAM_WIDTH = 2048
_CACHED_ROWS = 2**14
# A dense product is the faster once one cell in so many is not zero.
_DENSE_SPEED = 10


def scale_rows(matrix: Matrix, weights: Floats) -> Matrix:
    """Multiply each row of a dense or CSR matrix by its weight."""
    if not sparse.issparse(matrix):
        return matrix * weights[:, None]
    data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def cross_sparse(fast: sparse.csr_array, slow: sparse.csr_array) -> sparse.csr_array:
    """Multiply every column of one matrix by every column of the other, row by row."""
    fast_counts, slow_counts = (np.diff(part.indptr).astype(np.intp) for part in (fast, slow))
    counts = fast_counts * slow_counts
    starts = np.concatenate([[0], np.cumsum(counts)])
    require_memory(
        64 * int(starts[-1]),
        f"An interaction with {starts[-1]:,} non-zero entries",
        "Use treatment contrasts in it, or fewer levels.",
    )
    rows = np.repeat(np.arange(len(counts)), counts)
    outer, inner = np.divmod(np.arange(starts[-1]) - starts[rows], fast_counts[rows])
    left, right = fast.indptr[rows] + inner, slow.indptr[rows] + outer
    columns = slow.indices[right].astype(np.intp) * fast.shape[1] + fast.indices[left]
    shape = (len(counts), fast.shape[1] * slow.shape[1])
    return sparse.csr_array((fast.data[left] * slow.data[right], columns, starts), shape=shape)


class SparseDesign(Design):
    """A design held as one CSR array of float64.

    `codes` gives each row's level, if the columns are a product with a factor.
    """

    def __init__(self, values: Matrix, codes: Indices | None = None) -> None:
        self.values, self.codes = sparse.csr_array(values), codes
        self.shape = self.values.shape

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return self.values.tocsc()

    def matvec(self, params: Floats) -> Floats:
        return self.values @ params

    def rmatvec(self, values: Floats) -> Floats:
        return self.values.T @ values

    def gram(self, weights: Floats) -> Floats:
        return _sparse_cross(self.values, self.values, weights).toarray()

    def sparse_gram(self, weights: Floats) -> sparse.csr_array:
        return sparse.csr_array(_sparse_cross(self.values, self.values, weights))

    def gram_diagonal(self, weights: Floats) -> Floats:
        return self.values.multiply(self.values).T @ weights

    def take_rows(self, rows: Indices | slice) -> "SparseDesign":
        return SparseDesign(self.values[rows], None if self.codes is None else self.codes[rows])

    def take_columns(self, columns: Indices) -> "SparseDesign":
        return SparseDesign(self._by_column[:, columns], self.codes)

    def combine(self, basis: Matrix) -> Design:
        if sparse.issparse(basis):
            return SparseDesign(self.values @ basis)
        require_dense(self.shape[0], basis.shape[1])
        return DenseDesign(self.values @ basis)

    def toarray(self) -> Floats:
        require_dense(*self.shape)
        return self.values.toarray()

    def tosparse(self) -> sparse.csr_array:
        return self.values

    def sums(self, codes: Indices, n_groups: int, weights: Floats) -> Matrix:
        values, shape = self.values, (n_groups, self.shape[1])
        if n_groups * shape[1] > min(values.nnz, SMALL_CELLS):
            return grouping(codes, n_groups, weights).tocsr() @ values
        # A small table is filled in one pass; the product would visit the rows group by group.
        table = np.zeros(n_groups * shape[1])
        for run in slices(len(codes), _CACHED_ROWS):
            part = scale_rows(_row_view(values, run), weights[run])
            cells = np.repeat(codes[run].astype(np.intp) * shape[1], np.diff(part.indptr))
            table += np.bincount(cells + part.indices, part.data, len(table))
        return sparse.csr_array(table.reshape(shape))


class Indicators:
    """One indicator column for each level of a factor, held as each row's level number."""

    def __init__(self, codes: Indices, n_levels: int) -> None:
        self.codes = codes
        self.shape = (len(codes), n_levels)

    @property
    def values(self) -> sparse.csr_array:
        """The columns as a sparse matrix."""
        return grouping(self.codes, self.shape[1], np.ones(len(self.codes))).T

    def matvec(self, params: Floats) -> Floats:
        return params.take(self.codes, axis=0)

    def rmatvec(self, values: Floats) -> Floats:
        if values.ndim > 1:
            return self.values.T @ values
        return np.bincount(self.codes, values, self.shape[1]).astype(float, copy=False)

    def take_rows(self, rows: Indices | slice) -> "Indicators":
        return Indicators(self.codes[rows], self.shape[1])


Block = Indicators | DenseDesign | SparseDesign


class BlockDesign(Design):
    """The design ``[B1 B2 ...] @ coding``, for dense, indicator and sparse blocks.

    The sparse `coding` holds the contrasts and the order of the columns, so choosing or combining
    columns changes it alone and never expands a factor.
    """

    def __init__(self, blocks: Sequence[Block], coding: Matrix) -> None:
        self.blocks = tuple(blocks)
        self.coding = sparse.csr_array(coding)
        # Views of the coding share its entries, so these must not be sorted later.
        self.coding.sum_duplicates()
        self.shape = (blocks[0].shape[0], coding.shape[1])
        self._spans = _spans(blocks)

    @cached_property
    def codings(self) -> list[sparse.csr_array]:
        """Each block's rows of the coding."""
        return [_row_view(self.coding, span) for span in self._spans]

    def matvec(self, params: Floats) -> Floats:
        raw = self.coding @ params
        total = self.blocks[0].matvec(raw[self._spans[0]])
        for block, span in zip(self.blocks[1:], self._spans[1:], strict=True):
            total += block.matvec(raw[span])
        return total

    def rmatvec(self, values: Floats) -> Floats:
        return self.coding.T @ np.concatenate([block.rmatvec(values) for block in self.blocks])

    def gram(self, weights: Floats) -> Floats:
        width = self.coding.shape[0]
        if width <= _DENSE_GRAM_WIDTH:
            full = _DENSE_SPEED * self.coding.nnz > width * self.shape[1]
            coding = self.coding.toarray() if full else self.coding
            return coding.T @ (coding.T @ self._raw_gram(weights)).T
        total = np.zeros((self.shape[1], self.shape[1]))
        for i, j in self._pairs():
            # The long side is reduced first, so that nothing levels x columns is dense.
            long, short = sorted((i, j), key=lambda k: -self.blocks[k].shape[1])
            cross = self.codings[long].T @ self._cross(long, short, weights)
            part = to_dense(cross @ self.codings[short])
            total += part if i == j else part + part.T
        return total

    def _raw_gram(self, weights: Floats) -> Floats:
        """Give the Gram matrix of the blocks themselves; densely, where many have few zeros."""
        n_rows, width = self.shape[0], self.coding.shape[0]
        raw = np.zeros((width, width))
        stored = [each.values.nnz for each in self.blocks if isinstance(each, SparseDesign)]
        if len(stored) > 2 and _DENSE_SPEED * sum(stored) > n_rows * width:
            values = [each.values for each in self.blocks]
            for rows in slices(n_rows, _CACHED_ROWS // 4):
                parts = [
                    each[rows] if isinstance(each, np.ndarray) else _row_view(each, rows).toarray()
                    for each in values
                ]
                raw += DenseDesign(np.hstack(parts)).gram(weights[rows])
            return raw
        for i, j in self._pairs():
            cross = to_dense(self._cross(i, j, weights))
            raw[self._spans[i], self._spans[j]] = cross
            raw[self._spans[j], self._spans[i]] = cross.T
        return raw

    def sparse_gram(self, weights: Floats) -> sparse.csr_array:
        total = sparse.csr_array((self.shape[1], self.shape[1]))
        for i, j in self._pairs():
            part = (
                self.codings[i].T @ sparse.csr_array(self._cross(i, j, weights)) @ self.codings[j]
            )
            total = total + (part if i == j else part + part.T)
        return total

    def gram_diagonal(self, weights: Floats) -> Floats:
        total = np.zeros(self.shape[1])
        feeds = [np.bincount(part.indices, minlength=len(total)) for part in self.codings]
        for i, j in self._pairs():
            block, left, right = self.blocks[i], self.codings[i], self.codings[j]
            if i == j and isinstance(block, Indicators):
                total += _squared(left).T @ block.rmatvec(weights)
            elif i == j and not isinstance(block, Indicators) and feeds[i].max(initial=0) <= 1:
                total += _squared(left).T @ block.gram_diagonal(weights)
            elif feeds[i] @ feeds[j]:
                shared = np.flatnonzero(feeds[i] * feeds[j])
                product = left[:, shared].multiply(self._cross(i, j, weights) @ right[:, shared])
                total[shared] += (1 if i == j else 2) * product.sum(axis=0)
        return total

    def take_rows(self, rows: Indices | slice) -> Design:
        blocks = [block.take_rows(rows) for block in self.blocks]
        return BlockDesign(blocks, self.coding)  # type: ignore[arg-type]

    def take_columns(self, columns: Indices) -> Design:
        return self._recoded(self.coding[:, columns])

    def combine(self, basis: Matrix) -> Design:
        stored = sum(b.shape[1] if isinstance(b, DenseDesign) else 1 for b in self.blocks)
        if not sparse.issparse(basis) and basis.shape[1] <= stored:
            return DenseDesign(self.matvec(basis))
        return self._recoded(self.coding @ sparse.csr_array(basis))

    def toarray(self) -> Floats:
        require_dense(*self.shape)
        total = np.zeros(self.shape)
        for block, coding in zip(self.blocks, self.codings, strict=True):
            fed = np.unique(coding.indices)
            if isinstance(block, DenseDesign):
                total[:, fed] += block.values @ coding[:, fed]
            elif 4 * coding.nnz > block.shape[1] * len(fed):
                # As for a smooth, the product is dense.
                own = slice(fed[0], fed[-1] + 1)
                total[:, own] += block.values @ coding[:, own].toarray()
            else:
                part = (block.values @ coding).tocoo()
                total[part.row, part.col] += part.data
        return total

    def tosparse(self) -> sparse.csr_array:
        return self._coded([block.values for block in self.blocks])

    def sums(self, codes: Indices, n_groups: int, weights: Floats) -> Matrix:
        groups = Indicators(codes, n_groups)
        parts = [_cross(groups, block, weights) for block in self.blocks]
        return (
            self._coded(parts)
            if any(map(sparse.issparse, parts))
            else np.hstack(parts) @ self.coding
        )

    def _coded(self, parts: Sequence[Matrix]) -> sparse.csr_array:
        return sparse.hstack([sparse.csr_array(each) for each in parts], format="csr") @ self.coding

    def _pairs(self) -> Iterator[tuple[int, int]]:
        return combinations_with_replacement(range(len(self.blocks)), 2)

    def _cross(self, i: int, j: int, weights: Floats) -> Matrix:
        return _cross(self.blocks[i], self.blocks[j], weights)

    def _recoded(self, coding: sparse.csr_array) -> Design:
        """Give the design of another coding, storing no more columns than that needs."""
        blocks: list[Block] = []
        codings = []
        for block, span in zip(self.blocks, self._spans, strict=True):
            part = _row_view(coding, span)
            if not part.nnz:
                continue
            if not isinstance(block, Indicators):
                used, fed = np.flatnonzero(np.diff(part.indptr)), np.unique(part.indices)
                if len(used) < block.shape[1]:
                    block, part = block.take_columns(used), part[used]  # type: ignore[assignment]
                if len(fed) < len(used) and isinstance(block, DenseDesign):
                    block = DenseDesign(block.values @ part[:, fed])
                    part = Indicators(fed, coding.shape[1]).values
            blocks.append(block)
            codings.append(part)
        shape = (self.shape[0], coding.shape[1])
        if not blocks:
            return SparseDesign(sparse.csr_array(shape))
        design = BlockDesign(blocks, sparse.vstack(codings, format="csr"))
        all_dense = len(blocks) == 1 and isinstance(blocks[0], DenseDesign)
        if all_dense or shape[0] * shape[1] <= SMALL_CELLS:
            return DenseDesign(design.toarray())
        return design


def _sparse_cross(
    left: sparse.csr_array, right: sparse.csr_array, weights: Floats
) -> sparse.csr_array:
    """Give ``left.T @ diag(weights) @ right``; if that is small, by runs that stay in the cache."""
    if len(weights) <= _CACHED_ROWS or left.shape[1] * right.shape[1] > SMALL_CELLS:
        return left.T @ scale_rows(right, weights)
    runs = slices(len(weights), _CACHED_ROWS)
    parts = (_sparse_cross(_row_view(left, at), _row_view(right, at), weights[at]) for at in runs)
    return reduce(operator.add, parts)


def _row_view(matrix: sparse.csr_array, span: slice) -> sparse.csr_array:
    """Give a run of rows without the copy that SciPy's slicing makes."""
    starts = matrix.indptr[span.start : span.stop + 1]
    own, shape = slice(starts[0], starts[-1]), (len(starts) - 1, matrix.shape[1])
    return sparse.csr_array((matrix.data[own], matrix.indices[own], starts - starts[0]), shape)


def _squared(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)


def _cross(left: Block, right: Block, weights: Floats) -> Matrix:
    """Give ``left.T @ diag(weights) @ right``, dense or sparse."""
    if not isinstance(left, Indicators):
        if isinstance(right, Indicators):
            return _cross(right, left, weights).T
        if left is right and isinstance(left, DenseDesign):
            return left.gram(weights)
        if isinstance(left, SparseDesign) and isinstance(right, SparseDesign):
            return _sparse_cross(left.values, right.values, weights)
        return left.values.T @ scale_rows(right.values, weights)
    if left is right:
        return sparse.diags_array(left.rmatvec(weights), format="csr")
    if not isinstance(right, Indicators):
        return right.sums(left.codes, left.shape[1], weights)
    shape = (left.shape[1], right.shape[1])
    if shape[0] * shape[1] > max(4 * len(weights), SMALL_CELLS):
        return sparse.csr_array((weights, (left.codes, right.codes)), shape=shape)
    cells = left.codes * shape[1]
    cells += right.codes
    return np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)


def as_design(values: Matrix) -> Design:
    """Give a dense or sparse matrix as a design."""
    return SparseDesign(values) if sparse.issparse(values) else DenseDesign(values)


def gram(values: Matrix, weights: Floats) -> Floats:
    """Give ``values.T @ diag(weights) @ values`` for a dense or sparse matrix."""
    return as_design(values).gram(weights)


def cross(left: Design, right: Design, weights: Floats) -> Floats:
    """Give the dense ``left.T @ diag(weights) @ right``, for two designs of the same rows."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for (first, rows), (second, columns) in product(_coded_blocks(left), _coded_blocks(right)):
        total += to_dense(rows.T @ _cross(first, second, weights) @ columns)
    return total


def _coded_blocks(design: Design) -> list[tuple[Block, sparse.csr_array]]:
    if isinstance(design, BlockDesign):
        return list(zip(design.blocks, design.codings, strict=True))
    block = design if isinstance(design, SparseDesign) else DenseDesign(design.toarray())
    return [(block, sparse.eye_array(design.shape[1], format="csr"))]


def with_columns(design: Design, columns: Indices, values: Floats) -> Design:
    """Give a design in which some columns have other, dense values."""
    if not isinstance(design, BlockDesign | SparseDesign):
        whole = design.toarray().copy()
        whole[:, columns] = values
        return DenseDesign(whole)
    identity = sparse.eye_array(design.shape[1], format="csr")
    blocks, coding = (
        (design.blocks, design.coding) if isinstance(design, BlockDesign) else ((design,), identity)
    )
    others = sparse.diags_array(1.0 - np.isin(np.arange(design.shape[1]), columns))
    coding = sparse.vstack([coding @ others, identity[columns]], format="csr")
    coding.eliminate_zeros()
    return BlockDesign([*blocks, DenseDesign(values)], coding)


def _spans(blocks: Sequence[Block]) -> list[slice]:
    stops = np.cumsum([block.shape[1] for block in blocks]).tolist()
    return [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]
