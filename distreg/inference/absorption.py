"""Take large factors out of the information, which leaves a small matrix for the other directions.

The directions that are taken out, called levels here, may also be the coefficients of one curve or
slope for each group. `linalg.factorisation` eliminates them. Each other direction becomes a move in
which the levels follow, and is then independent of them.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask, Matrix
from distreg.design.matrices.base import Design
from distreg.design.matrices.blocks import cross
from distreg.design.sample import Sample
from distreg.fitting.geometry import Geometry, Hessians
from distreg.likelihood.base import Curvature
from distreg.linalg.crossed import Crossed
from distreg.linalg.factorisation import BlockDiagonal, Factorisation, Solvable, diagonal_matrix
from distreg.solvers.plan import LARGE_FACTOR, MAX_DIRECTIONS, MOST_COVARIATES


@dataclass(frozen=True, eq=False)
class Split:
    """The columns of a basis, parted into `levels` and the `rest`.

    `sizes` counts the levels of each factor in turn. The levels of one factor share no row, or do
    so only within small groups.
    """

    geometry: Geometry
    levels: sparse.csr_array
    rest: sparse.csr_array
    sizes: list[int]

    @classmethod
    def of(cls, geometry: Geometry, basis: Matrix, *, crossed: bool = True) -> "Split | None":
        """Part a basis, if enough of it moves levels alone: of one factor, unless `crossed`."""
        if basis.shape[1] <= LARGE_FACTOR or not sparse.issparse(basis):
            return None
        basis = sparse.csr_array(basis)
        marks = [_moving_dummies(basis, columns) for columns in geometry.factors]
        marks = sorted((each for each in marks if each.sum() > LARGE_FACTOR), key=np.sum)[::-1]
        in_groups = _moving_one_group(basis, geometry.groups)
        if in_groups.sum() > max((each.sum() for each in marks), default=LARGE_FACTOR):
            marks = [in_groups]
        ridged = geometry.problem.loss.ridge @ abs(basis) > 0
        if not crossed or any((each & ridged).any() for each in marks):
            marks = marks[:1]
        absorbed = np.any(marks, axis=0)
        most = MOST_COVARIATES if basis.shape[1] > MAX_DIRECTIONS else np.inf
        if not marks or np.sum(~absorbed) > min(most, absorbed.sum()):
            return None
        levels = basis[:, np.concatenate([np.flatnonzero(each) for each in marks])]
        return cls(geometry, levels, basis[:, ~absorbed], [int(each.sum()) for each in marks])

    @property
    def single(self) -> bool:
        """Whether there is one factor."""
        return len(self.sizes) == 1

    @property
    def sample(self) -> Sample:
        """The rows of the fit."""
        return self.geometry.problem.loss.rows.in_memory("A large factor").counted

    @cached_property
    def dummies(self) -> Design:
        """The design along the levels."""
        return self.sample.design.combine(self.levels)

    @cached_property
    def crossed(self) -> Crossed:
        """The `dummies` of several factors."""
        dummies, starts = self.dummies.tosparse(), np.cumsum([0, *self.sizes])
        numbers = (dummies[:, a:b] @ np.arange(1, b - a + 1) for a, b in pairwise(starts))
        return Crossed([each.astype(np.intp) - 1 for each in numbers], self.sizes)

    @cached_property
    def others(self) -> Design:
        """The design along the rest."""
        return self.sample.design.combine(self.rest)

    @cached_property
    def _covered(self) -> Mask:
        return np.diff(self.levels.indptr) > 0

    @cached_property
    def ridge(self) -> Floats:
        """The diagonal penalty Hessian of the coefficients that the levels move, and else zero."""
        return 2 * self.geometry.problem.loss.ridge * self._covered

    def without_ridge(self, hessians: Hessians) -> Hessians:
        """Leave out of some penalty Hessians the `ridge`, which an `Absorption` counts already."""
        kept = [(columns, part, ~self._covered[columns]) for columns, part in hessians]
        return [(columns[own], part.take(own)) for columns, part, own in kept if own.any()]

    def weights(self, kind: Curvature, closeness: float | None = None) -> Floats:
        """Give each row's weight in the mean information."""
        loss, params = self.geometry.problem.loss, self.geometry.solution.params
        return (
            loss.likelihood.curvature(self.sample, params, kind, closeness)[1] / loss.totals.n_obs
        )


