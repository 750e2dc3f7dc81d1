"""Sets of linear inequalities, and the face of a set on which a point lies."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Mask, Matrix, to_dense
from distreg.design.memory import require_memory
from distreg.linalg.elimination import CANCELLATION
from distreg.linalg.symmetric import Symmetric

# A point meets a set if it is off by less than this share of its own size.
SLACK = 1e-10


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

    @property
    def n_inequalities(self) -> int:
        """The number of rows that have a bound, and are no equalities."""
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        return int(np.count_nonzero(bounded & (self.lower < self.upper)))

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

    def bounds(self) -> tuple[Floats, Floats]:
        """Give the bounds on each coordinate that the rows of one entry state."""
        size = self.rows.shape[1]
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        single = np.flatnonzero((self.rows != 0).sum(axis=1) == 1)
        rows = self.rows[single]
        ends = np.array([self.lower[single], self.upper[single]]) / rows.sum(axis=1)
        np.maximum.at(lower, (rows != 0) @ np.arange(size), ends.min(axis=0))
        np.minimum.at(upper, (rows != 0) @ np.arange(size), ends.max(axis=0))
        return lower, upper

    def contains(self, point: Floats, error: Floats | float) -> bool:
        """Tell whether every row holds, given an absolute error of `error` in each coordinate."""
        values, slack = self.rows @ point, abs(self.rows) @ (SLACK * np.abs(point) + error)
        return bool(np.all((self.lower - slack <= values) & (values <= self.upper + slack)))

    def face(self, point: Floats) -> Face:
        """Give the rows that hold as equalities at a point."""
        values = self.rows @ point
        rounding = CANCELLATION * (abs(self.rows) @ np.abs(point))
        at_lower, at_upper = values - self.lower <= rounding, self.upper - values <= rounding
        tight = np.flatnonzero(at_lower | at_upper)
        normals = self.rows[tight] * np.where(at_upper[tight], 1.0, -1.0)[:, None]
        return Face(normals, (at_lower != at_upper)[tight])
