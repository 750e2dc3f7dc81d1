"""Cut a monotone sequence into the best few segments, by dynamic programming.

The best monotone fit with few jumps merges plateaus of the best monotone fit, and for a Bregman
divergence the best last cut never moves left as the sequence grows. So each further cut costs
``n log n`` for n plateaus.
"""

from collections.abc import Callable

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.errors import DistregError

_MOST_CELLS = 1e7


class Segmentation:
    """The best cuts of sorted values, for one number of cuts after another.

    Parameters
    ----------
    divergence
        The divergence of each of some means from one fixed value. What segments save over that
        value is the sum of their weights times this.
    pin
        An item whose segment must take the fixed value.

    Attributes
    ----------
    savings
        The most that is saved with no cut, one cut, and so on as far as has been computed.
    """

    def __init__(
        self,
        values: Floats,
        weights: Floats,
        divergence: Callable[[Floats], Floats],
        pin: int | None = None,
    ) -> None:
        self._size, self._divergence, self._pin = len(values), divergence, pin
        self._values, self._centre = values, np.average(values, weights=weights)
        self._weights = np.r_[0.0, np.cumsum(weights)]
        self._sums = np.r_[0.0, np.cumsum(weights * (values - self._centre))]
        stops = np.arange(1, self._size + 1)
        self._best = np.r_[-np.inf, self._saving(0 * stops, stops)]
        self._last_cuts: list[Indices] = []
        self.savings = [float(self._best[-1])]

    def _saving(self, starts: Indices, stops: Indices) -> Floats:
        weights = self._weights[stops] - self._weights[starts]
        means = (self._sums[stops] - self._sums[starts]) / np.where(weights > 0, weights, 1.0)
        # Rounding must not carry a mean beyond its values, where it might not be valid.
        ends = self._values[starts], self._values[stops - 1]
        means = np.clip(means + self._centre, np.minimum(*ends), np.maximum(*ends))
        saving = weights * self._divergence(means)
        if self._pin is None:
            return saving
        return np.where((starts <= self._pin) & (self._pin < stops), 0.0, saving)

    def _require_room(self, n_cuts: int) -> None:
        if n_cuts * self._size > _MOST_CELLS:
            raise DistregError(
                f"Choosing {n_cuts:,} or more jumps among {self._size - 1:,} would take too long. "
                "Ask for fewer, or leave out jumps= to keep them all."
            )

    def extend(self) -> bool:
        """Allow one more cut; give False if every value has a segment of its own already."""
        n_cuts = len(self.savings)
        if n_cuts == self._size:
            return False
        self._require_room(n_cuts)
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
        self._best = best
        self._last_cuts.append(last_cut)
        self.savings.append(float(best[-1]))
        return True

    def cuts(self, most: int) -> Indices:
        """Give the first item of each segment but the first, for at most this many cuts."""
        if most >= self._size - 1:
            return np.arange(1, self._size)
        self._require_room(most)
        while len(self._last_cuts) < most:
            self.extend()
        cuts = [self._size]
        for last_cut in reversed(self._last_cuts[:most]):
            cuts.append(last_cut[cuts[-1]])
        return np.array(cuts[:0:-1], dtype=np.intp)