def _moving_dummies(basis: sparse.csr_array, columns: Indices) -> Mask:
    """Mark the directions that move, as one, some of a factor's dummies that no other moves."""
    inside = basis[columns[np.diff(basis.indptr)[columns] == 1]]
    return (inside == 1).sum(axis=0) == (basis != 0).sum(axis=0)


def _moving_one_group(basis: sparse.csr_array, groups: Indices | None) -> Mask:
    """Mark the directions whose coefficients all lie in one group."""
    if groups is None:
        return np.zeros(basis.shape[1], dtype=bool)
    by_column = basis.tocsc()
    own, starts = groups[by_column.indices], by_column.indptr[:-1]
    lowest = np.minimum.reduceat(own, starts)
    return (lowest >= 0) & (lowest == np.maximum.reduceat(own, starts))


@dataclass(frozen=True, eq=False)
class Absorption:
    """The `factorisation` of the information under the rows' `weights`, plus the levels' ridge."""

    split: Split
    weights: Floats
    factorisation: Factorisation

    @classmethod
    def of(cls, split: Split, weights: Floats) -> "Absorption":
        """Eliminate the levels of a split."""
        levels, rest, design, ridge = split.levels, split.rest, split.sample.design, split.ridge
        between, corner = cross(split.dummies, split.others, weights), split.others.gram(weights)
        eliminated: Solvable
        if not split.single:
            eliminated = split.crossed.gram(weights.clip(0))
        elif not ridge.any():
            eliminated = BlockDiagonal.of(split.dummies.sparse_gram(weights))
        else:
            on_levels, on_rest = (each.T @ diagonal_matrix(ridge) for each in (levels, rest))
            eliminated = BlockDiagonal.of(split.dummies.sparse_gram(weights) + on_levels @ levels)
            between, corner = (
                between + (on_levels @ rest).toarray(),
                corner + (on_rest @ rest).toarray(),
            )

        def remeasure(directions: Floats) -> tuple[Floats, Floats]:
            moves = levels @ directions[: levels.shape[1]] + rest @ directions[levels.shape[1] :]
            moved, shrunk = design.matvec(moves), ridge[:, None] * moves
            weighted = moved * weights[:, None]
            product = design.rmatvec(weighted) + shrunk
            inner = moved.T @ weighted + moves.T @ shrunk
            return np.vstack([levels.T @ product, rest.T @ product]), inner

        return cls(split, weights, Factorisation.of(eliminated, between, corner, remeasure))

    @cached_property
    def moves(self) -> Floats:
        """The rest with the levels following, as changes in all coefficients."""
        return self.split.rest.toarray() - self.split.levels @ self.factorisation.followers

    @cached_property
    def empty(self) -> Mask:
        """Marks the levels that neither a row nor the ridge informs."""
        split = self.split
        return split.dummies.gram_diagonal(self.weights) + split.ridge @ abs(split.levels) == 0

    @cached_property
    def _informed(self) -> Crossed:
        seen = self.weights > 0
        return self.split.crossed if seen.all() else self.split.crossed.take_rows(seen)

    @property
    def rank(self) -> int:
        """How many moves of the levels alone are determined."""
        return self.factorisation.blocks.rank if self.split.single else self._informed.rank

    def open_moves(self, *apart: Mask) -> Floats:
        """Give changes in the coefficients that stand for all moves of the levels that no row sees.

        A function changes along some such move just if it changes along a random sum of them. The
        empty levels that are marked `apart` get a sum of their own.
        """
        if self.split.single:
            null = self.factorisation.blocks.null
            overlaps = null @ at_random(np.ones(null.shape[1], dtype=bool))
        else:
            overlaps = self._informed.null_move
        rest = self.empty & ~np.any([~self.empty, *apart], axis=0)
        moves = np.column_stack([overlaps * ~self.empty, *map(at_random, (*apart, rest))])
        return self.split.levels @ moves[:, moves.any(axis=0)]


def at_random(marks: Mask) -> Floats:
    """Give a seeded move of some levels, which stands for any move of them."""
    return marks * np.random.default_rng(0).uniform(1, 2, len(marks))
