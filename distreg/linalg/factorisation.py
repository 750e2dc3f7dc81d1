"""Factor a positive semidefinite matrix, with a block-diagonal part eliminated if it has one.

For ``M = [[D, B], [B', C]]``, a move along the last variables in which the first follow by
``-inv(D) B`` is orthogonal to them under M, and has the Schur complement ``C - B' inv(D) B`` as its
matrix (Frisch and Waugh 1933; Lovell 1963). Only that complement is held densely. Where a matrix is
singular, inverses are generalised ones and determinants leave out the flat directions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from distreg.arrays import Floats, Indices, Matrix, to_dense
from distreg.linalg.square_root import (
    SUSPECT_EIGENVALUE,
    SquareRoot,
    cholesky_root,
    positive,
    refined_root,
    solve_triangle,
    triangle,
)

# With a diagonal of ones, an eigenvalue below this is rounding in the matrix itself.
_ROUNDING = 1e-12
# For directions V, gives ``M @ V`` and ``V' M V`` from the data, without forming M.
Remeasure = Callable[[Floats], tuple[Floats, Floats]]


class Solvable(Protocol):
    """A matrix D that can be eliminated."""

    def solve(self, rhs: Floats) -> Floats:
        """Give a solution of ``D x = rhs``, for a vector or each column of a matrix."""


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """A matrix D whose variables fall into small groups that do not interact.

    Attributes
    ----------
    inverse_root
        The square, block-diagonal W with ``W @ W.T == inv(D)``. A flat direction has a zero column.
    null
        The flat directions, as columns.
    logdet
        The logarithm of the determinant.
    """

    inverse_root: sparse.csr_array
    null: sparse.csr_array
    logdet: float

    @classmethod
    def of(cls, matrix: Matrix) -> "BlockDiagonal":
        """Factor a sparse matrix block by block, or a diagonal that is given as a vector."""
        size = matrix.shape[0]
        if matrix.ndim == 1 or matrix.nnz == np.count_nonzero(matrix.diagonal()):
            diagonal = matrix if matrix.ndim == 1 else matrix.diagonal()
            flat = np.flatnonzero(~(diagonal > 0))
            roots = (diagonal > 0) / np.sqrt(positive(diagonal))
            null = sparse.csr_array(
                (np.ones(len(flat)), (flat, range(len(flat)))), (size, len(flat))
            )
            return cls(diagonal_matrix(roots), null, float(np.log(positive(diagonal)).sum()))
        stacks = stacked_blocks(matrix)
        roots, nulls, logdets = zip(*(factor_stack(stack) for _, stack in stacks), strict=True)
        members = [each for each, _ in stacks]
        null = from_stacks(members, nulls, size)
        return cls(
            from_stacks(members, roots, size), null[:, np.unique(null.indices)], sum(logdets)
        )

    @property
    def rank(self) -> int:
        """The number of directions that are not flat."""
        return self.null.shape[0] - self.null.shape[1]

    def solve(self, rhs: Matrix) -> Matrix:
        """Give a solution of ``D x = rhs``, for a vector or each column of a matrix."""
        if rhs.shape[0] == 0:
            return rhs
        return self.inverse_root @ (self.inverse_root.T @ rhs)


def diagonal_matrix(values: Floats) -> sparse.csr_array:
    """Give a sparse diagonal matrix."""
    size = len(values)
    return sparse.csr_array((values, np.arange(size), np.arange(size + 1)), (size, size))


def stacked_blocks(matrix: Matrix) -> list[tuple[Indices, Floats]]:
    """Give, for each size of block in a sparse matrix, the blocks' variables and their entries."""
    entries = sparse.csr_array(matrix).tocoo()
    block = connected_components(entries, directed=False)[1]
    sizes, order = np.bincount(block)[block], np.argsort(block, kind="stable")
    found, place = [], np.empty(len(block), dtype=np.intp)
    for size in np.unique(sizes):
        members = order[sizes[order] == size]
        place[members], own = np.arange(len(members)), sizes[entries.row] == size
        stack = np.zeros((len(members), size))
        stack[place[entries.row[own]], place[entries.col[own]] % size] = entries.data[own]
        found.append((members.reshape(-1, size), stack.reshape(-1, size, size)))
    return found


def from_stacks(members: list[Indices], stacks: Matrix, size: int) -> sparse.csr_array:
    """Invert `stacked_blocks`."""
    rows = np.concatenate([each.repeat(each.shape[1], axis=1).ravel() for each in members])
    columns = np.concatenate([np.tile(each, each.shape[1]).ravel() for each in members])
    values = np.concatenate([each.ravel() for each in stacks])
    kept = values != 0
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), (size, size))


