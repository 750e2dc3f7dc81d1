"""Sequences that are constant between a few jumps, and the best jumps of a monotone one.

With ``saving(s, t) = weight(s, t) * D(mean(s, t), c)`` for the items from s up to t, a Bregman
divergence D and any fixed c, the best k cuts of the first t items save

    best[k][t] = max over s of best[k - 1][s] + saving(s, t)        (Bellman 1961).

The best monotone fit with few jumps merges plateaus of the best monotone fit, and among sorted
values the best s never moves left as t grows. So each further cut costs ``n log n`` for n plateaus
(Wu 1991).
"""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats, Indices, Mask
from distreg.constraints.level_cone import is_one_each
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Chain, Divergence, Segmented, Set, Windows
from distreg.constraints.union import UnionSet
from distreg.errors import DistregError
from distreg.likelihood.links import TINY

_MOST_CELLS = 1e7


def squared(values: Floats, means: Floats) -> Floats:
    """Give the divergence of a Euclidean projection."""
    return (values - means) ** 2


def refuse_spline(selection: Selection, remedy: str) -> None:
    """Raise a DistregError if jumps are to be counted in a spline."""
    if selection.term and selection.term.kind == "spline":
        raise DistregError(
            f"A spline is a smooth curve and has no jumps. {remedy}, or put steps() around the "
            "variable."
        )


@dataclass(frozen=True, eq=False)
class StepsSet(UnionSet, Segmented):
    """Effects that differ from the one before at most `jumps` times. Window j holds jump j."""

    jumps: int

    @property
    def segmented(self) -> Segmented:
        return self

    @property
    def windows(self) -> Windows:
        spare = self.effects.shape[0] - 1 - self.jumps
        return tuple((first, first + spare) for first in range(self.jumps))

    def outside(self, windows: Windows) -> Mask:
        """Mark the gaps that lie in no window."""
        marks = np.ones(self.effects.shape[0] - 1, dtype=bool)
        for first, last in windows:
            marks[first : last + 1] = False
        return marks

    def before(self, levels: Indices) -> Windows:
        """Give the windows of jumps up to some levels."""
        return tuple((level - 1, level - 1) for level in levels.tolist())

    def split(self, windows: Windows, point: Floats) -> list[Windows]:
        rises = np.abs(self.rises(point))
        if np.count_nonzero(rises) <= self.jumps:
            return []
        within = [rises[first : last + 1] for first, last in windows]
        at = int(np.argmax([own.sum() - own.max() for own in within]))
        moving = np.flatnonzero(within[at])
        if len(moving) < 2:
            return []
        climbed = np.cumsum(within[at][moving])
        middle = min(int(np.searchsorted(climbed, climbed[-1] / 2)), len(moving) - 2)
        cut = windows[at][0] + int(moving[middle] + moving[middle + 1]) // 2
        # The jumps are in order, so a limit on one is a limit on those before it, or after it.
        early = [(a, min(b, cut - at + j)) for j, (a, b) in enumerate(windows[: at + 1])]
        late = [(max(a, cut + 1 + j), b) for j, (a, b) in enumerate(windows[at:])]
        return [(*early, *windows[at + 1 :]), (*windows[:at], *late)]

    def piece(self, point: Floats) -> Set:
        return self.cover(self.guess(point)) if is_one_each(self.effects) else super().piece(point)


