"""The dummies of several crossed factors, and systems in their weighted Gram matrix.

The factor with most levels has a diagonal block, and is eliminated. The sparse Schur complement is
solved by conjugate gradients. They are slow where few rows link the levels, as with workers who
seldom change firms, and just there a sparse LU has little fill, so it takes over.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from distreg.arrays import Floats, Indices, Mask
from distreg.design.matrices.blocks import Indicators, scale_rows
from distreg.linalg.conjugate_gradients import Operator, conjugate_gradients
from distreg.linalg.factorisation import diagonal_matrix
from distreg.linalg.order_regression import components
from distreg.linalg.square_root import positive
from distreg.parallel import one_blas_thread

# A pivot below this share of its level's weight is rounding. The LU is shifted by as much.
_FLAT = 1e-11
# Levels are weakly connected if conjugate gradients need more steps than this for six digits, or
# than this share of the complement's size, since the fill of a large LU is the greater risk.
_QUICK_STEPS, _QUICK_SHARE = 40, 0.02
# Up to this size, the complement of three or more factors is factored densely for its rank.
_EXACT_RANK = 1500
# A complement with this share of its entries filled is factored as a dense matrix.
_DENSE_SHARE = 0.1

_KNOWN: "WeakKeyDictionary[Indicators, tuple[list[Indices], Crossed]]" = WeakKeyDictionary()


class _Table:
    """A sparse table of sums over the rows, whose cells are found once."""

    def __init__(self, pairs: list[tuple[Indices, Indices]], shape: tuple[int, int]) -> None:
        keys = [
            np.where((i < 0) | (j < 0), shape[0] * shape[1], i * shape[1] + j) for i, j in pairs
        ]
        places = np.concatenate(keys)
        if shape[0] * shape[1] > 4 * len(places):
            cells, places = np.unique(places, return_inverse=True)
        else:
            present = np.bincount(places) > 0
            cells, places = np.flatnonzero(present), np.cumsum(present)[places] - 1
        rows, columns = np.divmod(cells[cells < shape[0] * shape[1]], shape[1])
        self._places = np.split(places, len(pairs))
        self._pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

    def of(self, weights: Floats) -> sparse.csr_array:
        pattern, size = self._pattern, self._pattern.nnz
        sums = sum(np.bincount(each, weights, size + 1)[:size] for each in self._places)
        return sparse.csr_array((sums, pattern.indices, pattern.indptr), pattern.shape)


class Crossed:
    """The dummies D of some factors, side by side in the order given.

    Parameters
    ----------
    codes
        For each factor, every row's level from 0, or -1 if it has none, as for a reference level.
    sizes
        Each factor's number of levels.
    """

    def __init__(self, codes: Sequence[Indices], sizes: Sequence[int]) -> None:
        self.codes, self.sizes = [each.astype(np.intp, copy=False) for each in codes], list(sizes)
        self.starts = np.cumsum([0, *sizes])
        self.size, self._largest = int(self.starts[-1]), int(np.argmax(sizes))
        self._first = slice(*self.starts[self._largest : self._largest + 2])
        self._rest = np.delete(np.arange(self.size), self._first)

    def __reduce__(self) -> tuple[Any, ...]:
        # What is cached refers back to this object, and is cheap to find again.
        return Crossed, (self.codes, self.sizes)

    @classmethod
    def of(cls, factors: Sequence[Indicators]) -> "Crossed":
        """Put some factors side by side. What is found out about them is kept while they live."""
        codes, (before, known) = [f.codes for f in factors], _KNOWN.get(factors[0], ([], None))
        if known is None or list(map(id, before)) != list(map(id, codes)):
            known = cls(codes, [each.shape[1] for each in factors])
            _KNOWN[factors[0]] = codes, known
        return known

    def _numbered(self, factors: Sequence[int]) -> list[Indices]:
        """Give the codes of some factors, with their levels numbered one after the other."""
        starts = np.cumsum([0, *(self.sizes[at] for at in factors)])
        pairs = zip((self.codes[at] for at in factors), starts, strict=False)
        return [np.where(codes < 0, -1, codes + start) for codes, start in pairs]

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """D, as a sparse matrix."""
        columns = np.column_stack(self._numbered(range(len(self.codes))))
        present = columns >= 0
        starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
        entries = np.ones(starts[-1]), columns[present], starts
        return sparse.csr_array(entries, (len(columns), self.size))

    @cached_property
    def totals(self) -> sparse.csr_array:
        """The transpose of D, which adds up the rows by level."""
        return self.dummies.T.tocsr()

    def take_rows(self, rows: Indices | Mask | slice) -> "Crossed":
        """Give the dummies of some rows, with all the levels."""
        return Crossed([each[rows] for each in self.codes], self.sizes)

    def fit(self, values: Floats) -> Floats:
        """Give the levels that fit some values by least squares."""
        return self._unweighted.fit(values)

    def split(self, levels: Floats) -> list[Floats]:
        """Give views of each factor's part of a value for every level."""
        return np.split(levels, self.starts[1:-1])

    def normalised(self, levels: Floats, *, centred: bool) -> Floats:
        """Move into earlier factors what later ones share with them; NaN for a level with no row.

        In each connected group, a later factor's first level becomes zero, or else its mean does.
        """
        counts, levels = self._unweighted.diagonal, levels.copy()
        for later, earlier in combinations(reversed(range(len(self.codes))), 2):
            own, other = (np.arange(*self.starts[at : at + 2]) for at in (later, earlier))
            groups = components(self.size, own[self.codes[later]], other[self.codes[earlier]])
            weights = counts[own]
            if not centred:
                weights = np.bincount(np.unique(groups[own], return_index=True)[1], None, len(own))
            totals = positive(np.bincount(groups[own], weights, self.size))
            shifts = (np.bincount(groups[own], weights * levels[own], self.size) / totals)[groups]
            levels[own] -= shifts[own]
            levels[other] += shifts[other]
        return np.where(counts > 0, levels, np.nan)

    def gram(self, weights: Floats) -> "CrossedGram":
        """Give ``D.T @ diag(weights) @ D``. Weights may be negative where it stays semidefinite."""
        return CrossedGram(self, weights)

    @cached_property
    def _tables(self) -> tuple[_Table, _Table | None]:
        """The largest factor against the others, and those against each other."""
        first, size = self.codes[self._largest], len(self._rest)
        rest = self._numbered([at for at in range(len(self.codes)) if at != self._largest])
        cross = _Table([(first, each) for each in rest], (self.size - size, size))
        return cross, _Table(list(combinations(rest, 2)), (size, size)) if len(rest) > 1 else None

    @cached_property
    def _unweighted(self) -> "CrossedGram":
        return self.gram(np.ones(len(self.codes[0])))

    @property
    def _quick_steps(self) -> int:
        return max(_QUICK_STEPS, int(_QUICK_SHARE * len(self._rest)))

    @cached_property
    def weakly_connected(self) -> bool:
        """Whether conjugate gradients are slow even under equal weights."""
        gram = self._unweighted
        rhs = gram._multiply(np.random.default_rng(0).normal(size=(len(self._rest), 1)))
        return gram._iterate(rhs, 1e-6, self._quick_steps, 1e-20) is None

    def _overlap(self, *factors: int) -> int:
        """Count the connected groups of some factors' levels in which no row lacks a level."""
        first, *others = (each % (self.size + 1) for each in self._numbered(factors))
        groups = components(self.size + 1, np.tile(first, len(others)), np.concatenate(others))
        return len(np.setdiff1d(groups[first], groups[-1]))

    @property
    def rank_is_exact(self) -> bool:
        """Whether `rank` is known to be the rank, and not only at least that."""
        return len(self.codes) <= 2 or len(self._rest) <= _EXACT_RANK

    @cached_property
    def rank(self) -> int:
        """The rank of D, or a bound on it.

        Two factors share one direction for each connected group of their levels (Abowd, Creecy and
        Kramarz 2002). A third shares with them at least what it shares with each, less what all
        three share. That misses a relation such as that of age, period and cohort.
        """
        gram = self._unweighted
        if len(self.codes) > 2 and self.rank_is_exact:
            scaling = diagonal_matrix(positive(gram.diagonal[self._rest]) ** -0.5)
            scaled, rank = (scaling @ gram._complement() @ scaling).toarray().T, 0
            if scaled.diagonal().max() > _FLAT:
                with one_blas_thread():
                    rank = lapack.dpstrf(scaled, tol=_FLAT, overwrite_a=True)[2]
            return int(np.count_nonzero(gram.diagonal[self._first]) + rank)
        rank = int(np.count_nonzero(gram.diagonal))
        for later in range(1, len(self.codes)):
            shared = [self._overlap(at, later) for at in range(later)]
            rank -= max(
                shared[a] if a == b else shared[a] + shared[b] - self._overlap(a, b, later)
                for a, b in combinations_with_replacement(range(later), 2)
            )
        return rank

    @cached_property
    def null_move(self) -> Floats:
        """A seeded random move of the levels that changes no row; those with no row move too.

        A linear function of the levels is determined just if this move leaves it as it is.
        """
        move = np.random.default_rng(0).uniform(1, 2, self.size)
        for _ in range(2):
            move -= self._unweighted.solve(self.totals @ (self.dummies @ move), floor=1e-28)
        return np.where(np.abs(move) > 1e-9, move, 0.0)


