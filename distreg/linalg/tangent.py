"""The matrices of one rank near ``L = U diag(s) V'``: to first order, ``L + U A' + C V'``.

The curvature of that set is the Weingarten map of Vandereycken (2013).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices
from distreg.linalg.square_root import positive


def tangent_map(left: Floats, right: Floats) -> sparse.csr_array:
    """Give the map from the rows of A, and then of C, to the entries of ``U A' + C V'``."""
    (n_rows, rank), n_columns = left.shape, len(right)
    i, j = np.divmod(np.arange(n_rows * n_columns), n_columns)
    places = np.arange((n_columns + n_rows) * rank).reshape(-1, rank)
    entries = np.hstack([left[i], right[j]]).ravel()
    columns = np.hstack([places[j], places[n_columns + i]]).ravel()
    starts = 2 * rank * np.arange(len(i) + 1)
    return sparse.csr_array((entries, columns, starts), shape=(len(i), places.size))


@dataclass(frozen=True, eq=False)
class TangentSpace:
    """U, s and V of the matrix that lies at `columns` of a longer vector, row by row.

    Its coordinates are those of A and then those of C.
    """

    columns: Indices
    left: Floats
    values: Floats
    right: Floats

    @property
    def entries(self) -> Floats:
        """The matrix, row by row."""
        return (self.left * self.values @ self.right.T).ravel()

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.left.size + self.right.size

    def _split(self, step: Floats) -> tuple[Floats, Floats]:
        first, second = step[: self.right.size], step[self.right.size :]
        return first.reshape(self.right.shape), second.reshape(self.left.shape)

    def change(self, step: Floats) -> Floats:
        """Give ``U A' + C V'``."""
        across, down = self._split(step)
        return (self.left @ across.T + down @ self.right.T).ravel()

    def basis(self, length: int) -> sparse.csr_array:
        """Give the matrix that `change` multiplies by, placed in the longer vector."""
        own = tangent_map(self.left, self.right).tocoo()
        places = self.columns[own.row], own.col
        return sparse.csr_array((own.data, places), shape=(length, self.size))

    def gauge(self) -> Floats:
        """Give the columns that measure ``U' C``, the part of C that A could stand in for."""
        own = np.kron(self.left, np.eye(len(self.values)))
        return np.vstack([np.zeros((self.right.size, own.shape[1])), own])

    def normal_part(self, gradient: Floats) -> Floats:
        """Give ``(I - UU') G (I - VV')`` for the matrix G in a longer gradient."""
        matrix = gradient[self.columns].reshape(len(self.left), -1)
        matrix = matrix - self.left @ (self.left.T @ matrix)
        return matrix - matrix @ self.right @ self.right.T

    def bend(self, normal: Floats, step: Floats) -> Floats:
        """Multiply by what the set's curvature adds to the Hessian, under a normal gradient."""
        across, down = self._split(step)
        values = positive(np.maximum(self.values, 1e-12 * self.values[0]))
        return np.r_[(normal.T @ down / values).ravel(), (normal @ across / values).ravel()]
