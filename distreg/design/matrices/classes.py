"""The design of a model with one linear predictor for each class."""

from functools import cached_property

import numpy as np

from distreg.arrays import Floats, Indices, Matrix, slices, to_dense
from distreg.design.matrices.base import DenseDesign, Design
from distreg.design.memory import require_dense

_RUN_CELLS = 2**18


class ClassDesign(Design):
    """Rows of the form ``kron(mix[i], base[source[i]])``, which are never stored.

    Column j stands for predictor ``predictors[j]`` in class ``classes[j]``.
    """

    def __init__(
        self, base: Design, source: Indices, mix: Floats, classes: Indices, predictors: Indices
    ) -> None:
        self.base, self.source, self.mix = base, source, mix
        self.classes, self.predictors = classes, predictors
        self.shape = (len(source), len(classes))

    @cached_property
    def _members(self) -> list[Indices]:
        return [np.flatnonzero(self.classes == label) for label in range(self.mix.shape[1])]

    def _pooled(self, values: Floats) -> Floats:
        """Add up the values of the rows that share a row of the base."""
        if values.ndim == 1:
            return np.bincount(self.source, values, self.base.shape[0])
        pooled = np.zeros((self.base.shape[0], values.shape[1]))
        np.add.at(pooled, self.source, values)
        return pooled

    def matvec(self, params: Floats) -> Floats:
        total = np.zeros((self.shape[0], *params.shape[1:]))
        for mix, members in zip(self.mix.T, self._members, strict=True):
            own = np.zeros((self.base.shape[1], *params.shape[1:]))
            own[self.predictors[members]] = params[members]
            total += (self.base.matvec(own)[self.source].T * mix).T
        return total

    def rmatvec(self, values: Floats) -> Floats:
        total = np.empty((self.shape[1], *values.shape[1:]))
        for mix, members in zip(self.mix.T, self._members, strict=True):
            products = self.base.rmatvec(self._pooled((values.T * mix).T))
            total[members] = products[self.predictors[members]]
        return total

    def gram(self, weights: Floats) -> Floats:
        total = np.empty((self.shape[1],) * 2)
        for first, rows in enumerate(self._members):
            for second, columns in enumerate(self._members[: first + 1]):
                whole = self.base.gram(
                    self._pooled(weights * self.mix[:, first] * self.mix[:, second])
                )
                block = whole[np.ix_(self.predictors[rows], self.predictors[columns])]
                total[np.ix_(rows, columns)], total[np.ix_(columns, rows)] = block, block.T
        return total

    def gram_diagonal(self, weights: Floats) -> Floats:
        diagonals = [self.base.gram_diagonal(self._pooled(weights * mix**2)) for mix in self.mix.T]
        return np.array(diagonals)[self.classes, self.predictors]

    def take_rows(self, rows: Indices | slice) -> Design:
        used, source = np.unique(self.source[rows], return_inverse=True)
        base = self.base.take_rows(used)
        return ClassDesign(base, source, self.mix[rows], self.classes, self.predictors)

    def take_columns(self, columns: Indices) -> Design:
        used, predictors = np.unique(self.predictors[columns], return_inverse=True)
        base = self.base.take_columns(used)
        return ClassDesign(base, self.source, self.mix, self.classes[columns], predictors)

    def combine(self, basis: Matrix) -> Design:
        require_dense(self.shape[0], basis.shape[1])
        return DenseDesign(self.matvec(to_dense(basis)))

    def toarray(self) -> Floats:
        require_dense(*self.shape)
        return self.base.toarray()[np.ix_(self.source, self.predictors)] * self.mix[:, self.classes]


class ShareDesign(ClassDesign):
    """A row ``kron(e[k] - p, x)`` for each row x of the base and each class k, at shares p.

    Under the weights ``w * p[k]`` its Gram matrix is the multinomial information, the sum of
    ``w * kron(diag(p) - p p', x x')``, which needs no row for each class.
    """

    def __init__(self, base: Design, shares: Floats, classes: Indices, predictors: Indices) -> None:
        self.base, self.shares, self.classes, self.predictors = base, shares, classes, predictors
        self.shape = (shares.size, len(classes))

    @cached_property
    def source(self) -> Indices:  # type: ignore[override]
        """Each row's row of the base."""
        return np.repeat(np.arange(len(self.shares)), self.shares.shape[1])

    @cached_property
    def mix(self) -> Floats:  # type: ignore[override]
        """Each row's ``e[k] - p``, without the reference class."""
        size = self.shares.shape[1]
        return (np.eye(size)[:, 1:] - self.shares[:, None, 1:]).reshape(-1, size - 1)

    def gram(self, weights: Floats) -> Floats:
        shares, by_class = self.shares, weights.reshape(self.shares.shape)
        size, width, totals = shares.shape[1] - 1, self.base.shape[1], by_class.sum(axis=1)
        whole = isinstance(self.base, DenseDesign) and 2 * self.shape[1] > size * width
        if not whole or np.any(np.abs(by_class - totals[:, None] * shares) > 1e-12 * by_class):
            return super().gram(weights)
        # The other shares are added up, since one less a share would lose its digits.
        spreads = (shares * (shares @ (1 - np.eye(size + 1))))[:, 1:]
        if np.all(shares == shares[0]):
            inner = -np.outer(shares[0, 1:], shares[0, 1:])
            np.fill_diagonal(inner, spreads[0])
            total = np.kron(inner, self.base.gram(totals))
        else:
            total = self._information(totals, spreads)
        places = self.classes * width + self.predictors
        return total[np.ix_(places, places)]

    def _information(self, weights: Floats, spreads: Floats) -> Floats:
        """Give the Gram matrix for every class and column; `spreads` are ``p * (1 - p)``."""
        values, width = self.base.toarray(), self.base.shape[1]
        size = spreads.shape[1] * width
        total, within = np.zeros((size, size)), np.zeros((size, width))
        roots, spreads = np.sqrt(weights) * self.shares[:, 1:].T, weights * spreads.T
        for run in slices(len(weights), max(_RUN_CELLS // size, 256)):
            block = np.ascontiguousarray(values[run].T)
            crossed = np.multiply(roots[:, None, run], block, order="C").reshape(size, -1)
            total -= crossed @ crossed.T
            crossed = np.multiply(spreads[:, None, run], block, order="C").reshape(size, -1)
            within += crossed @ values[run]
        for own in slices(size, width):
            total[own, own] = (within[own] + within[own].T) / 2
        return total