class CrossedGram:
    """The weighted Gram matrix of `Crossed` dummies, with its `diagonal`. It may be singular."""

    def __init__(self, crossed: Crossed, weights: Floats) -> None:
        self.crossed, self.weights, self.diagonal = crossed, weights, crossed.totals @ weights
        first = self.diagonal[crossed._first]
        self._inverse = (np.abs(first) > 1e-300) / np.where(np.abs(first) > 1e-300, first, 1.0)
        if len(crossed._rest) == 0:
            return
        cross, among = crossed._tables
        self._cross, self._own = cross.of(weights), self.diagonal[crossed._rest]
        self._followers = self._cross.copy()
        self._followers.data *= np.repeat(self._inverse, np.diff(self._cross.indptr))
        self._across = self._cross.T
        self._among = [] if among is None else [upper := among.of(weights), upper.T]
        taken = self._cross.data * self._followers.data
        pivots = self._own - np.bincount(self._cross.indices, taken, len(self._own))
        # A level that the eliminated ones span, or that has no weight, stays at zero.
        self._live = np.abs(pivots) > np.maximum(_FLAT * np.abs(self._own), 1e-300)
        self._jacobi = (self._live / np.where(self._live, np.abs(pivots), 1.0))[:, None]

    def __reduce__(self) -> tuple[Any, ...]:
        # A factorisation cannot be pickled.
        return CrossedGram, (self.crossed, self.weights)

    def fit(self, values: Floats, tolerance: float = 1e-11) -> Floats:
        """Give the levels that fit a vector, or each column, by weighted least squares."""
        return self.solve(self._weighted_totals @ values, tolerance)

    @cached_property
    def _weighted_totals(self) -> sparse.csc_array:
        return scale_rows(self.crossed.dummies, self.weights).T

    def _multiply(self, columns: Floats) -> Floats:
        product = self._own[:, None] * columns - self._across @ (self._followers @ columns)
        return sum((each @ columns for each in self._among), product)

    def _complement(self) -> sparse.csr_array:
        return sum(self._among, diagonal_matrix(self._own) - self._across @ self._followers)

    def _iterate(
        self, rhs: Floats, tolerance: float, limit: int, floor: Floats | float
    ) -> Floats | None:
        solution, _, solved = conjugate_gradients(
            self._multiply, self._jacobi.__mul__, rhs, tolerance, limit, floor
        )
        return solution if solved else None

    @cached_property
    def _shifted_inverse(self) -> Operator:
        shifted = (self._complement() + diagonal_matrix(_FLAT * self._own))[self._live]
        matrix = sparse.csc_array(shifted[:, self._live])
        if matrix.nnz > _DENSE_SHARE * matrix.shape[0] ** 2:
            factor, failed = lapack.dpotrf(matrix.toarray(), overwrite_a=True, clean=False)
            if not failed:
                return lambda rhs: lapack.dpotrs(factor, rhs)[0]
        # Older versions of SciPy take only 32-bit indices here.
        matrix.indices = matrix.indices.astype(np.intc)
        matrix.indptr = matrix.indptr.astype(np.intc)
        return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve

    def solve(self, rhs: Floats, tolerance: float = 1e-11, floor: float = 0.0) -> Floats:
        """Give a solution for a vector or each column of a matrix, which must have one.

        A squared residual below `floor`, in the metric of the inverse diagonal, is accepted.
        """
        crossed, columns = self.crossed, rhs.reshape(len(rhs), -1)
        solution, first = np.zeros(columns.shape), columns[crossed._first]
        solution[crossed._first] = self._inverse[:, None] * first
        if len(crossed._rest) == 0 or columns.size == 0 or not self._live.any():
            return solution.reshape(rhs.shape)
        own, taken = columns[crossed._rest], self._followers.T @ first
        rounding = 1e-28 * np.sum(self._jacobi * (own**2 + taken**2), axis=0)
        rest = None
        if not crossed.weakly_connected:
            rest = self._iterate(own - taken, tolerance, 3 * crossed._quick_steps, floor + rounding)
        if rest is None:
            rest = np.zeros(own.shape)
            # Refinement takes the shift out again.
            for _ in range(3):
                rest[self._live] += self._shifted_inverse(
                    (own - taken - self._multiply(rest))[self._live]
                )
        solution[crossed._rest] = rest
        solution[crossed._first] -= self._followers @ rest
        return solution.reshape(rhs.shape)
