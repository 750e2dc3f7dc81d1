"""Weighted least squares over convex sequences, by an active set of kinks.

Between given kinks the fit is a broken line, whose normal equations in the hat basis are
tridiagonal. A kink is added wherever that lowers the loss, and removed where it would bend the
wrong way: the support reduction of Groeneboom, Jongbloed and Wellner (2008). Unlike the second
differences themselves, that basis stays well conditioned however long the sequence is.

A sequence that must also rise is flat before its first knot, and one that must fall after its last.
That end is then one more kink, which may come and go.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded

from distreg.arrays import EPS, Floats, Indices


def _places(positions: Floats, knots: Indices) -> tuple[Indices, Floats]:
    """Give the segment in which each position lies, and its share of the way along it."""
    if len(knots) == 1:
        return np.zeros(len(positions), dtype=np.intp), np.zeros(len(positions))
    segment = np.repeat(np.arange(len(knots) - 1), np.diff(np.r_[0, knots[1:-1], len(positions)]))
    at = positions[knots]
    return segment, np.clip((positions - at[segment]) / np.diff(at)[segment], 0.0, 1.0)


def hat_basis(positions: Floats, knots: Indices, pin: int | None = None) -> sparse.csr_array:
    """Give columns that span the broken lines on some knots; those that are zero at `pin`."""
    (segment, share), size = _places(positions, knots), len(positions)
    entries = np.c_[1 - share, share].ravel(), np.c_[segment, segment + (len(knots) > 1)].ravel()
    hats = sparse.csr_array((*entries, 2 * np.arange(size + 1)), (size, len(knots)))
    if pin is not None:
        row = hats[[pin]].toarray()[0]
        pivot = int(row.argmax())
        hats = hats - hats[:, [pivot]] @ sparse.csr_array(row[None] / row[pivot])
        kept = sparse.diags_array(1.0 * (np.arange(size) != pin))
        hats = sparse.csr_array(kept @ hats[:, np.arange(len(knots)) != pivot])
    hats.eliminate_zeros()
    return hats


@dataclass(frozen=True, eq=False)
class _Line:
    """A broken line: its knots, its values, and the rise in slope at each."""

    knots: Indices
    levels: Floats
    bends: Floats


@dataclass(frozen=True, eq=False)
class ConvexRegression:
    """One such problem at rising `positions`. The point `pin`, if there is one, is held at zero.

    The `direction` is 1 if the fit may never fall, and -1 if it may never rise.
    """

    values: Floats
    weights: Floats
    positions: Floats
    pin: int | None = None
    direction: float = 0.0

    def solve(self, guess: Indices | None = None) -> tuple[Floats, Indices]:
        """Give the fit and its knots. An earlier fit's knots may serve as a `guess`."""
        line = self._pruned(np.array([0, len(self.values) - 1]) if guess is None else guess)
        # Only rounding can lead back to the same knots.
        seen: set[bytes] = set()
        while line.knots.tobytes() not in seen and len(new := self._new_knots(line)):
            seen.add(line.knots.tobytes())
            knots = np.union1d(line.knots, new)
            hasty = self._pruned(knots)
            change = hasty.levels - line.levels
            fall = (self.weights * change) @ (self.values - line.levels - change / 2)
            line = hasty if fall > 0 else self._stepped(line, knots)
        return line.levels, line.knots

    def _fit(self, knots: Indices) -> _Line:
        if len(knots) == 1:
            level = np.average(self.values, weights=self.weights) if self.pin is None else 0.0
            return _Line(knots, np.full(len(self.values), level), np.array([np.inf]))
        (segment, share), weights, size = _places(self.positions, knots), self.weights, len(knots)

        def total(left: Floats, right: Floats) -> Floats:
            return np.bincount(segment, left, size) + np.bincount(segment + 1, right, size)

        left, right = weights * (1 - share), weights * share
        bands = np.zeros((2, size))
        bands[0, 1:] = np.bincount(segment, left * share, size - 1)
        # Points of no weight may leave two hats to share one point.
        bands[1] = total(left * (1 - share), right * share) * (1 + 16 * EPS)
        sides = np.zeros((size, 2))
        sides[:, 0] = total(left * self.values, right * self.values)
        if self.pin is not None:
            sides[segment[self.pin] + np.arange(2), 1] = 1 - share[self.pin], share[self.pin]
        heights, response = solveh_banded(bands, sides, check_finite=False).T
        if self.pin is not None:
            heights = heights - response * (sides[:, 1] @ heights) / (sides[:, 1] @ response)
        levels = heights[segment] + share * np.diff(heights)[segment]
        slopes = np.diff(heights) / np.diff(self.positions[knots])
        levels -= 0.0 if self.pin is None else levels[self.pin]
        before, after = -np.inf if self.direction <= 0 else 0, np.inf if self.direction >= 0 else 0
        return _Line(knots, levels, np.diff(np.r_[before, slopes, after]))

    def _pruned(self, knots: Indices) -> _Line:
        """Drop every kink of the wrong sign at once, until there is none."""
        while np.any((line := self._fit(knots)).bends <= 0):
            knots = knots[line.bends > 0]
        return line

    def _stepped(self, line: _Line, knots: Indices) -> _Line:
        """Move towards the fit on more knots, dropping each kink as it straightens."""
        bends = np.zeros(len(knots))
        bends[np.searchsorted(knots, line.knots)] = line.bends
        while np.any(wrong := (target := self._fit(knots)).bends <= 0):
            lengths = np.full(len(knots), np.inf)
            lengths[wrong] = bends[wrong] / np.maximum(bends[wrong] - target.bends[wrong], 1e-300)
            kinks = np.isfinite(target.bends)
            bends[kinks] += lengths.min() * (target.bends[kinks] - bends[kinks])
            kept = lengths > lengths.min()
            knots, bends = knots[kept], np.maximum(bends[kept], 0.0)
        return target

    def _new_knots(self, line: _Line) -> Indices:
        """Give the point of each segment at which a new kink would help most, if any would."""
        scores, positions = self.weights * (self.values - line.levels), self.positions
        if self.pin is not None:
            scores[self.pin] -= scores.sum()
        # The slope of the loss in a kink at j is the sum of scores[i] * max(x[j] - x[i], 0).
        gains = np.r_[0.0, np.cumsum(np.cumsum(scores)[:-1] * np.diff(positions))]
        gains -= np.interp(positions, positions[line.knots], gains[line.knots])
        edges = np.union1d(line.knots, [0, len(positions) - 1])
        segment, share = _places(positions, edges)
        sizes = np.bincount(segment, self.weights * (np.abs(self.values) + np.abs(line.levels)))
        heights = np.diff(positions[edges])[segment] * share * (1 - share)
        heights += np.abs(positions - np.clip(positions, *positions[line.knots[[0, -1]]]))
        gains -= 8 * EPS * sizes[segment] * heights
        gains[line.knots] = 0.0
        best = np.maximum.reduceat(gains, edges[:-1])[segment]
        return np.flatnonzero((gains == best) & (gains > 0))
