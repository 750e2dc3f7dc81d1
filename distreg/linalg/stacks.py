"""Matrices whose variables fall into many small groups, held as stacks of equal blocks.

Groups are padded to one size, so that NumPy works on all of them in one call.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from distreg.arrays import Floats, Indices, Matrix, to_dense
from distreg.linalg.factorisation import NOTHING, BlockDiagonal, Factorisation, factor_stack

# Rows on fewer variables are not worth taking apart, nor groups that padding enlarges so much.
_LEAST_SIZE, _MOST_PADDING = 150, 3


def transposed(stack: Floats) -> Floats:
    """Transpose each matrix of a stack."""
    return stack.swapaxes(-1, -2)


def times(stack: Floats, vectors: Floats) -> Floats:
    """Multiply each matrix of a stack by its own vector."""
    return (stack @ vectors[..., None])[..., 0]


def diagonals(stack: Floats) -> Floats:
    """Give a view of the diagonal of each matrix, which may be written to."""
    return np.einsum("kii->ki", stack)


def padded(stack: Floats) -> Floats:
    """Give positive semidefinite matrices with ones in place of zeros on their diagonals."""
    stack = stack.copy()
    diagonals(stack)[diagonals(stack) == 0] = 1.0
    return stack


@dataclass(frozen=True, eq=False)
class StackedDiagonal(BlockDiagonal):
    """Equal blocks that follow each other, with the blocks of `inverse_root` as `roots`."""

    roots: Floats

    @classmethod
    def of_stack(cls, stack: Floats) -> "StackedDiagonal":
        """Factor each matrix of a stack."""
        if stack.size == 0:
            return cls(NOTHING.inverse_root, NOTHING.null, 0.0, stack)
        roots, null, logdet = factor_stack(stack)
        flat = np.flatnonzero(null.any(axis=1))
        none = sparse.csr_array((roots[:, 0].size, 0))
        null = _block_diagonal(null)[:, flat] if len(flat) else none
        return cls(_block_diagonal(roots), null, logdet, roots)


def _block_diagonal(stack: Floats) -> sparse.csr_array:
    count, size, _ = stack.shape
    columns = np.arange(count * size).reshape(count, size).repeat(size, axis=0).ravel()
    return sparse.csr_array((stack.ravel(), columns, size * np.arange(count * size + 1)))


class Bordered(NamedTuple):
    """The matrix ``[[D, B], [B', C]]``, with a stack of `blocks` for D and one for B."""

    blocks: Floats
    cross: Floats
    corner: Floats

    def factorisation(self) -> Factorisation:
        """Factor the matrix. Its eliminated part is a `StackedDiagonal`."""
        count, size, width = self.cross.shape
        cross = self.cross.reshape(count * size, width)
        return Factorisation.of(StackedDiagonal.of_stack(padded(self.blocks)), cross, self.corner)


@dataclass(frozen=True, eq=False)
class Groups:
    """Gives each variable's group as one of `count` `labels`, or -1 if it is shared by all."""

    labels: Indices
    count: int

    @classmethod
    def of(cls, labels: Indices) -> "Groups":
        """Renumber the groups that occur."""
        used = np.unique(labels[labels >= 0])
        return cls(np.where(labels < 0, -1, np.searchsorted(used, labels)), len(used))

    @classmethod
    def apart(cls, rows: sparse.csr_array) -> "Groups | None":
        """Group the variables that some rows join, if that gives several groups of like size.

        The variables that are in no row are left as shared.
        """
        size, counts = rows.shape[1], np.diff(rows.indptr)
        if size < _LEAST_SIZE:
            return None
        firsts = rows.indices[rows.indptr[:-1][counts > 0]].repeat(counts[counts > 0])
        graph = sparse.coo_array((np.ones(rows.nnz), (firsts, rows.indices)), (size, size))
        labels = connected_components(graph, directed=False)[1]
        groups = cls.of(np.where(np.bincount(rows.indices, minlength=size), labels, -1))
        return groups if groups.count > 2 and groups.even else None

    @property
    def even(self) -> bool:
        """Whether padding the groups to one size wastes little."""
        return self.members.size <= _MOST_PADDING * (len(self.labels) - len(self.shared))

    @cached_property
    def shared(self) -> Indices:
        """The variables of no group."""
        return np.flatnonzero(self.labels < 0)

    @cached_property
    def places(self) -> Indices:
        """Each variable's position in its group, or among the shared ones."""
        order, places = np.argsort(self.labels, kind="stable"), np.empty_like(self.labels)
        places[order] = np.arange(len(order)) - self.labels[order].searchsorted(self.labels[order])
        return places

    @cached_property
    def members(self) -> Indices:
        """A row of variables for each group, padded with the number of variables."""
        own = np.flatnonzero(self.labels >= 0)
        members = np.full((self.count, self.places[own].max(initial=-1) + 1), len(self.labels))
        members[self.labels[own], self.places[own]] = own
        return members

    def gather(self, vector: Floats, padding: float = 0.0) -> Floats:
        """Give the entries of each group as a row."""
        return np.append(vector, padding)[self.members]

    def scatter(self, rows: Floats, shared: Floats | float = 0.0) -> Floats:
        """Give the vector with these entries for the groups and for the shared variables."""
        vector = np.empty(len(self.labels) + 1)
        vector[self.members], vector[self.shared] = rows, shared
        return vector[:-1]

    def of_rows(self, matrix: sparse.csr_array) -> "Groups | None":
        """Give the group in which each row of a matrix lies; None if one reaches into two."""
        labels, counts = np.full(matrix.shape[0], -1), np.diff(matrix.indptr)
        entries = self.labels[matrix.indices]
        labels[counts > 0] = entries[matrix.indptr[:-1][counts > 0]]
        return Groups(labels, self.count) if np.all(labels.repeat(counts) == entries) else None

    def stack(self, matrix: Matrix, rows: "Groups") -> Floats:
        """Give the blocks of a matrix with these groups of columns, and with those of `rows`."""
        stack = np.zeros((*rows.members.shape, self.members.shape[1]))
        if self.count:
            entries = sparse.coo_array(matrix)
            own = (rows.labels[entries.row] >= 0) & (self.labels[entries.col] >= 0)
            row, column = entries.row[own], entries.col[own]
            stack[rows.labels[row], rows.places[row], self.places[column]] = entries.data[own]
        return stack

    def stack_rows(self, rows: sparse.csr_array) -> tuple[Floats, "Groups"]:
        """Give the blocks of rows that each lie in one group, and the rows' groups."""
        groups = self.of_rows(rows)
        assert groups is not None
        return self.stack(rows, groups), groups

    def columns_of(self, stack: Floats) -> sparse.csr_array:
        """Give the non-zero columns of square blocks as vectors over all the variables."""
        group, row, column = np.nonzero(stack * (self.members < len(self.labels))[..., None])
        places = self.members[group, row], group * stack.shape[2] + column
        placed = sparse.csr_array(
            (stack[group, row, column], places), (len(self.labels), self.members.size)
        )
        return placed[:, np.unique(placed.indices)]

    def split(self, matrix: Matrix) -> Bordered:
        """Cut up a symmetric matrix in which no two groups interact."""
        border = np.pad(to_dense(matrix[self.shared]), ((0, 0), (0, 1))).T
        return Bordered(self.stack(matrix, self), border[self.members], border[self.shared])