def factor_stack(stack: Floats) -> tuple[Floats, Floats, float]:
    """Give the inverse roots and the flat directions of equal blocks, and their log determinant."""
    scales = np.sqrt(positive(np.einsum("kii->ki", stack)))[..., None]
    scaled, logdet = stack / scales / scales.transpose(0, 2, 1), 2 * np.log(scales).sum()
    try:
        lower = np.linalg.cholesky(scaled)
        pivots = np.einsum("kii->ki", lower)
        if pivots.min() ** 2 > SUSPECT_EIGENVALUE:
            roots = np.triu(np.linalg.inv(lower).transpose(0, 2, 1))
            return roots / scales, 0 * stack, logdet + 2 * np.log(pivots).sum()
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(scaled)
    flat = (values <= _ROUNDING)[:, None]
    values = np.where(flat, 1.0, values[:, None])
    null = vectors * flat * (np.abs(vectors) > np.sqrt(_ROUNDING)) / scales
    return vectors * ~flat / np.sqrt(values) / scales, null, logdet + np.log(values).sum()


NOTHING = BlockDiagonal.of(np.empty(0))


@dataclass(frozen=True, eq=False)
class Factorisation:
    """The matrix M, with the variables of D first. A dense matrix has none of those.

    Attributes
    ----------
    eliminated
        D. `logdet` and the parts of the inverse need it to be a `BlockDiagonal`.
    followers
        ``inv(D) B``.
    schur
        The Schur complement, with the scales that it had before anything cancelled.
    """

    eliminated: Solvable
    followers: Floats
    schur: SquareRoot

    @classmethod
    def dense(cls, matrix: Floats, remeasure: Remeasure | None = None) -> "Factorisation":
        """Factor a matrix as it is."""
        return cls.of(NOTHING, matrix[:0], matrix, remeasure)

    @classmethod
    def of(
        cls, eliminated: Solvable, cross: Matrix, corner: Floats, remeasure: Remeasure | None = None
    ) -> "Factorisation":
        """Factor M from D, B and C. With `remeasure`, weak directions keep twice the digits."""
        followers = eliminated.solve(to_dense(cross))
        schur = corner - to_dense(cross.T @ followers)
        scales = positive(np.sqrt(np.abs(corner.diagonal())))
        root = cholesky_root(schur)
        if root is not None and np.all((root.rows.diagonal() / scales) ** 2 > SUSPECT_EIGENVALUE):
            return cls(eliminated, followers, SquareRoot(root.rows, scales))
        if remeasure is None:
            values, vectors = np.linalg.eigh(schur / scales / scales[:, None])
            kept = values > _ROUNDING
            rows = (vectors[:, kept] * np.sqrt(values[kept])).T * scales
            return cls(eliminated, followers, SquareRoot(rows, scales))

        def along(weak: Floats) -> tuple[Floats, Floats]:
            product, inner = remeasure(np.vstack([-followers @ weak, weak]))
            return product[len(followers) :] - followers.T @ product[: len(followers)], inner

        return cls(eliminated, followers, refined_root(schur, along, scales))

    @property
    def blocks(self) -> BlockDiagonal:
        """D, where it is block-diagonal."""
        assert isinstance(self.eliminated, BlockDiagonal)
        return self.eliminated

    @cached_property
    def _triangle(self) -> tuple[Indices, Floats]:
        """Independent variables of the Schur complement, and their scaled triangular root."""
        rows = self.schur.rows / self.schur.scales
        if self.schur.full_rank:
            return np.arange(len(rows)), triangle(rows) if np.tril(rows, -1).any() else rows
        if len(rows) == 0:
            return np.arange(0), np.empty((0, 0))
        upper, order = linalg.qr(rows, mode="r", pivoting=True)
        return order[: len(rows)], upper[:, : len(rows)]

    @cached_property
    def schur_inverse_root(self) -> Floats:
        """R with ``R @ R.T`` the inverse of the Schur complement."""
        (kept, upper), scales = self._triangle, self.schur.scales
        root = np.zeros((len(scales), len(kept)))
        root[kept] = solve_triangle(upper, np.eye(len(kept))) / scales[kept, None]
        return root

    @cached_property
    def following_root(self) -> Floats:
        """F with ``inv(M) == F @ F.T`` plus ``inv(D)`` in the corner of D."""
        return np.vstack([-self.followers @ self.schur_inverse_root, self.schur_inverse_root])

    @property
    def rank(self) -> int:
        """The number of directions that are not flat."""
        return self.blocks.rank + len(self.schur.rows)

    @property
    def logdet(self) -> float:
        """The logarithm of the determinant."""
        kept, upper = self._triangle
        pivots = np.abs(upper.diagonal()) * self.schur.scales[kept]
        return self.blocks.logdet + 2 * float(np.log(pivots).sum())

    def solve(self, rhs: Floats) -> Floats:
        """Give a solution of ``M x = rhs``, for a vector or each column of a matrix."""
        first, rest = np.split(rhs, [len(self.followers)])
        root = self.schur_inverse_root
        last = root @ (root.T @ (rest - self.followers.T @ first))
        return np.concatenate([self.eliminated.solve(first) - self.followers @ last, last])

    def inverse_diagonal(self) -> Floats:
        """Give the diagonal of the inverse."""
        own, following = self.blocks.inverse_root, self.following_root
        diagonal = np.einsum("ij,ij->i", following, following)
        diagonal[: own.shape[0]] += (own * own).sum(axis=1)
        return diagonal
