"""The best few cuts of values in any order, by pruned dynamic programming.

Each layer of the recursion in `segments` pairs every stop t with every last cut s. Two exact rules
drop nearly all pairs, so that a layer takes time near ``n log n`` with or without a trend:

- With the two levels held, the loss is linear in the cumulative weight and sum at the cut. So the
  best s is a vertex of the convex hull of those points, between the cut before it and t. This is
  the functional pruning of Rigaill (2015), in the geometric form of Pishchagina et al. (2023).
- A saving is convex in the cumulative weight and sum at t. So s cannot win anywhere in a block of
  stops if a tangent of another cut's saving is higher at the corners of a polygon around them.
"""

from itertools import product

import numpy as np

from distreg.arrays import Floats, Indices, Mask, run_lengths, run_starts
from distreg.constraints.segments import Segmentation
from distreg.constraints.sets import Divergence

# Blocks with no more cuts than this are not worth pruning.
_FEW_CUTS = 8


class Changepoints(Segmentation):
    """The best cuts of any values. If `pinned`, the first segment is fitted by zero."""

    def __init__(
        self, values: Floats, weights: Floats, divergence: Divergence, *, pinned: bool = False
    ) -> None:
        # No cut is needed before a value without weight, or within a run of equal values.
        places = np.flatnonzero(weights)
        starts = run_starts(np.diff(values[places]) != 0)
        merged = np.add.reduceat(weights[places], starts)
        pin = 0 if pinned else None
        super().__init__(values[places[starts]], merged, places[starts], divergence, pin)
        # For each stop, where the last segment of its best fit so far begins.
        self._begins = np.zeros(self._size + 1, dtype=np.intp)

    def best(self, most: int) -> tuple[float, Indices]:
        """Give the saving and the places of at most this many cuts, asked for in rising order."""
        most = min(most, self._size - 1)
        self._require_room(most)
        while len(self._last_cuts) < most - 1:
            self.extend()
        if most == 0:
            return self.savings[0], self._places[:0]
        # Of the last layer, only the last stop is needed.
        starts = np.arange(1, self._size)
        totals = self._best[starts] + self._saving(starts, np.full(len(starts), self._size))
        cuts = [starts[totals.argmax()]]
        for last_cut in reversed(self._last_cuts):
            cuts.append(last_cut[cuts[-1]])
        return float(totals.max()), self._places[np.unique(cuts)]

    def cuts(self, most: int) -> Indices:
        return self._places[1:] if most >= self._size - 1 else self.best(most)[1]

    def _next_layer(self, n_cuts: int) -> tuple[Floats, Indices]:
        # Halve the blocks of stops. A right half gains the cuts that lie in the left half.
        ends, everything = self._hull_ends(), np.arange(1, self._size)
        blocks = cuts = everything[:0]
        for power in range(self._size.bit_length() - 1, -1, -1):
            block = (everything >> power) + 1
            new = np.flatnonzero((block & 1).astype(bool) & (ends[everything] > block << power))
            blocks = np.r_[2 * blocks, 2 * blocks + 1, block[new]]
            cuts = np.r_[cuts, cuts, everything[new]]
            alive = np.flatnonzero(ends[cuts] > blocks << power)
            alive = alive[np.argsort(blocks[alive], kind="stable")]
            blocks, cuts = blocks[alive], cuts[alive]
            if power and len(cuts):
                kept = ~self._beaten(blocks, cuts, power)
                blocks, cuts = blocks[kept], cuts[kept]

        # A stop that is its own last cut keeps the fit of the layer before.
        best, last_cut = self._best.copy(), np.arange(self._size + 1, dtype=np.int32)
        if len(cuts):
            totals = self._best[cuts] + self._saving(cuts, blocks)
            winners = _largest(totals, run_starts(np.diff(blocks) != 0))
            winners = winners[totals[winners] > best[blocks[winners]]]
            stops = blocks[winners]
            best[stops] = totals[winners]
            last_cut[stops] = self._begins[stops] = cuts[winners]
        return best, last_cut

    def _hull_ends(self) -> Indices:
        """Give for each cut a stop from which it is no vertex of the upper or the lower hull."""
        ends, cuts = np.full(self._size + 1, self._size + 1), np.arange(1, self._size)
        first = np.minimum(np.maximum(self._begins[cuts], 1), cuts - 1)
        # The least and the greatest mean of the stretches that end at a cut, and that begin there.
        before, after = np.tile(self._means(first, cuts)[0], (2, 1)), np.zeros((2, len(cuts)))
        after += [[np.inf], [-np.inf]]
        reach = 1
        while len(cuts) and reach < self._size:
            left = self._means(np.maximum(cuts - reach, first), cuts)[0]
            right = self._means(cuts, np.minimum(cuts + reach, self._size))[0]
            before = np.array([np.minimum(before[0], left), np.maximum(before[1], left)])
            after = np.array([np.minimum(after[0], right), np.maximum(after[1], right)])
            # The first value cannot change sides if it is pinned.
            vertex = (before[1] <= after[0]) | (before[0] >= after[1]) | (cuts == 1)
            ends[cuts[~vertex]] = np.minimum(cuts[~vertex] + reach, self._size)
            cuts, first = cuts[vertex], first[vertex]
            before, after = before[:, vertex], after[:, vertex]
            reach += max(reach // 2, 1)
        return ends

    def _beaten(self, blocks: Indices, cuts: Indices, power: int) -> Mask:
        """Mark the cuts that another beats at every stop of their block of ``2**power`` stops."""
        beaten, starts = np.zeros(len(cuts), dtype=bool), run_starts(np.diff(blocks) != 0)
        counts = run_lengths(starts, len(blocks))
        if not (crowded := counts > _FEW_CUTS).any():
            return beaten
        pairs, counts = np.flatnonzero(np.repeat(crowded, counts)), counts[crowded]
        cuts, own = cuts[pairs], np.repeat(np.arange(len(counts)), counts)
        stops = np.minimum(
            (blocks[starts[crowded], None] << power) + np.arange(2**power), self._size
        )

        # The champion is best at the middle stop, and its tangent there is level + slope * mean.
        middle, (low, high) = stops[:, stops.shape[1] // 2], self._range
        totals = self._best[cuts] + self._saving(cuts, middle[own])
        champion = cuts[_largest(totals, np.cumsum(counts) - counts)]
        mean, centre = self._means(champion, middle)[0], np.array([self._centre])
        at_low, at_high = (
            self._divergence(np.array([end]), centre) - self._divergence(np.array([end]), mean)
            for end in (low, high)
        )
        slope = (at_high - at_low) / (high - low)
        level = at_low + slope * (self._centre - low)

        # The polygon is the chord through the block's points, moved down and up to enclose them.
        weights, sums = self._weights[stops], self._sums[stops]
        span = np.maximum(weights[:, -1:] - weights[:, :1], np.finfo(float).tiny)
        off = sums - sums[:, :1] - (weights - weights[:, :1]) / span * (sums[:, -1:] - sums[:, :1])
        left = np.flatnonzero(cuts != champion[own])
        for side, shift in product((0, -1), (off.min(axis=1), off.max(axis=1))):
            weight, total = weights[:, side], sums[:, side] + shift
            bar = self._best[champion] + level * (weight - self._weights[champion])
            bar += slope * (total - self._sums[champion])
            cut, block = cuts[left], own[left]
            size = np.maximum(weight[block] - self._weights[cut], np.finfo(float).tiny)
            means = (total[block] - self._sums[cut]) / size + self._centre
            value = self._best[cut] + size * self._divergence(np.clip(means, low, high), centre)
            left = left[(low <= means) & (means <= high) & (value <= bar[block])]
        beaten[pairs[left]] = True
        return beaten


def _largest(values: Floats, starts: Indices) -> Indices:
    """Give the position of the largest value in each run."""
    tops = np.repeat(np.maximum.reduceat(values, starts), run_lengths(starts, len(values)))
    return np.minimum.reduceat(
        np.where(values == tops, np.arange(len(values)), len(values)), starts
    )
