"""Array types and helpers shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# NumPy's stubs infer dtypes differently in each release, so only the names tell these apart.
Floats: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # a 2-D NumPy array or a SciPy sparse array

EPS = float(np.finfo(float).eps)


def to_dense(matrix: Matrix) -> Floats:
    """Give a dense or sparse matrix as a NumPy array."""
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def with_more_columns(first: Matrix, second: Matrix) -> Matrix:
    """Put some columns after those of a matrix, which stays dense or sparse."""
    if sparse.issparse(first):
        return sparse.hstack([first, sparse.csr_array(second)], format="csr")
    return np.hstack([first, to_dense(second)])


def run_lengths(starts: Indices, size: int) -> Indices:
    """Give the length of each run of `size` items, from where the runs start."""
    return np.diff(starts, append=size)


def run_starts(breaks: Mask) -> Indices:
    """Give where runs start, from whether each item differs from the next."""
    return np.flatnonzero(np.concatenate([[True], breaks]))


def slices(n_items: int, size: int) -> list[slice]:
    """Cut some items into runs of one size; the last may be shorter."""
    return [slice(start, start + size) for start in range(0, n_items, size)]
