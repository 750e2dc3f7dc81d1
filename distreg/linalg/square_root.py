"""Square roots of curvature matrices, and the directions in which they vanish."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from distreg.arrays import Floats

# With columns scaled to length one, a singular value below this counts as zero.
NULL_TOLERANCE = 1e-10
# Below this, an eigenvalue of a scaled Gram matrix has lost half of its digits.
SUSPECT_EIGENVALUE = 1e-7
_SMALL, _LEAF = 500, 48


@dataclass(frozen=True, eq=False)
class SquareRoot:
    """A matrix H as ``rows.T @ rows``, with as many rows as its rank.

    `scales` are the square roots of its diagonal, with ones in place of zeros.
    """

    rows: Floats
    scales: Floats

    @property
    def full_rank(self) -> bool:
        """Whether H is positive definite."""
        return self.rows.shape[0] == self.rows.shape[1]

    def updated(self, step: Floats, change: Floats) -> "SquareRoot":
        """Give the BFGS update, for which ``H @ step`` is the gradient's `change`.

        A pair that disagrees much with H is rounding or far from quadratic, and is ignored.
        """
        image = self.rows @ step
        modelled, measured = float(image @ image), float(change @ step)
        if not 0 < modelled / 4 < measured < 4 * modelled:
            return self
        correction = np.sqrt(modelled / measured) * change - image @ self.rows
        return SquareRoot(self.rows + np.outer(image / modelled, correction), self.scales)


def positive(scales: Floats) -> Floats:
    """Replace zeros by ones, so that the result can divide."""
    return np.where(scales > 0, scales, 1.0)


def cholesky_root(gram: Floats) -> SquareRoot | None:
    """Factor a matrix by Cholesky, or give None unless it is safely positive definite."""
    diagonal = gram.diagonal()
    if not np.all(diagonal > 0):
        return None
    scales = np.sqrt(diagonal)
    if len(gram) == 0:
        return SquareRoot(gram, scales)
    scaled = gram / scales / scales[:, None]
    # NumPy and SciPy each have a pool of BLAS threads, and waking both makes them fight.
    try:
        factor = np.linalg.cholesky(scaled).T
    except np.linalg.LinAlgError:
        return None
    if not lapack.dpocon(factor, 1.0)[0] > SUSPECT_EIGENVALUE / 10:
        return None
    return SquareRoot(factor * scales, scales)


def refined_root(
    gram: Floats, remeasure: Callable[[Floats], tuple[Floats, Floats]], scales: Floats | None = None
) -> SquareRoot:
    """Factor a nearly singular Gram matrix about as accurately as QR of the design would.

    Forming ``X.T @ X`` squares the condition number. So the few weak directions V are measured
    again on the design: ``remeasure(V)`` gives ``X.T @ (X @ V)`` and ``(X @ V).T @ (X @ V)``.
    `scales` are the lengths against which columns count as short, by default their own.
    """
    scales = positive(np.sqrt(gram.diagonal())) if scales is None else scales
    values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    n_weak = int(np.sum(values < SUSPECT_EIGENVALUE))
    rotated = np.diag(values)
    if n_weak:
        directions = vectors / scales[:, None]
        cross, inner = remeasure(directions[:, :n_weak])
        rotated[:, :n_weak] = directions.T @ cross
        rotated[:n_weak] = rotated[:, :n_weak].T
        rotated[:n_weak, :n_weak] = inner
    # Pivoted Cholesky keeps the small entries of a graded matrix, which eigh would blur.
    factor, order, rank, _ = lapack.dpstrf(rotated, tol=NULL_TOLERANCE**2)
    return SquareRoot(np.triu(factor[:rank]) @ vectors[:, order - 1].T * scales, scales)


def null_space(rows: Floats) -> Floats:
    """Give an orthonormal basis of the null space of rows whose entries are of order one."""
    n_rows, n_columns = rows.shape
    if n_rows == 0 or n_columns == 0:
        return np.eye(n_columns)
    _, values, right = np.linalg.svd(rows, full_matrices=n_rows < n_columns)
    return right[np.sum(values > NULL_TOLERANCE / 10) :].T


def clipped_root(matrix: Floats, first: Floats) -> Floats:
    """Give R such that ``R @ R.T`` is a symmetric matrix without its negative eigenvalues.

    They are removed within the span of the rows `first`, and then from its Schur complement. So a
    block on that span which is positive definite stays as it is.
    """
    _, values, right = np.linalg.svd(first, full_matrices=len(first) < len(matrix))
    own, other = np.split(right.T, [int(np.sum(values > NULL_TOLERANCE))], axis=1)
    values, vectors = np.linalg.eigh(own.T @ matrix @ own)
    kept = values > NULL_TOLERANCE * values.max(initial=0.0)
    own, lengths = own @ vectors[:, kept], np.sqrt(values[kept])
    shared = other.T @ matrix @ own / lengths
    values, vectors = np.linalg.eigh(other.T @ matrix @ other - shared @ shared.T)
    return np.hstack([own * lengths + other @ shared, other @ vectors * np.sqrt(values.clip(0))])


def unit_rows(rows: Floats) -> Floats:
    """Scale each non-zero row to length one."""
    return rows / positive(np.linalg.norm(rows, axis=1))[:, None]


def triangle(rows: Floats) -> Floats:
    """Give the square upper triangular U with ``U.T @ U == rows.T @ rows``."""
    if rows.shape[1] == 0:
        return np.empty((0, 0))
    # Householder QR keeps the digits of light rows only if heavy rows come first.
    order = np.argsort(-np.abs(rows).max(axis=1), kind="stable")
    return np.asarray(np.linalg.qr(rows[order], mode="r"))


def invert_triangle(upper: Floats) -> Floats:
    """Invert an upper triangular matrix by halves, since NumPy's inverse ignores the zeros."""
    if len(upper) <= _LEAF:
        return np.linalg.inv(upper)
    half, inverse = len(upper) // 2, np.zeros(upper.shape)
    first, last = invert_triangle(upper[:half, :half]), invert_triangle(upper[half:, half:])
    inverse[:half, :half], inverse[half:, half:] = first, last
    inverse[:half, half:] = -first @ upper[:half, half:] @ last
    return inverse


def solve_triangle(upper: Floats, rhs: Floats, *, transposed: bool = False) -> Floats:
    """Solve with an upper triangular matrix or its transpose."""
    if rhs.size == 0:
        return rhs
    if not upper.diagonal().all():
        raise np.linalg.LinAlgError("singular triangular matrix")
    # These wake SciPy's BLAS threads only for large problems; LAPACK's trtrs does for any.
    if rhs.ndim == 1:
        return blas.dtrsv(upper, rhs, trans=int(transposed))
    if len(upper) <= _SMALL:
        inverse = invert_triangle(upper)
        return (inverse.T if transposed else inverse) @ rhs
    return blas.dtrsm(1.0, upper, rhs, trans_a=int(transposed))


def solve_normal(upper: Floats, rhs: Floats) -> Floats:
    """Solve ``upper.T @ upper @ x = rhs``."""
    return solve_triangle(upper, solve_triangle(upper, rhs, transposed=True))
