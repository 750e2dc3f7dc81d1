"""The interface that every design matrix offers, and its dense form."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Matrix, slices

_BLOCK_CELLS = 2**18
# Up to this width, a dense product costs less than the transposed copy that a sparse one makes.
_NARROW = 128
_THIN, _THIN_ROWS = 14, 4096
# With so many coefficients for each that is not zero, a product reads only their columns.
_SPARSE_PARAMS = 50


class Design(ABC):
    """An n x p design matrix X, however it is stored. It is never changed."""

    shape: tuple[int, int]

    @abstractmethod
    def matvec(self, params: Floats) -> Floats:
        """Give ``X @ params`` as a new array, for a vector or a p x k matrix."""

    @abstractmethod
    def rmatvec(self, values: Floats) -> Floats:
        """Give ``X.T @ values``, for a vector or an n x k matrix."""

    @abstractmethod
    def gram(self, weights: Floats) -> Floats:
        """Give the dense ``X.T @ diag(weights) @ X``. Weights may be negative."""

    def sparse_gram(self, weights: Floats) -> sparse.csr_array:
        """Give `gram` as a sparse array, without forming it densely if the design is sparse."""
        return sparse.csr_array(self.gram(weights))

    @abstractmethod
    def gram_diagonal(self, weights: Floats) -> Floats:
        """Give the diagonal of `gram` without forming the rest."""

    @abstractmethod
    def take_rows(self, rows: Indices | slice) -> "Design":
        """Give the design of some rows, in the order given. A slice copies little."""

    @abstractmethod
    def take_columns(self, columns: Indices) -> "Design":
        """Give the design of some columns, in the order given."""

    @abstractmethod
    def combine(self, basis: Matrix) -> "Design":
        """Give the design ``X @ basis``, for a dense or sparse p x k basis."""

    @abstractmethod
    def toarray(self) -> Floats:
        """Give X as a dense array, which must not be written to."""

    def tosparse(self) -> sparse.csr_array:
        """Give X as a sparse array, which must not be written to."""
        return sparse.csr_array(self.toarray())

    def sums(self, codes: Indices, n_groups: int, weights: Floats) -> Matrix:
        """Add up the weighted rows by group, into a dense or a sparse array."""
        return grouping(codes, n_groups, weights) @ self.toarray()

    def row_blocks(self) -> list[slice]:
        """Cut the rows into runs that are small enough to hold densely."""
        n_rows, n_columns = self.shape
        size = max(_BLOCK_CELLS // max(n_columns, 1), min(2 * n_columns, 4096), 1)
        return slices(n_rows, size)

    def triangular_factor(self, weights: Floats) -> Floats:
        """Give R with ``R.T @ R == gram(weights)`` by QR, which keeps twice the digits."""
        factor: Any = np.empty((0, self.shape[1]))
        for rows in self.row_blocks():
            block = self.take_rows(rows).toarray() * np.sqrt(weights[rows])[:, None]
            factor = np.linalg.qr(np.vstack([factor, block]), mode="r")
        return factor


def grouping(codes: Indices, n_groups: int, weights: Floats) -> sparse.csc_array:
    """Give the matrix that adds up weighted rows by group."""
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (n_groups, len(codes)))


class DenseDesign(Design):
    """A design held as one NumPy array of float64."""

    def __init__(self, values: Floats) -> None:
        self.values = values
        self.shape = (values.shape[0], values.shape[1])

    def matvec(self, params: Floats) -> Floats:
        if params.shape == (self.shape[1],):
            # NumPy's product is slow on a single column, such as the intercept beside factors.
            if len(params) == 1:
                return self.values[:, 0] * params[0]
            if _SPARSE_PARAMS * max(int(np.count_nonzero(params)), 4) <= len(params):
                return self.values[:, params != 0] @ params[params != 0]
        return self.values @ params

    def rmatvec(self, values: Floats) -> Floats:
        # In this order BLAS reads a row-major design twice as fast.
        return (values.T @ self.values).T

    def gram(self, weights: Floats) -> Floats:
        total = np.zeros((self.shape[1], self.shape[1]))
        # On few columns, the general product in short runs is the faster.
        thin = self.shape[1] <= _THIN and self.shape[0] > _THIN_ROWS
        general = thin or bool(np.any(weights < 0))
        for rows in slices(self.shape[0], _THIN_ROWS) if thin else self.row_blocks():
            block = self.values[rows]
            if general:
                total += block.T @ (block * weights[rows, None])
            else:
                # NumPy sees the same array on both sides and computes one triangle only.
                block = block * np.sqrt(weights[rows, None])
                total += block.T @ block
        return total

    def gram_diagonal(self, weights: Floats) -> Floats:
        if len(weights) and weights.min() == weights.max():
            return weights[0] * np.einsum("ij,ij->j", self.values, self.values)
        return np.einsum("i,ij,ij->j", weights, self.values, self.values)

    def take_rows(self, rows: Indices | slice) -> Design:
        return DenseDesign(self.values[rows])

    def take_columns(self, columns: Indices) -> Design:
        return DenseDesign(self.values[:, columns])

    def combine(self, basis: Matrix) -> Design:
        if sparse.issparse(basis):
            # SciPy would copy every column, however few the basis uses.
            basis = sparse.csr_array(basis)
            used = np.flatnonzero(np.diff(basis.indptr))
            if 2 * len(used) < self.shape[1]:
                return DenseDesign(self.values[:, used] @ basis[used])
            if self.shape[1] <= _NARROW:
                basis = basis.toarray()
        return DenseDesign(np.asarray(self.values @ basis))

    def toarray(self) -> Floats:
        return self.values
