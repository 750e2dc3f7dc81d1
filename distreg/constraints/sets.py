"""What solvers and inference need from a set of vectors. Sets know no names."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Mask, Matrix, to_dense
from distreg.design.memory import require_memory
from distreg.linalg.elimination import CANCELLATION
from distreg.linalg.symmetric import Symmetric


@dataclass(frozen=True, eq=False)
class Face:
    """The shape of a set around one of its points.

    Attributes
    ----------
    normals
        Rows that are orthogonal to every direction along the set.
    one_sided
        Marks the normals that point out of the set, so that a move against them stays inside.
    tangents
        Independent columns that span the directions along the set, given in place of normals
        where those would be too many.
    curvature
        What the bending of the set adds to the Hessian of the Lagrangian.
    """

    normals: Matrix
    one_sided: Mask
    tangents: Matrix | None = None
    curvature: Symmetric | None = None

    def __post_init__(self) -> None:
        # A product of sparse arrays may come back in a format whose rows cannot be picked.
        if sparse.issparse(self.normals):
            object.__setattr__(self, "normals", sparse.csr_array(self.normals))

    @classmethod
    def from_normals(cls, normals: Matrix, curvature: Symmetric | None = None) -> "Face":
        """Build a face that cannot be left."""
        return cls(normals, np.zeros(normals.shape[0], dtype=bool), curvature=curvature)

    @property
    def active(self) -> bool:
        """Whether the set restricts any direction here."""
        if self.tangents is not None:
            return bool(self.tangents.shape[1] < self.tangents.shape[0])
        return bool(self.normals.shape[0])


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The points with ``lower <= rows @ x <= upper``."""

    rows: Matrix
    lower: Floats
    upper: Floats

    def one_sided(self) -> tuple[Floats, Floats, Mask]:
        """Give dense rows and limits with ``rows @ x <= limits``, and mark the equalities."""
        n_rows, n_columns = self.rows.shape
        require_memory(
            8 * 4 * n_rows * n_columns,
            f"A constraint of {n_rows:,} conditions on {n_columns:,} coefficients",
            "Constrain fewer coefficients, or use the Euclidean distance.",
        )
        rows, limits = to_dense(self.rows), np.r_[self.upper, -self.lower]
        equality = np.tile(self.lower == self.upper, 2)
        finite = np.isfinite(limits)
        return np.vstack([rows, -rows])[finite], limits[finite], equality[finite]

    def face(self, point: Floats) -> Face:
        """Give the rows that hold as equalities at a point."""
        values = self.rows @ point
        rounding = CANCELLATION * (abs(self.rows) @ np.abs(point))
        at_lower, at_upper = values - self.lower <= rounding, self.upper - values <= rounding
        tight = np.flatnonzero(at_lower | at_upper)
        normals = self.rows[tight] * np.where(at_upper[tight], 1.0, -1.0)[:, None]
        return Face(normals, (at_lower != at_upper)[tight])


def identity_rows(size: int) -> Matrix:
    """Give the identity, sparse only where that pays for SciPy's overhead."""
    return np.eye(size) if size <= 100 else sparse.eye_array(size, format="csr")


class Set(ABC):
    """A closed set of vectors of one length.

    Attributes
    ----------
    convex
        Whether every local optimum of a convex loss over the set is global.
    exact_jacobian
        False where `jacobian` costs two projections for each coordinate.
    """

    convex = True
    exact_jacobian = True

    @abstractmethod
    def project(self, point: Floats) -> Floats:
        """Give a nearest point of the set, as a new array."""

    @abstractmethod
    def jacobian(self, point: Floats) -> Symmetric:
        """Give the derivative of `project`; at a kink, that of either side."""

    def penalty(self, point: Floats) -> tuple[float, Floats]:
        """Give half the squared distance to the set, and its gradient."""
        excess = point - self.project(point)
        return float(excess @ excess) / 2, excess

    def penalty_hessian(self, point: Floats, weight: float) -> Symmetric:
        """Give the generalised second derivative of `penalty`, times a weight."""
        return self.jacobian(point).complement(weight)

    @property
    def polyhedron(self) -> Polyhedron | None:
        """The set as linear inequalities, if a modest number of them describe it."""
        return None

    def face(self, point: Floats, force: Floats) -> Face:
        """Describe the set around a point of it, which the loss presses outward by `force`."""
        if self.polyhedron is not None:
            return self.polyhedron.face(point)
        # Seen from outside, the projection ignores normal moves and shrinks curved ones.
        strength = float(np.linalg.norm(force))
        weight = strength / (0.01 * float(np.linalg.norm(point)) or 1.0)
        outside = point + force / weight if strength else point
        shrinkage, directions = np.linalg.eigh(self.jacobian(outside).toarray())
        normal, curved = shrinkage < 1e-6, (shrinkage >= 1e-6) & (shrinkage < 1 - 1e-7)
        bending = weight * (1 / shrinkage[curved] - 1)
        curvature = Symmetric(np.zeros(len(point)), directions[:, curved], bending)
        return Face.from_normals(directions[:, normal].T, curvature)
