"""A covariance of the coefficients, held as a root along the directions in which they can move."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Mask, Matrix, slices, to_dense
from distreg.design.matrices.base import DenseDesign, Design
from distreg.design.matrices.blocks import BlockDesign, SparseDesign
from distreg.design.memory import require_memory
from distreg.inference.notes import (
    Note,
)
from distreg.linalg.square_root import triangle

_BLOCK_CELLS = 2**21
# A sum this much smaller than its terms is zero, given how well open directions are known.
_CANCELLED = 1e-6


@dataclass(frozen=True, eq=False)
class Covariance:
    """The p x p matrix ``(basis @ root) @ (basis @ root).T``, which is formed only on request.

    Attributes
    ----------
    unknown
        Directions, as columns, along which the variance is not known. It is NaN for any function
        of the coefficients that changes along one.
    n_clusters
        The number of clusters, if the errors are clustered; the smaller number for two ways.
    notes
        What the summary must say of the errors.
    """

    SAVED_AS: ClassVar = {"root": "factor"}

    basis: Matrix
    root: Floats
    unknown: Floats | None = None
    n_clusters: int | None = None
    notes: tuple[Note, ...] = ()

    def with_unknown(self, directions: Floats, note: Note) -> Self:
        """Mark the variance as unknown along more directions, and say why."""
        unknown = np.column_stack([each for each in (self.unknown, directions) if each is not None])
        return replace(self, unknown=unknown, notes=tuple(dict.fromkeys((*self.notes, note))))

    def plus(self, other: Self) -> Self:
        """Add another covariance along the same directions."""
        return replace(self, root=triangle(np.hstack([self.root, other.root]).T).T)

    def variances(self) -> Floats:
        """Give the diagonal."""
        basis = self.basis
        if sparse.issparse(basis) and np.diff(basis.tocsr().indptr).max(initial=0) <= 1:
            variances = (basis * basis) @ _squared_lengths(self.root)
        else:
            parts = runs(basis.shape[0], self.root.shape[1])
            variances = np.concatenate([_squared_lengths(basis[run] @ self.root) for run in parts])
        if self.unknown is not None:
            variances[self.unknown.any(axis=1)] = np.nan
        return variances

    def of_rows(self, design: Design) -> Floats:
        """Give the variance of each row's product with the coefficients."""
        variances = np.zeros(design.shape[0])
        for run, block in products(design, self.basis, self.root):
            variances[run] = _squared_lengths(block)
        variances[self.unknown_rows(design)] = np.nan
        return variances

    def unknown_rows(self, design: Design) -> Mask:
        """Mark the rows whose product with the coefficients changes along an unknown direction."""
        return changes_along(design, self.unknown)

    def toarray(self) -> Floats:
        """Give the whole matrix."""
        n_params = self.basis.shape[0]
        require_memory(
            8 * n_params**2, f"The covariance of {n_params:,} coefficients", "Use bse instead."
        )
        root = self.basis @ self.root
        if self.unknown is not None:
            root = np.column_stack([root, np.where(self.unknown.any(axis=1), np.nan, 0.0)])
        return root @ root.T


def changes_along(design: Design, directions: Floats | None) -> Mask:
    """Mark the rows whose product with the coefficients changes along some column of a matrix."""
    marked = np.zeros(design.shape[0], dtype=bool)
    if directions is None:
        return marked
    involved = np.flatnonzero(directions.any(axis=1))
    design, directions = design.take_columns(involved), directions[involved]
    lengths = np.linalg.norm(directions, axis=1)
    stored_sparsely = isinstance(design, BlockDesign | SparseDesign)
    for run in runs(design.shape[0], 16 + directions.shape[1 if stored_sparsely else 0]):
        block = design.take_rows(run)
        values = block.tosparse() if stored_sparsely else block.toarray()
        change = np.linalg.norm(values @ directions, axis=1)
        marked[run] = change > _CANCELLED * (abs(values) @ lengths)
    return marked


def _squared_lengths(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)


