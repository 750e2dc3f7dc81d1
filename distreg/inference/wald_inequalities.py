"""Wald tests of linear constraints, under any covariance (Kodde and Palm 1986).

The statistics are squared distances, in the metric of the covariance, from the free estimate to the
constraints and to their nearest corner. They have the mixtures that likelihood ratios have.
"""

import numpy as np

from distreg.arrays import Floats, to_dense
from distreg.errors import DistregError
from distreg.inference.chibar import mixture
from distreg.inference.covariance import Covariance
from distreg.inference.inequalities import Outcomes, Reference, System, walk_to_a_corner
from distreg.linalg.quadratic import Quadratic, QuadraticProgram
from distreg.linalg.square_root import null_space, positive, unit_rows


def compare_estimate(
    system: System, estimate: Floats, covariance: Covariance, n_draws: int | None, seed: int
) -> tuple[Outcomes, Floats]:
    """Run both tests for a free estimate, and give the corner too.

    With G clusters, the mixtures are of F with G - 1 degrees of freedom.
    """
    root = to_dense(covariance.basis @ covariance.root)
    involved = system.rows.any(axis=0)
    unknown = covariance.unknown is not None and covariance.unknown[involved].any()
    normals = system.rows @ root
    rank = np.linalg.matrix_rank(unit_rows(system.rows / system.scales))
    if (
        unknown
        or not np.isfinite(root).all()
        or np.linalg.matrix_rank(unit_rows(normals), 1e-7) < rank
    ):
        raise DistregError(
            "Without the constraints, the coefficients in them have no covariance of full rank, as "
            "with too few clusters or collinear columns. Test fewer constraints at once."
        )
    lengths = positive(np.linalg.norm(normals, axis=1))
    normals, slack = normals / lengths[:, None], (system.limits - system.rows @ estimate) / lengths
    origin = np.zeros(root.shape[1])
    program = QuadraticProgram(normals, slack, system.equality)
    nearest = program.minimize(Quadratic(np.eye(len(origin)), origin, origin)).point

    along, kept = null_space(normals[system.equality]), system.inequalities
    lengths = np.linalg.norm(normals[kept] @ along, axis=1)
    own = normals[kept] @ along / lengths[:, None]
    pivots, left = walk_to_a_corner(own, (slack - normals @ nearest)[kept] / lengths)
    held = np.r_[np.flatnonzero(system.equality), kept[pivots]]
    corner = np.linalg.lstsq(normals[held], slack[held], rcond=None)[0]

    df = np.inf if covariance.n_clusters is None else covariance.n_clusters - 1
    reference, distance = Reference(1.0, df, gaussian=False), float(nearest @ nearest)
    found = mixture(own, left, n_draws, seed)
    dfs = len(origin) - along.shape[1] + np.arange(len(found.weights))
    violation = reference.outcome(distance, 0.0, found, dfs)
    if left.any():
        found = mixture(own[left == 0], left[left == 0], n_draws, seed)
    dfs = len(pivots) - np.arange(len(found.weights))
    equality = reference.outcome(float(corner @ corner), distance, found, dfs)
    return Outcomes(equality, violation, reference.name, []), estimate + root @ corner
