"""The directions in which the constraints let a fit move, and the penalties' Hessian there."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask, Matrix, to_dense
from distreg.constraints.polyhedron import Face
from distreg.design.matrices.base import Design
from distreg.design.sample import Sample
from distreg.likelihood.base import Curvature, Likelihood
from distreg.likelihood.boundary import touching_rows
from distreg.likelihood.loss import gram_root
from distreg.linalg.elimination import null_basis
from distreg.linalg.square_root import SquareRoot, cholesky_root, null_space, positive, unit_rows
from distreg.linalg.symmetric import Symmetric
from distreg.penalties.base import Penalty
from distreg.solvers.plan import (
    CHEAP_DENSE,
    DENSE_FALLBACK,
    grouped_columns,
    is_dense,
    large_factors,
)
from distreg.solvers.problem import Problem, Solution

PlacedFace = tuple[Indices, Face]
# Parts of a Hessian, each with the positions of its coefficients.
Hessians = list[tuple[Indices, Symmetric]]


def place(rows: Matrix, columns: Indices, n_params: int) -> sparse.csr_array:
    """Widen rows over some coefficients to rows over all of them."""
    rows = sparse.csr_array(rows)
    return sparse.csr_array(
        (rows.data, columns[rows.indices], rows.indptr), (rows.shape[0], n_params)
    )


def shared_directions(faces: Sequence[PlacedFace], scales: Floats) -> Matrix:
    """Give a basis, sparse if it can be, of the directions that run along every face."""
    n_params = len(scales)
    normals = [place(face.normals, columns, n_params) for columns, face in faces if face.active]
    if not normals:
        return sparse.eye_array(n_params, format="csr")
    basis = null_basis(sparse.vstack(normals), scales)
    for columns, face in faces:
        if face.tangents is not None and face.active:
            basis = _within(basis, columns, face.tangents)
    return basis


def _within(basis: Matrix, columns: Indices, tangents: Matrix) -> Matrix:
    """Keep the directions of a basis whose part in `columns` lies in the span of `tangents`."""
    touching = abs(basis[columns]).sum(axis=0) > 0
    apart, touching_basis = basis[:, ~touching], basis[:, touching]
    if touching.sum() == len(columns) and (touching_basis != 0).sum() == len(columns):
        # No other set restricts these coefficients.
        placed = place(tangents.T, columns, basis.shape[0]).T
        return sparse.hstack([sparse.csr_array(apart), placed], format="csr")
    tangents = np.linalg.qr(to_dense(tangents))[0]
    touching_basis = to_dense(touching_basis)
    touching_basis = touching_basis / np.linalg.norm(touching_basis, axis=0)
    inside = touching_basis[columns]
    kept = null_space(inside - tangents @ (tangents.T @ inside))
    return np.hstack([to_dense(apart), touching_basis @ kept])


def _weigh(
    sample: Sample,
    likelihood: Likelihood,
    params: Floats,
    kind: Curvature,
    closeness: float | None,
    basis: Matrix | None,
) -> tuple[Design, Floats]:
    design, weights = likelihood.curvature(sample, params, kind, closeness)
    return design if basis is None else design.combine(basis), weights


def _squared_lengths(
    sample: Sample, likelihood: Likelihood, params: Floats, closeness: float | None
) -> Floats:
    design, weights = likelihood.curvature(sample, params, "prior", closeness)
    return design.gram_diagonal(weights)


@dataclass(frozen=True, eq=False)
class Geometry:
    """The shape of a problem around its solution. `smoothed` says that it has smooth terms."""

    problem: Problem
    solution: Solution
    smoothed: bool = False

    @property
    def dense(self) -> bool:
        """Whether p x p matrices are affordable."""
        # Smooths may well have more coefficients than there are rows, and spend few of them.
        small = self.smoothed and self.problem.loss.n_params <= DENSE_FALLBACK
        return small or is_dense(self.problem)

    @cached_property
    def scales(self) -> Floats:
        """How much the loss feels a unit change in each coefficient."""
        loss, scales = self.problem.loss, self.solution.scales
        scales = loss.scales(self.solution.params) if scales is None else scales
        if not loss.likelihood.bounded:
            return scales
        # Rows on the boundary may have no curvature, yet they resist a change as others do.
        usual = self.column_sizes * np.sqrt(loss.usual_row[0] / loss.totals.n_obs)
        return np.where(scales < 1e-6 * usual, usual, scales)

    @cached_property
    def column_sizes(self) -> Floats:
        """The length of each column of the design, which unlike `scales` ignores the fit."""
        return np.sqrt(positive(self.squared_lengths()))

    def squared_lengths(self, closeness: float | None = None) -> Floats:
        """Give each column's squared length; with `closeness`, without the separated rows."""
        loss = self.problem.loss
        return loss.rows.sum(_squared_lengths, loss.likelihood, self.solution.params, closeness)

    def _is_pressed(self, penalty: Penalty, multiplier: Floats) -> bool:
        """Tell whether a finite v is so large that the distance from the set is mostly rounding."""
        size = np.abs(self.solution.params[penalty.columns][multiplier != 0]).max(initial=0.0)
        return not penalty.hard and 0 < np.linalg.norm(multiplier) / penalty.v < 1e-11 * size

    @cached_property
    def _firm(self) -> list[bool]:
        pairs = zip(self.problem.penalties, self.solution.multipliers, strict=True)
        return [
            penalty.hard or self._is_pressed(penalty, multiplier) for penalty, multiplier in pairs
        ]

    @cached_property
    def faces(self) -> list[PlacedFace]:
        """For each penalty, the face of its set that is nearest the solution."""
        faces = []
        for penalty, multiplier in zip(
            self.problem.penalties, self.solution.multipliers, strict=True
        ):
            point = self.solution.params[penalty.columns]
            if self._is_pressed(penalty, multiplier) and penalty.region.polyhedron is None:
                point = (
                    point + 1e-6 * np.linalg.norm(point) / np.linalg.norm(multiplier) * multiplier
                )
            nearest = point if penalty.hard else penalty.region.project(point)
            faces.append((penalty.columns, penalty.region.face(nearest, multiplier)))
        return faces

    @cached_property
    def boundary(self) -> tuple[int, PlacedFace]:
        """How many means lie on the edge of their range, and the face that holds them there."""
        count, rows = touching_rows(self.problem.loss, self.solution.params)
        return count, (np.arange(self.problem.loss.n_params), Face.from_normals(rows))

    @cached_property
    def hard_faces(self) -> list[PlacedFace]:
        """The faces of the constraints whose v is infinite, or as good as that."""
        return [face for firm, face in zip(self._firm, self.faces, strict=True) if firm]

    @cached_property
    def basis(self) -> Matrix:
        """The directions along the active face, p x k."""
        return shared_directions([*self.hard_faces, self.boundary[1]], self.scales)

    @cached_property
    def held(self) -> Mask:
        """Marks the coefficients that cannot move along the active face."""
        return np.asarray(abs(self.basis).sum(axis=1) == 0)

    @cached_property
    def ridge(self) -> tuple[Indices, Symmetric]:
        """The Hessian of the quadratic penalties, with its columns."""
        ridge = self.problem.loss.ridge
        return np.flatnonzero(ridge), Symmetric.from_diagonal(2 * ridge[ridge != 0])

    @cached_property
    def penalty_hessians(self) -> Hessians:
        """What the ridge, the penalties and curved faces add to the Hessian, with its columns."""
        parts, params = [self.ridge], self.solution.params
        for position, penalty in enumerate(self.problem.penalties):
            if not self._firm[position]:
                parts.append((penalty.columns, penalty.hessian(params)))
            elif (curvature := self.faces[position][1].curvature) is not None:
                parts.append((penalty.columns, curvature))
        return [(columns, part) for columns, part in parts if part.main_diagonal().any()]

    @cached_property
    def _coupled(self) -> Mask:
        """Marks the coefficients to which a set or a boundary adds more than a ridge."""
        marks = np.full(self.problem.loss.n_params, self.boundary[0] > 0)
        for columns, part in self.penalty_hessians:
            if part is not self.ridge[1]:
                marks[columns] |= part.main_diagonal() != 0
        return marks

    @cached_property
    def factors(self) -> list[Indices]:
        """The coefficients of each large factor that can be eliminated."""
        return [each for each in large_factors(self.problem.loss) if not self._coupled[each].any()]

    @cached_property
    def groups(self) -> Indices | None:
        """Each coefficient's group, or -1, if many lie in groups that can be eliminated."""
        groups = grouped_columns(self.problem.loss)
        return None if groups is None or self._coupled[groups >= 0].any() else groups

    @property
    def eliminates(self) -> bool:
        """Whether some large factor or some groups can be eliminated."""
        return bool(self.factors) or self.groups is not None

    @cached_property
    def softening(self) -> Hessians:
        """The parts of `penalty_hessians` that may be indefinite, negated for their roots."""
        if self.problem.convex and self.problem.euclidean:
            return []
        return [
            (columns, Symmetric(-part.diagonal, part.vectors, -part.weights))
            for columns, part in self.penalty_hessians
            if np.any(part.weights < 0) or np.any(part.diagonal < 0)
        ]

    def information(
        self, basis: Matrix, kind: Curvature = "expected", closeness: float | None = None
    ) -> SquareRoot:
        """Factor the mean information along some directions, without the ridge.

        With `closeness`, rows that only an infinite predictor would fit better are left out.
        """
        loss, along = self.problem.loss, basis
        dense = self.dense and not (self.eliminates and 2 * basis.shape[1] < loss.n_params)
        if dense:
            # The columns themselves are factored, but only those that move if most are held.
            used = np.flatnonzero(abs(basis).sum(axis=1))
            few = loss.n_params > CHEAP_DENSE and 0 < 2 * len(used) < loss.n_params
            few = few and loss.likelihood.n_predictors == 1
            along = sparse.eye_array(loss.n_params, format="csr")[:, used] if few else None
        weigh = partial(
            _weigh,
            likelihood=loss.likelihood,
            params=self.solution.params,
            kind=kind,
            closeness=closeness,
            basis=along,
        )
        size = loss.n_params if along is None else along.shape[1]
        root = gram_root(loss.rows, weigh, loss.totals.n_obs, np.zeros(size))
        if root is None:
            return self.information(basis, "expected", closeness)
        if not dense:
            return root
        basis = basis if along is None else along.T @ basis
        # Sizes before any cancellation, so that a direction the design cannot see looks small.
        return SquareRoot(np.asarray(root.rows @ basis), positive(root.scales @ abs(basis)))


def hessian_rows(parts: Hessians, basis: Matrix) -> Floats:
    """Give rows whose Gram matrix is the penalty along the directions of a basis."""
    blocks = [np.empty((0, basis.shape[1]))]
    for columns, part in parts:
        own = basis[columns]
        if len(columns) > 2 * basis.shape[1] and len(columns) > 300:
            blocks.append(Symmetric.from_dense(part.along(own)).root())
        else:
            rows = part.root()
            moved = np.asarray(rows @ own)
            moved[np.abs(moved) <= 1e-12 * (np.abs(rows) @ abs(own))] = 0.0
            blocks.append(moved)
    return np.vstack(blocks)


def flat_directions(information: SquareRoot, penalty: Floats) -> Floats:
    """Give the directions that neither data nor penalty resist, orthonormal once scaled."""
    scales = information.scales
    rows = np.vstack([information.rows / scales, unit_rows(penalty / scales)])
    gram = rows.T @ rows
    # Cholesky is many times faster than an SVD, and usually shows that there is none.
    if gram.diagonal().min(initial=1.0) > 1e-6 and cholesky_root(gram) is not None:
        return np.empty((len(scales), 0))
    return null_space(rows)
