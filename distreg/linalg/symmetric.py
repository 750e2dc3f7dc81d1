"""Symmetric matrices stored as a diagonal plus a few outer products."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask, Matrix, to_dense


@dataclass(frozen=True, eq=False)
class Symmetric:
    """The matrix ``diag(diagonal) + vectors @ diag(weights) @ vectors.T``.

    The derivative of every built-in projection has this form, with dense or sparse vectors.
    """

    diagonal: Floats
    vectors: Matrix
    weights: Floats

    @classmethod
    def from_diagonal(cls, diagonal: Floats) -> "Symmetric":
        """Build a diagonal matrix."""
        return cls(np.asarray(diagonal, dtype=float), np.empty((len(diagonal), 0)), np.empty(0))

    @classmethod
    def from_dense(cls, matrix: Floats) -> "Symmetric":
        """Store the symmetric part of any square matrix."""
        if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
            return cls.from_diagonal(matrix.diagonal())
        weights, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return cls(np.zeros(len(matrix)), vectors, weights)

    def __matmul__(self, other: Floats) -> Floats:
        """Multiply a vector or a matrix."""
        along = ((self.vectors.T @ other).T * self.weights).T
        return (other.T * self.diagonal).T + self.vectors @ along

    def __add__(self, other: "Symmetric") -> "Symmetric":
        parts = [self.vectors, other.vectors]
        if any(sparse.issparse(part) for part in parts):
            vectors = sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")
        else:
            vectors = np.hstack(parts)
        weights = np.r_[self.weights, other.weights]
        return Symmetric(self.diagonal + other.diagonal, vectors, weights)

    def complement(self, weight: float) -> "Symmetric":
        """Give ``weight * (I - self)``."""
        return Symmetric(weight * (1 - self.diagonal), self.vectors, -weight * self.weights)

    def embed(self, columns: Indices, size: int) -> "Symmetric":
        """Place the matrix at some rows and columns of a larger one that is otherwise zero."""
        diagonal = np.zeros(size)
        diagonal[columns] = self.diagonal
        if sparse.issparse(self.vectors):
            entries = self.vectors.tocoo()
            places = (columns[entries.row], entries.col)
            vectors = sparse.csr_array((entries.data, places), (size, len(self.weights)))
        else:
            vectors = np.zeros((size, len(self.weights)))
            vectors[columns] = self.vectors
        return Symmetric(diagonal, vectors, self.weights)

    def take(self, kept: Mask) -> "Symmetric":
        """Give the matrix of some rows and columns."""
        if kept.all():
            return self
        return Symmetric(self.diagonal[kept], self.vectors[np.flatnonzero(kept)], self.weights)

    def restrict(self, basis: Matrix) -> "Symmetric":
        """Give ``basis.T @ self @ basis`` for a sparse basis with few rows of several entries."""
        mixing = np.flatnonzero((np.diff(basis.indptr) > 1) & (self.diagonal != 0))
        simple = self.diagonal.copy()
        simple[mixing] = 0.0
        outer = Symmetric((basis * basis).T @ simple, basis.T @ self.vectors, self.weights)
        return outer + Symmetric(np.zeros(basis.shape[1]), basis[mixing].T, self.diagonal[mixing])

    def along(self, basis: Matrix) -> Floats:
        """Give ``basis.T @ self @ basis`` as a dense matrix."""
        moved = to_dense(self.vectors.T @ basis)
        return to_dense((basis.T * self.diagonal) @ basis) + (moved.T * self.weights) @ moved

    def main_diagonal(self) -> Floats:
        """Give the diagonal of the whole matrix."""
        return self.diagonal + (self.vectors * self.vectors) @ self.weights

    def toarray(self) -> Floats:
        """Give the dense matrix."""
        vectors = to_dense(self.vectors)
        return np.diag(self.diagonal) + (vectors * self.weights) @ vectors.T

    def root(self) -> Floats:
        """Give rows R such that ``R.T @ R`` is the positive semidefinite part of the matrix."""
        if np.all(self.weights >= 0) and np.all(self.diagonal >= 0):
            entries = np.flatnonzero(self.diagonal)
            rows = np.zeros((len(entries), len(self.diagonal)))
            rows[np.arange(len(entries)), entries] = np.sqrt(self.diagonal[entries])
            return np.vstack([rows, (to_dense(self.vectors) * np.sqrt(self.weights)).T])
        values, vectors = np.linalg.eigh(self.toarray())
        size = max(np.abs(self.diagonal).max(), np.abs(values).max())
        kept = values > 1e-12 * size
        return (vectors[:, kept] * np.sqrt(values[kept])).T