def runs(n_rows: int, n_columns: int) -> list[slice]:
    """Cut some rows into runs that are small enough to hold with so many columns."""
    return slices(n_rows, max(_BLOCK_CELLS // max(n_columns, 1), 1))


def products(design: Design, basis: Matrix, root: Floats) -> Iterator[tuple[slice, Floats]]:
    """Give ``design @ basis @ root``, a run of rows at a time."""
    if root.size == 0:
        yield slice(None), np.empty((design.shape[0], 0))
        return
    if basis.shape[0] * root.shape[1] <= max(_BLOCK_CELLS, 2 * root.size):
        root = basis @ root
    else:
        design = design.combine(basis)
    for run in runs(design.shape[0], root.shape[1]):
        yield run, design.take_rows(run).matvec(root)


@dataclass(frozen=True, eq=False)
class AbsorbedCovariance(Covariance):
    """A covariance whose root is sparse in its first `n_levels` rows, and dense in the others."""

    n_levels: int = 0

    @cached_property
    def _parts(self) -> tuple[Matrix, Matrix, Floats, Matrix]:
        """S, A, R and B, where moves a of levels and b of the rest have the following variance.

        It is ``|a S|**2 + |a A + b R|**2 + 2 a B b'``. B spares a wide root from being multiplied
        out. A narrow one does without it, so that no digits cancel in the sum.
        """
        levels, rest = self.root[: self.n_levels], sparse.csr_array(self.root[self.n_levels :])
        shared = np.bincount(rest.indices, minlength=rest.shape[1]) > 0
        zeros = sparse.csr_array((self.n_levels, rest.shape[0]))
        if shared.sum() <= 2 * rest.shape[0]:
            return levels[:, ~shared], levels[:, shared], rest[:, shared].toarray(), zeros
        return levels, zeros, triangle(rest.toarray().T).T, levels @ rest.toarray().T

    def plus(self, other: Self) -> Self:
        # The two share the levels, but may differ in how those follow the rest.
        size = self.n_levels
        basis = sparse.hstack([self.basis, other.basis[:, size:]], format="csr")
        own, added = self.root, other.root
        parts = [[own[:size], added[:size]], [own[size:], None], [None, added[size:]]]
        return replace(self, basis=basis, root=sparse.block_array(parts, format="csr"))

    @cached_property
    def _directions(self) -> tuple[Matrix, Matrix]:
        """The basis along the levels and along the rest, the second dense if it is mostly full."""
        rest = self.basis[:, self.n_levels :]
        full = 4 * rest.nnz > rest.shape[0] * rest.shape[1]
        return self.basis[:, : self.n_levels], rest.toarray() if full else rest

    def variances(self) -> Floats:
        return self.of_rows(SparseDesign(sparse.eye_array(self.basis.shape[0])))

    def of_rows(self, design: Design) -> Floats:
        (levels, following, rest, between), (own, moves) = self._parts, self._directions
        width = max(rest.shape) + np.diff(levels.indptr).max()
        variances, dense = np.zeros(design.shape[0]), isinstance(design, DenseDesign)
        for run in runs(design.shape[0], design.shape[1] if dense else width):
            rows = design.take_rows(run).tosparse()
            on_levels, on_rest = rows @ own, rows @ moves
            spread, shared = on_levels @ levels, to_dense(on_levels @ following) + on_rest @ rest
            variances[run] = (spread * spread).sum(axis=1) + _squared_lengths(shared)
            variances[run] += 2 * ((on_levels @ between) * on_rest).sum(axis=1)
        return np.where(self.unknown_rows(design), np.nan, np.maximum(variances, 0.0))

    def toarray(self) -> Floats:
        n_params = self.basis.shape[0]
        require_memory(
            32 * n_params**2, f"The covariance of {n_params:,} coefficients", "Use bse instead."
        )
        (levels, following, rest, between), (own, moves) = self._parts, self._directions
        spread, root = own @ levels, to_dense(own @ following) + moves @ rest
        mixed = to_dense(own @ between @ moves.T)
        matrix = to_dense(spread @ spread.T) + root @ root.T + mixed + mixed.T
        if self.unknown is not None:
            matrix[self.unknown.any(axis=1)] = matrix[:, self.unknown.any(axis=1)] = np.nan
        return matrix
