"""The covariance of the estimator, given which constraints are active.

With H the information and K the stiffness that penalties, a ridge or a curved face add, both along
the active face, it is the sandwich ``inv(H + K) H inv(H + K)``, and ``trace(inv(H + K) H)`` counts
the effective parameters. Without K these are the usual inverse and the rank.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from distreg.arrays import Floats, Matrix, to_dense
from distreg.design.memory import require_memory
from distreg.inference.geometry import (
    Geometry,
    flat_directions,
    shared_directions,
    stiffness_rows,
)
from distreg.inference.identification import MAX_DIRECTIONS, Identification
from distreg.linalg.factor import solve_triangle, triangle
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem

_BLOCK_CELLS = 2**21
_WIDE_CELLS = 5e7


@dataclass(frozen=True, eq=False)
class Covariance:
    """The p x p matrix ``(basis @ factor) @ (basis @ factor).T``, which is formed only on request."""

    basis: Matrix
    factor: Floats

    def of_rows(self, rows: Matrix) -> Floats:
        """Give the variance of each linear function ``rows @ params``."""
        return _squared_row_lengths(rows @ self.basis, self.factor)

    def variances(self) -> Floats:
        """Give the diagonal."""
        return _squared_row_lengths(self.basis, self.factor)

    def toarray(self) -> Floats:
        """Give the whole matrix."""
        n_params = self.basis.shape[0]
        require_memory(
            8 * n_params**2, f"The covariance of {n_params:,} coefficients", "Use bse instead."
        )
        root = self.basis @ self.factor
        return root @ root.T


def _squared_row_lengths(left: Matrix, right: Floats) -> Floats:
    if sparse.issparse(left) and np.diff(left.tocsr().indptr).max(initial=0) <= 1:
        return (left * left) @ np.einsum("ij,ij->i", right, right)
    size = max(_BLOCK_CELLS // max(right.shape[1], 1), 1)
    blocks = (left[start : start + size] @ right for start in range(0, left.shape[0], size))
    return np.concatenate([[], *(np.einsum("ij,ij->i", block, block) for block in blocks)])


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How the fit responds to the data.

    Attributes
    ----------
    unit_covariance
        The covariance for a dispersion of one; None if it is too large to compute.
    n_effective
        The effective number of parameters.
    bread
        B with ``B @ B.T == inv(H + K)`` in the coordinates of the face's basis, for the mean
        information H; None where the face has more dimensions than there are rows.
    """

    unit_covariance: Covariance | None
    n_effective: float
    bread: Floats | None = None


def sensitivity(geometry: Geometry, identification: Identification) -> Sensitivity:
    """Compute the covariance and the effective number of parameters."""
    problem, basis = geometry.problem, geometry.basis
    n_rows, n_directions = problem.loss.totals.n_rows, basis.shape[1]
    if n_directions == 0:
        return Sensitivity(Covariance(basis, np.empty((0, 0))), 0.0, np.empty((0, 0)))
    wide = n_directions > n_rows and not problem.dense
    if wide and sparse.issparse(basis) and n_rows * n_directions <= _WIDE_CELLS:
        return _wide(geometry, identification)
    if n_directions > MAX_DIRECTIONS:
        return Sensitivity(None, np.nan if geometry.stiffness else min(n_directions, n_rows))

    information = geometry.information(basis, closeness=identification.closeness)
    stiffness, kept = stiffness_rows(geometry.stiffness, basis), np.arange(n_directions)
    if identification.undetermined.any() or len(information.rows) < information.rows.shape[1]:
        flat = flat_directions(information, stiffness)
        if flat.shape[1]:
            # Fixing one coordinate for each flat direction leaves what is determined as it is.
            kept = np.sort(linalg.qr(flat.T, mode="r", pivoting=True)[1][flat.shape[1] :])
    scales = information.scales[kept]
    upper = triangle(np.vstack([information.rows, stiffness])[:, kept] / scales)
    bread = np.zeros((n_directions, len(kept)))
    bread[kept] = solve_triangle(upper, np.eye(len(kept))) / scales[:, None]

    factor, n_effective = bread, float(len(kept))
    if stiffness.any():
        response = information.rows @ bread
        factor, n_effective = bread @ response.T, float(np.sum(response**2))
    if identification.closeness is not None or geometry.boundary[0]:
        n_effective += _spent_at_the_edge(geometry, len(kept))
    covariance = Covariance(basis, factor / np.sqrt(problem.loss.totals.n_obs))
    return Sensitivity(covariance, n_effective, bread)


def _spent_at_the_edge(geometry: Geometry, n_counted: int) -> int:
    """Count directions that took a mean to the edge of its range: they were fitted too."""
    basis = shared_directions(geometry.hard_faces, geometry.scales)
    information = geometry.information(basis, "prior")
    flat = flat_directions(information, stiffness_rows(geometry.stiffness, basis))
    return basis.shape[1] - flat.shape[1] - n_counted


def _wide(geometry: Geometry, identification: Identification) -> Sensitivity:
    """Solve for the response to each row, of which there are fewer than directions."""
    loss, basis = geometry.problem.loss, geometry.basis
    if identification.undetermined.any():
        return Sensitivity(None, float(loss.totals.n_rows))
    stiffness = Symmetric.from_diagonal(np.zeros(loss.n_params))
    for columns, part in geometry.stiffness:
        stiffness += part.embed(columns, loss.n_params)
    design, weights = loss.curvature(geometry.solution.params, "expected")
    design = design.combine(basis)
    rows = to_dense(design.toarray()).T * np.sqrt(weights)
    response = NormalSystem(design, weights, stiffness.restrict(basis)).solve(rows)
    covariance = Covariance(basis, response / np.sqrt(loss.totals.n_obs))
    return Sensitivity(covariance, float(np.einsum("ij,ij->", rows, response)))
