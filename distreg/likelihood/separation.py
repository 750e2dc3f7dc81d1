"""Rows that absorbed factors fit perfectly, and columns that they explain."""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats, Mask
from distreg.design.matrices.base import DenseDesign, Design
from distreg.design.sample import Sample
from distreg.likelihood.mean import MeanModel
from distreg.linalg.crossed import Crossed, CrossedGram
from distreg.linalg.square_root import NULL_TOLERANCE, positive

# In the rectifier, a row whose response is not zero weighs this much more than one whose is.
_HEAVY, _MOST_ROUNDS = 1e5, 200


@dataclass(frozen=True, eq=False)
class Within:
    """Some columns less their weighted fit by the factors, whose coefficients are `followers`.

    A column that the factors explain is exactly zero.
    """

    design: DenseDesign
    followers: Floats

    @classmethod
    def of(cls, design: Design, gram: CrossedGram) -> "Within":
        """Take the fit out twice, so that a column far from zero keeps its digits."""
        values = np.array(design.toarray(), order="C")
        followers = np.zeros((gram.crossed.size, design.shape[1]))
        sizes = DenseDesign(values).gram_diagonal(gram.weights)
        for tolerance in (1e-11, 1e-4):
            fit = gram.fit(values, tolerance)
            values -= gram.crossed.dummies @ fit
            followers += fit
        return cls(_cleared(values, gram.weights, sizes), followers)

    def under(self, gram: CrossedGram) -> DenseDesign:
        """Give the columns less their fit under other weights."""
        values, weights = self.design.values, np.abs(gram.weights)
        residuals = gram.crossed.dummies @ gram.fit(values, 1e-13)
        np.subtract(values, residuals, out=residuals)
        if weights.all():
            return DenseDesign(residuals)
        return _cleared(residuals, weights, self.design.gram_diagonal(weights))


def _cleared(values: Floats, weights: Floats, sizes: Floats) -> DenseDesign:
    """Set to zero the columns that are only the rounding of columns of some squared sizes."""
    values[:, DenseDesign(values).gram_diagonal(weights) <= NULL_TOLERANCE**2 * sizes] = 0.0
    return DenseDesign(values)


def _at_unreachable_ends(model: MeanModel, response: Floats) -> dict[int, Mask]:
    """For each end of the range of means that only an infinite predictor gives, mark its rows."""
    ends = (end for end in (0, 1) if np.isfinite(model.means[end]) and np.isinf(model.ends[end]))
    marks = {end: (1 - 2 * end) * (response - model.means[end]) <= 0 for end in ends}
    return {end: rows for end, rows in marks.items() if rows.any()}


def separated_levels(sample: Sample, model: MeanModel) -> list[tuple[int, Mask, int]]:
    """Find levels whose responses all lie at one such end, once earlier finds are set aside.

    Each find is a factor's number, the rows of its levels, and the end.
    """
    found: list[tuple[int, Mask, int]] = []
    left, n_before = sample.weights > 0, -1
    ends = _at_unreachable_ends(model, sample.response)
    while len(found) > n_before:
        n_before = len(found)
        for end, at_end in ends.items():
            for at, factor in enumerate(sample.absorbed):
                rows = left & (factor.matvec(factor.rmatvec(left & ~at_end)) == 0)
                if rows.any():
                    found.append((at, rows, end))
                    left = left & ~rows
    return found


def singletons(sample: Sample) -> Mask:
    """Mark the observations that are alone in a level, or are left so by others (Correia 2015)."""
    single = np.zeros(len(sample.response), dtype=bool)
    once = sample.repeats <= 1
    while True:
        counts = [each.matvec(each.rmatvec(~single)) for each in sample.absorbed]
        if not (alone := (np.min(counts, axis=0) == 1) & once & ~single).any():
            return single
        single |= alone


def separated_rows(sample: Sample, model: MeanModel, free: Design) -> Mask:
    """Mark the rows that the factors separate, alone or with some `free` columns."""
    marks = np.zeros(len(sample.response), dtype=bool)
    for _, rows, _ in separated_levels(sample, model):
        marks |= rows
    ends = _at_unreachable_ends(model, sample.response)
    while len(ends) == 1 and np.isinf(model.means[1]) and (ends[0] & ~marks).any():
        left = np.flatnonzero(~marks)
        crossed = Crossed.of(sample.absorbed).take_rows(left)
        if not (found := _rectified(crossed, free.take_rows(left), ends[0][left])).any():
            break
        marks[left[found]] = True
    return marks


def _rectified(crossed: Crossed, design: Design, zeros: Mask) -> Mask:
    """Find separated zeros by the iterative rectifier (Correia, Guimaraes and Zylkin 2021).

    It seeks a combination of the columns that is never negative, and zero in the other rows.
    """
    gram = crossed.gram(np.where(zeros, 1.0, _HEAVY))
    within = Within.of(design, gram).design
    matrix = within.gram(gram.weights)
    scales = np.sqrt(positive(matrix.diagonal()))
    inverse = np.linalg.pinv(matrix / scales / scales[:, None], 1e-13, hermitian=True)
    target = 1.0 * zeros
    for _ in range(_MOST_ROUNDS):
        slopes = inverse @ (within.rmatvec(gram.weights * target) / scales) / scales
        fit = crossed.dummies @ gram.fit(target) + within.matvec(slopes)
        # The product with such a combination never falls, so some row would stay at one or more.
        if fit.max() < 0.5:
            break
        if max(-fit.min(), fit[~zeros].max(initial=0.0)) < 1e-8:
            return fit > 1e-4
        target = np.where(zeros, np.maximum(fit, 0.0), target - fit)
    return np.zeros(len(zeros), dtype=bool)
