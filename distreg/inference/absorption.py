"""Take large factors out of the information, which leaves a small matrix for the other directions.

With information ``[[D, C], [C', E]]`` for the levels and the rest, a move along the rest in which
the levels follow by ``-inv(D) C`` is independent of the levels, and has the information
``E - C' inv(D) C`` (Frisch and Waugh 1933; Lovell 1963). D is diagonal for one factor. For several,
it is solved by conjugate gradients.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask, Matrix, to_dense
from distreg.design.matrices.base import Design
from distreg.design.matrices.blocks import SparseDesign
from distreg.design.sample import Sample
from distreg.fitting.geometry import MAX_DIRECTIONS, Geometry
from distreg.likelihood.base import Curvature
from distreg.linalg.order_regression import components
from distreg.linalg.square_root import SquareRoot, positive, refined_root
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem
from distreg.solvers.plan import LARGE_FACTOR, MOST_COVARIATES


@dataclass(frozen=True, eq=False)
class Split:
    """Some directions, parted into `levels` of large factors and the `rest`, as columns.

    `codes` gives, for each factor, every row's level; one past the last stands for none.
    """

    sample: Sample
    levels: sparse.csr_array
    rest: sparse.csr_array
    codes: list[Indices]

    @classmethod
    def of(cls, geometry: Geometry, basis: Matrix) -> "Split | None":
        """Part a basis, if enough of it moves blocks of levels that no penalty stiffens."""
        if basis.shape[1] <= LARGE_FACTOR or not sparse.issparse(basis):
            return None
        basis = sparse.csr_array(basis)
        counts, marks = (basis != 0).sum(axis=0), []
        for columns in geometry.factors:
            inside = basis[columns[np.diff(basis.indptr)[columns] == 1]]
            marks.append((inside == 1).sum(axis=0) == counts)
        marks = sorted((each for each in marks if each.sum() > LARGE_FACTOR), key=np.sum)[::-1]
        # Several factors leave the levels without errors, so they are the last resort.
        if len(marks) > 1 and basis.shape[1] <= MAX_DIRECTIONS:
            marks = marks[:1]
        absorbed = np.any(marks, axis=0)
        if not marks or np.sum(~absorbed) > min(MOST_COVARIATES, absorbed.sum()):
            return None
        sample, size = (
            geometry.problem.loss.rows.in_memory("A large factor").counted,
            absorbed.sum(),
        )
        numbers = (basis @ (np.cumsum(absorbed) * each) for each in marks)
        codes = [(sample.design.matvec(each).astype(np.intp) - 1) % (size + 1) for each in numbers]
        return cls(sample, basis[:, absorbed], basis[:, ~absorbed], codes)

    @property
    def single(self) -> bool:
        """Whether there is one factor."""
        return len(self.codes) == 1

    @cached_property
    def others(self) -> Design:
        """The design along the rest."""
        return self.sample.design.combine(self.rest)

    def total(self, values: Floats) -> Floats:
        """Add up a value of each row by level."""
        size = self.levels.shape[1]
        return sum(
            (np.bincount(each, values, size + 1)[:-1] for each in self.codes), np.zeros(size)
        )

    def sums(self, weights: Floats) -> Floats:
        """Add up the weighted rows of `others` by level."""
        parts = (self.others.sums(each, self.levels.shape[1] + 1, weights) for each in self.codes)
        return sum(map(to_dense, parts), np.zeros((1, 1)))[:-1]

    def dummies(self) -> Design:
        """Give the design along the levels."""
        return SparseDesign(self.sample.design.combine(self.levels).tosparse())


@dataclass(frozen=True, eq=False)
class Absorption:
    """A split under the rows' `weights` in the mean information, with D's `diagonal`.

    The levels follow the rest by minus `means`.
    """

    split: Split
    weights: Floats
    diagonal: Floats
    means: Floats
    cross: Floats

    @classmethod
    def of(
        cls, geometry: Geometry, split: Split, kind: Curvature, closeness: float | None = None
    ) -> "Absorption | None":
        """Absorb the levels; None if several factors are too weakly connected for that."""
        loss, params = geometry.problem.loss, geometry.solution.params
        weights = loss.likelihood.curvature(split.sample, params, kind, closeness)[1]
        weights = weights / loss.totals.n_obs
        diagonal, cross = split.total(weights), split.sums(weights)
        if split.single or cross.size == 0:
            means = cross / np.where(diagonal == 0, 1.0, diagonal)[:, None]
            return cls(split, weights, diagonal, means, cross)
        system = NormalSystem(split.dummies(), weights, Symmetric.from_diagonal(0 * diagonal))
        means = system.solve(cross, 1e-12, limit=5000)
        return cls(split, weights, diagonal, means, cross) if system.solved else None

    @cached_property
    def moves(self) -> Floats:
        """The rest with the levels following, as changes in all coefficients."""
        return self.split.rest.toarray() - self.split.levels @ self.means

    @cached_property
    def information(self) -> SquareRoot:
        """The information along `moves`, with the sizes that it has before any cancellation."""
        design, whole = self.split.sample.design, self.split.others.gram(self.weights)
        scales = positive(np.sqrt(whole.diagonal()))
        if len(whole) == 0:
            return SquareRoot(whole, scales)

        def remeasure(weak: Floats) -> tuple[Floats, Floats]:
            moved = design.matvec(self.moves @ weak)
            weighted = moved * self.weights[:, None]
            return self.moves.T @ design.rmatvec(weighted), moved.T @ weighted

        return refined_root(whole - self.cross.T @ self.means, remeasure, scales)

    @property
    def empty(self) -> Mask:
        """Marks the levels that no row informs."""
        return self.diagonal == 0

    @cached_property
    def redundant(self) -> tuple[int, Floats]:
        """How many moves of two factors cancel in every row, and a random sum of those moves.

        There is one for each connected group of their levels that has no reference level in it
        (Abowd, Creecy and Kramarz 2002). A third factor counts those with the earlier one that
        shares most, which misses any move that needs three.
        """
        size, codes = len(self.diagonal), [each[self.weights != 0] for each in self.split.codes]
        counts, move, rng = [0] * len(codes), np.zeros(size), np.random.default_rng(0)
        for (_, first), (later, second) in combinations(enumerate(codes), 2):
            groups = components(size + 1, first, second)
            signs = np.sign(np.bincount(first, minlength=size + 1))
            signs -= np.sign(np.bincount(second, minlength=size + 1))
            signs *= groups != groups[-1]
            counts[later] = max(counts[later], len(np.unique(groups[signs != 0])))
            move += (signs * rng.uniform(1, 2, size + 1)[groups])[:-1]
        return sum(counts), move

    def open_moves(self, *apart: Mask) -> Floats:
        """Give changes in the coefficients that stand for all moves of the levels that no row sees.

        A function changes along some such move just if it changes along a random sum of them. The
        empty levels that are marked `apart` get a sum of their own.
        """
        rest = self.empty & ~np.any([~self.empty, *apart], axis=0)
        moves = np.column_stack([self.redundant[1], *map(at_random, (*apart, rest))])
        return self.split.levels @ moves[:, moves.any(axis=0)]


def at_random(marks: Mask) -> Floats:
    """Give a seeded move of some levels, which stands for any move of them."""
    return marks * np.random.default_rng(0).uniform(1, 2, len(marks))
