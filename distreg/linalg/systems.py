"""Solve ``(X.T @ W @ X + K) x = b``, forming a p x p matrix only where p is small."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from distreg.arrays import Floats, Mask, to_dense
from distreg.design.matrices.base import Design
from distreg.design.matrices.columns import constant_column
from distreg.linalg.conjugate_gradients import Operator, conjugate_gradients
from distreg.linalg.square_root import positive
from distreg.linalg.symmetric import Symmetric

# The largest system that is ever factored, and the most cells that Woodbury's formula may hold.
_DIRECT_LIMIT = 4000
_WOODBURY_CELLS = 5e7
# From each size on, a factorisation is put off until so many plain iterations have been spent.
_PLAIN_ITERATIONS = {0: 0, 400: 25, 800: 60, 1200: 1000}


class IndefiniteError(Exception):
    """A corrected system bends downward in some direction."""


class NormalSystem:
    """The Gram matrix of a weighted design plus a `Symmetric`, which must be semidefinite.

    Conjugate gradients always run, preconditioned by the best inverse that is affordable: a dense
    one, the Woodbury formula for few rows, or else the diagonal. With either of the first two they
    only polish, and end in an iteration or a few. A large system tries the diagonal first.

    Attributes
    ----------
    solved
        Whether the last solve reached its tolerance.
    """

    def __init__(self, design: Design, weights: Floats, extra: Symmetric) -> None:
        self.design, self.weights, self.extra = design, weights, extra
        n_rows, n_columns = design.shape
        self.diagonal = positive(design.gram_diagonal(weights) + extra.main_diagonal())
        size = n_rows + len(extra.weights)
        self.solved = False
        self._factor: Callable[[NormalSystem], Operator] | None = None
        self._precondition: Operator | None = None
        if n_columns <= min(max(n_rows, 100), _DIRECT_LIMIT):
            self._factor, size = NormalSystem._dense_inverse, n_columns
        elif size <= _DIRECT_LIMIT and size * n_columns <= _WOODBURY_CELLS:
            self._factor = NormalSystem._woodbury_inverse
        self._plain_iterations = max(n for least, n in _PLAIN_ITERATIONS.items() if size >= least)

    def _dense_inverse(self) -> Operator:
        scales = np.sqrt(self.diagonal)[:, None]
        matrix = (self.design.gram(self.weights) + self.extra.toarray()) / scales / scales.T
        factor = lu_factor(matrix + 1e-13 * np.eye(len(matrix)), check_finite=False)
        return lambda rhs: lu_solve(factor, rhs / scales, check_finite=False) / scales

    def _woodbury_inverse(self) -> Operator:
        # The formula needs a diagonal without zeros, such as the intercept's.
        scales = np.sqrt(np.maximum(self.extra.diagonal, 1e-8 * self.diagonal))[:, None]
        weights = np.r_[self.weights, self.extra.weights]
        vectors = np.hstack([self.design.toarray().T, to_dense(self.extra.vectors)])
        vectors *= np.sqrt(np.abs(weights))
        vectors /= scales
        capacitance = vectors.T @ vectors + np.diag(np.where(weights < 0, -1 - 1e-10, 1.0))
        factor = lu_factor(capacitance, check_finite=False)

        def apply(rhs: Floats) -> Floats:
            rhs = rhs / scales
            return (rhs - vectors @ lu_solve(factor, vectors.T @ rhs, check_finite=False)) / scales

        return apply

    def solve(
        self,
        rhs: Floats,
        tolerance: float = 1e-10,
        limit: int = 1000,
        correction: Operator | None = None,
    ) -> Floats:
        """Solve for a vector or for each column of a matrix, to a relative tolerance.

        `correction` multiplies by a further symmetric matrix, which is added to the system but
        not to its preconditioner. If the sum proves indefinite, an IndefiniteError is raised.
        """
        columns = rhs.reshape(len(rhs), -1)
        if self._factor is not None and self._precondition is None:
            if allowed := self._plain_iterations // columns.shape[1]:
                solution, count = self._iterate(columns, tolerance, min(allowed, limit), correction)
                self._plain_iterations -= count * columns.shape[1]
                if count < allowed:
                    return solution.reshape(rhs.shape)
            self._precondition = self._factor(self)
        return self._iterate(columns, tolerance, limit, correction)[0].reshape(rhs.shape)

    def _iterate(
        self, rhs: Floats, tolerance: float, limit: int, correction: Operator | None
    ) -> tuple[Floats, int]:
        """Run conjugate gradients; give the solution and the number of iterations."""

        def multiply(columns: Floats) -> Floats:
            weighted = self.weights[:, None] * self.design.matvec(columns)
            product = self.design.rmatvec(weighted) + self.extra @ columns
            if correction is not None:
                product += correction(columns)
                if np.any(np.einsum("ij,ij->j", columns, product) < 0):
                    raise IndefiniteError
            return product

        precondition = self._precondition or (lambda columns: columns / self.diagonal[:, None])
        solution, count, self.solved = conjugate_gradients(
            multiply, precondition, rhs, tolerance, limit
        )
        return solution, count


def combination_of_ones(design: Design, eligible: Mask, far: Mask) -> Floats | None:
    """Combine eligible columns into ones: a constant, or else all the dummies of a factor.

    `far` marks the columns that are nearly constant, which could only spoil the second.
    """
    target, ones = np.ones(design.shape[0]), np.zeros(design.shape[1])
    if (found := constant_column(design, eligible & far)) is not None:
        ones[found[0]] = 1 / found[1]
        return ones
    if len(columns := np.flatnonzero(eligible & ~far)) == 0:
        return None
    part = design.take_columns(columns)
    damping = Symmetric.from_diagonal(1e-13 * part.gram_diagonal(target))
    ones[columns] = NormalSystem(part, target, damping).solve(part.rmatvec(target), 1e-13)
    exact = (each for each in (ones.round(), ones) if np.abs(design.matvec(each) - 1).max() < 1e-11)
    return next(exact, None)
