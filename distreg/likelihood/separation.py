"""Rows that absorbed factors fit perfectly, and columns that they explain."""

from dataclasses import dataclass
from itertools import combinations, cycle

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from distreg.arrays import Floats, Indices, Mask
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
        # Only without some rows can a column vanish, which takes more digits to see.
        residuals = gram.crossed.dummies @ gram.fit(values, 1e-9 if weights.all() else 1e-13)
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


@dataclass(frozen=True, eq=False)
class Cut:
    """Rows that two factors fit perfectly between them, as their levels grow without bound.

    Each level is a node, and each row an edge between its two. Raising the first factor's levels
    and lowering the second's by as much changes no row within a strongly connected component. A
    row at an unreachable end has only one direction, and is separated if it joins two components.

    Attributes
    ----------
    factors, components
        The numbers of the two factors, and for each the components of its levels.
    rows, outward
        The rows' positions, and the sign with which their linear predictors grow.
    """

    factors: tuple[int, int]
    components: list[Indices]
    rows: Indices
    outward: Floats

    def move(self, crossed: Crossed, changes: Floats) -> Floats:
        """Give a move of all levels that takes each of the rows at least so far outward."""
        pairs = list(zip(self.factors, self.components, strict=True))
        first, second = (own[crossed.codes[at][self.rows]] for at, own in pairs)
        upper, lower = np.where(self.outward > 0, (first, second), (second, first))
        heights, move = np.zeros(sum(map(len, self.components))), np.zeros(crossed.size)
        while np.any(heights[upper] < (wanted := heights[lower] + self.outward * changes)):
            np.maximum.at(heights, upper, wanted)
        for sign, (at, own) in zip((1, -1), pairs, strict=True):
            move[crossed.starts[at] : crossed.starts[at + 1]] += sign * heights[own]
        return move


def cuts(sample: Sample, model: MeanModel) -> list[Cut]:
    """Find the rows that one or two factors separate, each time without those found before."""
    ends = _at_unreachable_ends(model, sample.response)
    signs = sum(
        (np.sign(model.ends[end]) * rows for end, rows in ends.items()), 0 * sample.response
    )
    pairs = list(combinations(range(len(sample.absorbed)), 2)) or [(0, 0)]
    found, left, n_idle = [], np.arange(len(signs)), 0
    for pair in cycle(pairs if ends else ()):
        first, second = (sample.absorbed[at].take_rows(left) for at in pair)
        outward, size = signs[left], first.shape[1] + second.shape[1]
        nodes = np.array([first.codes, second.codes + first.shape[1]])
        edges = np.hstack([nodes[:, outward <= 0], nodes[::-1, outward >= 0]])
        graph = sparse.csr_array((np.ones(edges.shape[1]), edges.astype(np.intc)), (size, size))
        labels = connected_components(graph, connection="strong")[1]
        if (cut := labels[nodes[0]] != labels[nodes[1]]).any():
            found.append(Cut(pair, np.split(labels, [first.shape[1]]), left[cut], outward[cut]))
            left, n_idle = left[~cut], 0
        if (n_idle := n_idle + 1) == len(pairs):
            break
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


def separated_by_levels(sample: Sample, model: MeanModel) -> Mask:
    """Mark the rows of all `cuts`."""
    marks = np.zeros(len(sample.response), dtype=bool)
    for cut in cuts(sample, model):
        marks[cut.rows] = True
    return marks


def separated_zeros(sample: Sample, model: MeanModel, free: Indices) -> Mask:
    """Mark zero counts that the factors separate with the `free` columns; perhaps not yet all.

    The iterative rectifier (Correia, Guimaraes and Zylkin 2021) seeks a combination of the columns
    that is never negative, and zero in the other rows.
    """
    zeros = _at_unreachable_ends(model, sample.response).get(0)
    if zeros is None or np.isfinite(model.means[1]):
        return np.zeros(len(sample.response), dtype=bool)
    crossed, design = Crossed.of(sample.absorbed), sample.design.take_columns(free)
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
