"""Checks on the contrasts that test a curve, for where a few rows carry one of them.

A score that rests on rows with tiny expected counts is far from normal, while the signed root of
the fall in deviance stays near it (Barndorff-Nielsen 1986). A sandwich that rests on a few rows or
clusters has few degrees of freedom (Satterthwaite 1946).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from distreg.arrays import Floats, Indices, to_dense
from distreg.design.sample import Sample
from distreg.inference.sandwich import Sandwich
from distreg.inference.sensitivity import Sensitivity
from distreg.likelihood.loss import Loss
from distreg.linalg.square_root import positive

# A line search shortens its step by this factor, so it misses at most 3% of a parabola's fall.
_SHORTER, _MOST_STEPS = 0.7, 60
# Falls and marks count as equal where one is this share of the other.
_NEARLY = 0.97


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Candidate curves as rows, each a line through the fit along which all else is refitted.

    Attributes
    ----------
    columns
        The positions of the curve's coefficients.
    precision, information, scores
        The mean information on the curve, with its penalty and without, and its scores at zero.
    costs
        What is taken from each squared ratio to give its mark.
    """

    response: Sensitivity
    columns: Indices
    precision: Floats
    information: Floats
    scores: Floats
    candidates: Floats
    costs: Floats

    def marks(self, ratios: Floats) -> Floats:
        """Give the signed squares of some ratios, less the costs."""
        return ratios * np.abs(ratios) - self.costs

    def supported(self, ratios: Floats) -> tuple[Floats, Floats]:
        """Cut the leading ratios to what the deviance supports; give the winner's best fit too.

        Ratios that were not examined, since they could hardly win, are cut to the winner's mark.
        """
        marks, ratios = self.marks(ratios), ratios.copy()
        best, params = -np.inf, self._params
        for index in np.argsort(-marks):
            # Beyond a mark of 100, a better winner would change no conclusion.
            if best >= min(100, marks[index] - (1 - _NEARLY) * abs(marks[index])):
                ratios[index] = min(ratios[index], np.sqrt(max(best + self.costs[index], 0.0)))
                continue
            share, there = self._search(index) if ratios[index] > 1 else (1.0, self._params)
            if share < 1:
                ratios[index] = max(ratios[index] * np.sqrt(share), 1.0)
            if (mark := self.marks(ratios)[index]) > best:
                best, params = mark, there
        return ratios, params

    def as_normal(self, ratios: Floats, sandwich: Sandwich) -> Floats | None:
        """Turn ratios to a sandwich's errors into normal deviates; None if too little is left."""
        data = self.response.geometry.problem.loss.rows
        rows = replace(sandwich.rows, basis=self._moves, bread=self.candidates.T)

        def powers(sample: Sample) -> Floats:
            design, scores = rows.own_scores(sample, 0, None)
            squares, sums = scores**2 / sample.repeats, np.zeros((2, len(ratios)))
            for run, block in rows.blocks(design):
                each = block**2 * squares[run, None]
                sums += sample.repeats[run] @ each, sample.repeats[run] @ each**2
            return sums

        counts, moments = [], []
        for codes in sandwich.settings.get("groups", ()):
            squares = data.sum(rows.sums, codes) ** 2
            counts.append(sandwich.count_clusters(codes))
            moments.append(np.array([squares.sum(axis=0), (squares**2).sum(axis=0)]))
        span = _span(sandwich.settings)
        count = min(
            counts, default=(rows.n_obs - sandwich.n_certain - rows.likelihood.n_absorbed) / span
        )
        if (left := count - sandwich.n_effective - 1) < 1:
            return None
        # For normal terms, a third of the sum of fourth powers estimates that of squared variances.
        dfs = [3 * two**2 / positive(four) - 2 for two, four in moments or [data.sum(powers)]]
        df = np.clip(np.min(dfs, axis=0) / span, 1, left)
        if counts or span > 1:
            # The fit may have spent all its parameters on the few independent units.
            ratios = ratios * np.sqrt(left / count)
        tails = np.maximum(special.stdtr(df, -np.abs(ratios)), np.finfo(float).tiny)
        return -np.sign(ratios) * special.ndtri(tails)

    @property
    def _params(self) -> Floats:
        return self.response.geometry.solution.params

    @cached_property
    def _moves(self) -> Floats:
        """The change in all coefficients that goes with a unit change in each of the curve's."""
        root = self.response.inverse_root
        return root @ (to_dense(root[self.columns]).T @ self.precision)

    @cached_property
    def _loss(self) -> tuple[Loss, Floats]:
        """The loss without the curve's own penalty, and its gradient at the fit."""
        loss = self.response.geometry.problem.loss
        ridge = loss.ridge.copy()
        ridge[self.columns] = 0.0
        loss = replace(loss, ridge=ridge)
        return loss, loss.evaluate(self._params)[1]

    def _search(self, index: int) -> tuple[float, Floats]:
        """Give the fall from where a contrast is zero, over its parabola's, and where it ends."""
        (loss, gradient), candidate = self._loss, self.candidates[index]
        move, pull = self._moves @ candidate, self.information @ candidate
        curvature, score = pull @ candidate, candidate @ self.scores
        if curvature <= 0:
            return 1.0, self._params
        fitted = pull @ self._params[self.columns]
        start, length = -fitted / curvature, score / curvature
        # Other constraints and penalties add a slope that the loss does not know of.
        tilt = gradient @ move + score - fitted

        def height(step: float) -> float:
            return loss.evaluate(self._params + step * move)[0] - tilt * step

        top, promised = height(start), score * length / 2
        if not np.isfinite(top):
            return 1.0, self._params
        least, best = np.inf, 0.0
        for step in start + length * _SHORTER ** np.arange(_MOST_STEPS):
            if (value := height(step)) > least:
                break
            least, best = value, step
            if top - least >= _NEARLY * promised:
                return 1.0, self._params + best * move
        if not least < top:
            return 0.0, self._params
        return (top - least) / (_NEARLY * promised), self._params + best * move


def _span(settings: Mapping[str, Any]) -> float:
    """Give the number of rows that count as one in a sandwich: the kernel's sum of squares."""
    return float(2 * np.sum(np.square(settings.get("lag_weights", [1.0]))) - 1)
