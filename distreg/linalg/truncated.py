"""The leading singular values and vectors of a matrix."""

from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import ArpackError, svds

from distreg.arrays import Floats

# Lanczos beats a full decomposition from this shorter side on, for up to this share of it.
_KRYLOV_SIDE = 100
_KRYLOV_SHARE = 0.05


def truncated_svd(matrix: Floats, rank: int) -> tuple[Floats, Floats, Floats]:
    """Give U, s and V, largest first, such that ``U * s @ V.T`` is a nearest matrix of a rank."""
    side, size = min(matrix.shape), np.abs(matrix).max()
    if side >= _KRYLOV_SIDE and 0 < rank <= _KRYLOV_SHARE * side and size > 0:
        with suppress(ArpackError):
            rng = np.random.default_rng(0)
            left, values, right = svds(matrix / size, rank, v0=rng.normal(size=side))
            # Lanczos works on the Gram matrix, where smaller values than this are lost.
            resolved, order = values.min() > 1e-4 * values.max(), np.argsort(-values)
            # From one start it sees one copy of a tied value, so the remainder may hold another.
            rest, least = matrix / size - left * values @ right, values.min() * (1 + 1e-10)
            if resolved and (
                np.linalg.norm(rest) <= least or svds(rest, 1, v0=rng.normal(size=side))[1] <= least
            ):
                return left[:, order], size * values[order], right[order].T
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left[:, :rank], values[:rank], right[:rank].T
