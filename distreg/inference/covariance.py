"""The covariance of the estimator, given which constraints are active.

With H the information and K the stiffness that penalties, a ridge or a curved face add, both along
the active face, it is the sandwich ``inv(H + K) H inv(H + K)``, and ``trace(inv(H + K) H)`` counts
the effective parameters. Without K these are the usual inverse and the rank.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import linalg, sparse

from distreg.arrays import Floats, Mask, Matrix, slices, to_dense
from distreg.design.matrices.base import Design
from distreg.design.matrices.blocks import BlockDesign, SparseDesign
from distreg.design.memory import require_memory
from distreg.fitting.geometry import (
    MAX_DIRECTIONS,
    Geometry,
    flat_directions,
    shared_directions,
    stiffness_rows,
)
from distreg.inference.identification import Identification
from distreg.linalg.square_root import SquareRoot, solve_triangle, triangle
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem

_BLOCK_CELLS = 2**21
_WIDE_CELLS = 5e7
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
        Sentences for the summary.
    """

    SAVED_AS: ClassVar = {"root": "factor"}

    basis: Matrix
    root: Floats
    unknown: Floats | None = None
    n_clusters: int | None = None
    notes: tuple[str, ...] = ()

    def with_unknown(self, directions: Floats, note: str) -> Self:
        """Mark the variance as unknown along more directions, and say why."""
        unknown = np.column_stack([each for each in (self.unknown, directions) if each is not None])
        return replace(self, unknown=unknown, notes=tuple(dict.fromkeys((*self.notes, note))))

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
        marked = np.zeros(design.shape[0], dtype=bool)
        if self.unknown is None:
            return marked
        involved = np.flatnonzero(self.unknown.any(axis=1))
        design, directions = design.take_columns(involved), self.unknown[involved]
        lengths = np.linalg.norm(directions, axis=1)
        stored_sparsely = isinstance(design, BlockDesign | SparseDesign)
        for run in runs(design.shape[0], 16 + directions.shape[1 if stored_sparsely else 0]):
            block = design.take_rows(run)
            values = block.tosparse() if stored_sparsely else block.toarray()
            change = np.linalg.norm(values @ directions, axis=1)
            marked[run] = change > _CANCELLED * (abs(values) @ lengths)
        return marked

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
        nothing = np.empty((0, 0))
        spent = _spent_at_the_edge(geometry, 0) if geometry.boundary[0] else 0
        covariance = Covariance(basis, nothing, identification.directions)
        return Sensitivity(covariance, float(spent), nothing)
    wide = n_directions > n_rows and not geometry.dense and sparse.issparse(basis)
    # A low-rank face mixes every coefficient, but has few enough directions for the dense way.
    mixed = wide and n_directions <= MAX_DIRECTIONS and np.sum((basis != 0).sum(axis=1) > 1) > 10
    if wide and not mixed and n_rows * n_directions <= _WIDE_CELLS:
        return _wide(geometry, identification)
    unexamined = identification.undetermined.any() and identification.directions is None
    if n_directions > MAX_DIRECTIONS or unexamined:
        return Sensitivity(None, np.nan if geometry.stiffness else min(n_directions, n_rows))

    information = geometry.information(basis, closeness=identification.closeness)
    found = sensitivity_along(geometry, identification, basis, information)
    if identification.closeness is None and not geometry.boundary[0]:
        return found
    assert found.bread is not None
    spent = _spent_at_the_edge(geometry, found.bread.shape[1])
    return replace(found, n_effective=found.n_effective + spent)


def sensitivity_along(
    geometry: Geometry, identification: Identification, basis: Matrix, information: SquareRoot
) -> Sensitivity:
    """Give the sensitivity along some directions, from their mean information."""
    n_directions = basis.shape[1]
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

    softening = stiffness_rows(geometry.softening, basis) @ bread
    if softening.any():
        values, vectors = np.linalg.eigh(np.eye(len(kept)) - softening.T @ softening)
        # Only a fit that stopped short of a minimum has a direction of negative curvature.
        bread = bread @ vectors / np.sqrt(np.where(values > 0, values, 1.0))

    root, n_effective = bread, float(len(kept))
    if stiffness.any() or softening.any():
        response = information.rows @ bread
        root, n_effective = bread @ response.T, float(np.sum(response**2))
    root = root / np.sqrt(geometry.problem.loss.totals.n_obs)
    return Sensitivity(Covariance(basis, root, identification.directions), n_effective, bread)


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
