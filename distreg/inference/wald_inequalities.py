"""Wald tests of linear constraints, under any covariance (Kodde and Palm 1986).

The statistics are squared distances, in the metric of the covariance, from the free estimate to the
constraints and to their nearest corner. They have the mixtures that likelihood ratios have.
"""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats, Indices, to_dense
from distreg.design.matrices.base import DenseDesign
from distreg.errors import DistregError
from distreg.inference.chibar import mixture
from distreg.inference.covariance import Covariance
from distreg.inference.inequalities import Outcomes, Reference, System, walk_to_a_corner
from distreg.linalg.quadratic import Quadratic, QuadraticProgram
from distreg.linalg.square_root import null_space, positive, unit_rows


@dataclass(frozen=True, eq=False)
class Whitened:
    """Constraints as ``normals @ x <= slack``, where the coefficients are ``estimate + root @ x``.

    Attributes
    ----------
    nearest
        The shortest x that meets them.
    along, own
        The directions that the equalities allow, and the inequalities as unit rows in those.
    pivots, left
        The inequalities that make the corner nearest to that x, and the slack of each there.
    """

    root: Floats
    normals: Floats
    slack: Floats
    nearest: Floats
    along: Floats
    own: Floats
    pivots: Indices
    left: Floats

    @classmethod
    def of(cls, system: System, estimate: Floats, covariance: Covariance) -> "Whitened":
        """See some constraints from a free estimate, in the metric of its covariance."""
        root = to_dense(covariance.basis @ covariance.root)
        if covariance.unknown_rows(DenseDesign(system.rows)).any():
            raise DistregError(
                "Without the constraints, something that they bound has no standard error, as "
                "with collinear columns, separation, or a level of one row or one cluster. Drop a "
                "column, or merge levels."
            )
        normals = system.rows @ root
        rank = np.linalg.matrix_rank(unit_rows(system.rows / system.scales))
        if not np.isfinite(root).all() or np.linalg.matrix_rank(unit_rows(normals), 1e-7) < rank:
            raise DistregError(
                "Without the constraints, the coefficients in them have no covariance of full "
                "rank, as with too few clusters or rows. Test fewer constraints at once."
            )
        lengths = positive(np.linalg.norm(normals, axis=1))
        normals = normals / lengths[:, None]
        slack = (system.limits - system.rows @ estimate) / lengths
        origin = np.zeros(root.shape[1])
        program = QuadraticProgram(normals, slack, system.equality)
        nearest = program.minimize(Quadratic(np.eye(len(origin)), origin, origin)).point

        along, kept = null_space(normals[system.equality]), system.inequalities
        lengths = np.linalg.norm(normals[kept] @ along, axis=1)
        own = normals[kept] @ along / lengths[:, None]
        pivots, left = walk_to_a_corner(own, (slack - normals @ nearest)[kept] / lengths)
        return cls(root, normals, slack, nearest, along, own, pivots, left)

    @property
    def n_equalities(self) -> int:
        """The number of directions that the equalities remove."""
        return self.along.shape[0] - self.along.shape[1]


def compare_estimate(
    system: System, estimate: Floats, covariance: Covariance, n_draws: int | None, seed: int
) -> tuple[Outcomes, Floats]:
    """Run both tests for a free estimate, and give the corner too.

    With G clusters, the mixtures are of F with G - 1 degrees of freedom.
    """
    seen = Whitened.of(system, estimate, covariance)
    own, left = seen.own, seen.left
    held = np.r_[np.flatnonzero(system.equality), system.inequalities[seen.pivots]]
    corner = np.linalg.lstsq(seen.normals[held], seen.slack[held], rcond=None)[0]

    df = np.inf if covariance.n_clusters is None else covariance.n_clusters - 1
    reference, distance = Reference(1.0, df, gaussian=False), float(seen.nearest @ seen.nearest)
    found = mixture(own, left, n_draws, seed)
    dfs = seen.n_equalities + np.arange(len(found.weights))
    violation = reference.outcome(distance, 0.0, found, dfs)
    if left.any():
        found = mixture(own[left == 0], left[left == 0], n_draws, seed)
    dfs = len(seen.pivots) - np.arange(len(found.weights))
    equality = reference.outcome(float(corner @ corner), distance, found, dfs)
    return Outcomes(equality, violation, reference.name, []), estimate + seen.root @ corner