class Segmentation:
    """The best cuts of sorted values of positive weight, for one number of cuts after another.

    Parameters
    ----------
    places
        What `cuts` gives for a cut before each value.
    pin
        A value whose segment must be fitted by zero.

    Attributes
    ----------
    savings
        The most that is saved with no cut, one cut, and so on as far as has been computed.
    """

    def __init__(
        self,
        values: Floats,
        weights: Floats,
        places: Indices,
        divergence: Divergence,
        pin: int | None = None,
    ) -> None:
        self._size, self._places, self._divergence, self._pin = len(values), places, divergence, pin
        self._values, self._range = values, (values.min(), values.max())
        self._centre = np.average(values, weights=weights) if pin is None else 0.0
        self._weights = np.r_[0.0, np.cumsum(weights)]
        self._sums = np.r_[0.0, np.cumsum(weights * (values - self._centre))]
        stops = np.arange(1, self._size + 1)
        self._best = np.r_[-np.inf, self._saving(0 * stops, stops)]
        self._last_cuts: list[Indices] = []
        self.savings = [float(self._best[-1])]

    def _means(self, starts: Indices, stops: Indices) -> tuple[Floats, Floats]:
        """Give the mean and the weight of some segments."""
        weights = self._weights[stops] - self._weights[starts]
        means = (self._sums[stops] - self._sums[starts]) / np.where(weights > 0, weights, 1.0)
        # Rounding must not carry a mean beyond the values, where it might not be valid.
        return np.clip(means + self._centre, *self._range), weights

    def _saving(self, starts: Indices, stops: Indices) -> Floats:
        means, weights = self._means(starts, stops)
        saving = weights * self._divergence(means, np.array([self._centre]))
        if self._pin is None:
            return saving
        return np.where((starts <= self._pin) & (self._pin < stops), 0.0, saving)

    def _require_room(self, n_cuts: int) -> None:
        if n_cuts * self._size > _MOST_CELLS:
            raise DistregError(
                f"Choosing {n_cuts:,} or more jumps among {self._size - 1:,} would take too long. "
                "Ask for fewer, or drop the limit to keep them all."
            )

    def extend(self) -> bool:
        """Allow one more cut; give False if every value has a segment of its own already."""
        n_cuts = len(self.savings)
        if n_cuts == self._size:
            return False
        self._require_room(n_cuts)
        self._best, last_cut = self._next_layer(n_cuts)
        self._last_cuts.append(last_cut)
        self.savings.append(float(self._best[-1]))
        return True

    def _next_layer(self, n_cuts: int) -> tuple[Floats, Indices]:
        """Give for each stop the most that so many cuts save, and the last of those cuts."""
        best, last_cut = np.full(self._size + 1, -np.inf), np.zeros(self._size + 1, np.int32)
        # Each column is a range of stops and the range of their cuts; all are halved at once.
        tasks = np.array([[n_cuts + 1], [self._size], [n_cuts], [self._size - 1]])
        while tasks.size:
            low, high, first, last = tasks
            stops = (low + high) // 2
            counts = np.minimum(last, stops - 1) - first + 1
            offsets = np.cumsum(counts) - counts
            cuts = np.arange(counts.sum()) + np.repeat(first - offsets, counts)
            totals = self._best[cuts] + self._saving(cuts, np.repeat(stops, counts))
            best[stops] = np.maximum.reduceat(totals, offsets)
            winners = np.where(totals == np.repeat(best[stops], counts), cuts, self._size)
            last_cut[stops] = chosen = np.minimum.reduceat(winners, offsets)
            tasks = np.hstack([[low, stops - 1, first, chosen], [stops + 1, high, chosen, last]])
            tasks = tasks[:, tasks[0] <= tasks[1]]
        return best, last_cut

    def cuts(self, most: int) -> Indices:
        """Give the place of each segment but the first, for at most this many cuts."""
        if most >= self._size - 1:
            return self._places[1:]
        self._require_room(most)
        while len(self._last_cuts) < most:
            self.extend()
        cuts = [self._size]
        for last_cut in reversed(self._last_cuts[:most]):
            cuts.append(last_cut[cuts[-1]])
        return self._places[np.array(cuts[:0:-1], dtype=np.intp)]


def plateau_cuts(
    order: Chain, values: Floats, weights: Floats, divergence: Divergence, *, pinned: bool = False
) -> Segmentation:
    """Fit a value for each level in order, and give the best ways to merge the plateaus.

    If `pinned`, the reference level stays at zero.
    """
    order = order if weights.all() else order.filled(weights)
    pooled, starts = order.pool(values, np.maximum(weights, TINY), pinned=pinned)
    pin = None
    if pinned and order.reference is not None:
        pin = int(np.searchsorted(starts, order.reference, side="right")) - 1
    return Segmentation(pooled[starts], np.add.reduceat(weights, starts), starts, divergence, pin)
