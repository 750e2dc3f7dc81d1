"""The covariance of a step function with covariates, held in space linear in its plateaus."""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats, Mask, slices, to_dense
from distreg.design.matrices.base import DenseDesign, Design
from distreg.design.memory import require_memory
from distreg.inference.covariance import Covariance

_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class PlateauCovariance(Covariance):
    """A covariance whose basis has the plateaus' levels first, and then the slopes.

    The root is sparse. Its first `n_plateaus` columns are diagonal, since for known slopes the
    levels are independent.
    """

    n_plateaus: int = 0

    def _of_moves(self, moves: Floats) -> Floats:
        """Give the variance of linear functions of the levels and slopes."""
        root = moves @ self.root
        return np.asarray((root * root).sum(axis=1))

    def variances(self) -> Floats:
        size = _CELLS // (self.basis.shape[1] - self.n_plateaus + 2)
        runs = slices(self.basis.shape[0], size)
        variances = np.concatenate([self._of_moves(self.basis[run]) for run in runs])
        if self.unknown is not None:
            variances[self.unknown.any(axis=1)] = np.nan
        return variances

    def of_rows(self, design: Design) -> Floats:
        if isinstance(design, DenseDesign):
            variances = self._of_moves(design.values @ self.basis)
        else:
            # Any other design is of rows of data, each of which lies in exactly one plateau.
            own = self.root.diagonal()[: self.n_plateaus] ** 2
            variances = np.abs(design.matvec(self.basis[:, : self.n_plateaus] @ own))
            for column in to_dense(self.root[:, self.n_plateaus :]).T:
                variances += design.matvec(self.basis @ column) ** 2
        return np.where(self.unknown_rows(design), np.nan, variances)

    def unknown_rows(self, design: Design) -> Mask:
        if self.unknown is None:
            return np.zeros(design.shape[0], dtype=bool)
        sizes = np.abs(design.matvec(np.abs(self.unknown)))
        return np.any(np.abs(design.matvec(self.unknown)) > 1e-6 * sizes, axis=1)

    def toarray(self) -> Floats:
        n_params = self.basis.shape[0]
        require_memory(
            16 * n_params**2, f"The covariance of {n_params:,} coefficients", "Use bse instead."
        )
        return Covariance(self.basis, to_dense(self.root), self.unknown).toarray()
