"""A matrix of coefficients with at most a given rank."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from distreg.arrays import Floats
from distreg.constraints.base import Constraint, describe, whole_number
from distreg.constraints.polyhedron import Face
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set
from distreg.constraints.tunable import Tunable
from distreg.design.memory import require_memory
from distreg.errors import DistregError, list_names
from distreg.linalg.square_root import NULL_TOLERANCE, positive
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.tangent import tangent_map
from distreg.linalg.truncated import truncated_svd


@dataclass(frozen=True, eq=False)
class RankSet(Set):
    """The matrices of one shape and at most one rank, row by row."""

    rank: int
    shape: tuple[int, int]

    @property
    def low_rank(self) -> "RankSet":
        return self

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return not 0 < self.rank < min(self.shape)

    def project(self, point: Floats) -> Floats:
        if self.rank >= min(self.shape):
            return point.copy()
        left, values, right = truncated_svd(point.reshape(self.shape), self.rank)
        return (left * values @ right.T).ravel()

    def jacobian(self, point: Floats) -> Symmetric:
        if self.convex:
            return Symmetric.from_diagonal(np.full(len(point), float(self.rank > 0)))
        left, values, right = np.linalg.svd(point.reshape(self.shape))
        (n_rows, n_columns), rank = self.shape, self.rank
        vectors = _orthonormal_tangents(left, right.T, rank)
        weights = np.ones(vectors.shape[1])
        # Turning a kept direction towards a dropped one mixes u[i] v[j]' with u[j] v[i]'.
        dropped = np.arange(rank, len(values))
        for kept in range(rank):
            first = kept * n_columns + dropped
            second = rank * n_columns + (dropped - rank) * rank + kept
            plus = (vectors[:, first] + vectors[:, second]) / np.sqrt(2)
            vectors[:, second] = np.sqrt(2) * vectors[:, first] - plus
            vectors[:, first] = plus
            ratios = np.minimum(values[dropped] / positive(values[kept]), 1 - 1e-8)
            weights[first], weights[second] = 1 / (1 - ratios), 1 / (1 + ratios)
        return Symmetric(np.zeros(n_rows * n_columns), vectors, weights)

    def face(self, point: Floats, multiplier: Floats) -> Face:
        # Curvature is left out, so that a fit counts r (a + b - r) degrees of freedom.
        whole = Face.from_normals(np.empty((0, len(point))))
        if self.rank >= min(self.shape):
            return whole
        left, values, right = truncated_svd(point.reshape(self.shape), self.rank)
        rank = int(np.sum(values > NULL_TOLERANCE * values.max(initial=0.0)))
        if rank == 0:
            return Face.from_normals(sparse.eye_array(len(point), format="csr"))
        # A can stand in for any `rank` rows of C in which U is well conditioned.
        spare = linalg.qr(left[:, :rank].T, mode="r", pivoting=True)[1][:rank]
        rows = np.delete(np.arange(sum(self.shape)), self.shape[1] + spare)
        tangents = tangent_map(left[:, :rank], right[:, :rank])
        return replace(whole, tangents=tangents[:, (rows[:, None] * rank + range(rank)).ravel()])


def _orthonormal_tangents(left: Floats, right: Floats, rank: int) -> Floats:
    """Give each ``outer(left[:, i], right[:, j])`` with i or j below `rank`, as a column."""
    i, j = np.nonzero(np.minimum.outer(np.arange(len(left)), np.arange(len(right))) < rank)
    require_memory(
        8 * len(left) * len(right) * len(i),
        f"The tangent space of a {len(left):,} x {len(right):,} matrix of rank {rank}",
        "Use v=inf, which does without it, or lower the rank.",
    )
    return (left[:, None, i] * right[None, :, j]).reshape(len(left) * len(right), len(i))


@dataclass(frozen=True, eq=False, repr=False)
class Rank(Constraint):
    """A matrix of coefficients has at most this rank.

    Parameters
    ----------
    rank : int
        The highest rank.
    on : str, int or list, optional
        A matrix term, or coefficients to be arranged in `shape`; by default all but the
        intercept. The others are free.
    shape : (int, int), optional
        The rows and columns of the matrix, which is filled row by row. A matrix term has its own,
        and a multinomial response has a row for each class but the reference.
    divergence : str, default "euclidean"
        Only the Euclidean (Frobenius) distance applies.

    Examples
    --------
    >>> Rank(1).project([[3.0, 0.0], [0.0, 1.0]]).tolist()
    [[3.0, 0.0], [0.0, 0.0]]
    """

    rank: int
    on: Any = None
    shape: tuple[int, int] | None = None
    _tunables = (Tunable("rank", saturates=True),)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(rank=whole_number(self.rank, "rank"))
        if self.shape is not None:
            sides = list(self.shape) if np.iterable(self.shape) else []
            if len(sides) != 2:
                raise DistregError(f"shape must be (rows, columns), not {self.shape!r}.")
            self._store(shape=tuple(whole_number(side, "Each side of shape", 1) for side in sides))

    def _build(self, selection: Selection) -> Set:
        term, shape = selection.term, self.shape or selection.shape
        if shape is None:
            matrices = list(
                dict.fromkeys(each.name for each in selection.layout.terms if each.shape)
            )
            remedy = f"Name a matrix term ({list_names(matrices)}) with on=, or give"
            raise DistregError(
                f"Rank needs a matrix, but was given {describe(selection)}. "
                f"{remedy if matrices else 'Give'} shape=(rows, columns)."
            )
        if term is not None and term.shape not in (None, shape):
            raise DistregError(
                f"shape is {shape}, but {term.name!r} has shape {term.shape}. Leave shape out."
            )
        if shape[0] * shape[1] != len(selection):
            raise DistregError(
                f"shape {shape} has {shape[0] * shape[1]:,} cell(s) for {describe(selection)}. "
                "Correct it, or choose the coefficients with on=."
            )
        return RankSet(self.rank, shape)
