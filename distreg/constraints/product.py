"""One shape in each of many groups, projected onto in time that is linear in the groups."""

import numpy as np
from scipy import sparse

from distreg.arrays import Floats
from distreg.constraints.linear import PolyhedralSet
from distreg.constraints.polyhedron import Polyhedron
from distreg.linalg.stacked_cones import StackedCones
from distreg.linalg.stacks import Groups, diagonals
from distreg.linalg.symmetric import Symmetric


class ProductCone(PolyhedralSet):
    """A polyhedral cone whose rows fall into many groups, on coordinates that no two share."""

    def __init__(self, polyhedron: Polyhedron, groups: Groups, rows: Floats) -> None:
        super().__init__(polyhedron)
        self._groups, self._cones = groups, StackedCones(rows)

    def project_weighted(self, point: Floats, weights: Floats) -> Floats:
        groups, origin = self._groups, self._groups.gather(point)
        metric = groups.gather(weights, 1.0)[:, None] * np.eye(origin.shape[1])
        return groups.scatter(
            self._cones.minimize(metric, 0 * origin, origin), point[groups.shared]
        )

    def weighted_hessian(self, point: Floats, weights: Floats) -> Symmetric:
        self.project_weighted(point, weights)
        units, cones = np.sqrt(self._groups.gather(weights, 1.0))[..., None], self._cones
        # The projection onto the normals is what that onto the face leaves.
        order = np.argsort(-diagonals(cones.basis), axis=1, kind="stable")[:, None]
        turned = np.linalg.qr(np.take_along_axis(cones.basis * units, order, axis=2))[0]
        normal = np.take_along_axis(diagonals(cones.basis)[:, None] == 0, order, axis=2)
        vectors = self._groups.columns_of(turned * normal * units)
        return Symmetric(np.zeros(len(point)), vectors, np.ones(vectors.shape[1]))


def cone_rows(polyhedron: Polyhedron | None) -> sparse.csr_array | None:
    """Give sparse rows such that a polyhedron is ``rows @ x <= 0``, if it is a cone."""
    if polyhedron is None:
        return None
    rows, limits = sparse.csr_array(polyhedron.rows), np.r_[polyhedron.upper, -polyhedron.lower]
    if limits[np.isfinite(limits)].any():
        return None
    return sparse.csr_array(sparse.vstack([rows, -rows]))[np.flatnonzero(limits == 0)]
