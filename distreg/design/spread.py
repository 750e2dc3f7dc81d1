"""Exact statistics of a numeric column that may lie in many parts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.errors import DistregError

_BINS = 4096


@dataclass(frozen=True)
class Spread:
    """A column of finite numbers.

    Attributes
    ----------
    map
        ``map(function, *args)`` lists ``function(values, *args)`` for each part that has values.
    local
        Whether there is one part, in this process.
    """

    map: Callable[..., list[Any]]
    local: bool

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        """Add up what `map` gives."""
        return sum(self.map(function, *args))

    def count(self) -> int:
        """Count the values."""
        return self.sum(len)

    def range(self) -> tuple[float, float]:
        """Give the least and the greatest value."""
        return _range(np.array(self.map(_range)))

    def has_distinct(self, count: int) -> bool:
        """Tell whether there are at least `count` distinct values."""
        return len(np.unique(np.concatenate(self.map(_first_distinct, count)))) >= count

    def values(self, purpose: str, remedy: str) -> Floats:
        """Give all the values, if they are in this process."""
        if not self.local:
            raise DistregError(f"{purpose} needs all rows at once, not a Dask frame. {remedy}")
        return self.map(np.asarray)[0]

    def quantiles(self, shares: Floats, lower: float, upper: float) -> Floats:
        """Give what ``np.quantile`` gives for the values between two bounds."""
        if not len(shares):
            return shares
        if self.local:
            values = self.map(np.asarray)[0]
            return np.quantile(values[(values >= lower) & (values <= upper)], shares)
        before, within = self.sum(_count_about, lower, upper)
        places = shares * (within - 1)
        ranks = before + np.concatenate([np.floor(places), np.ceil(places)]).astype(int)
        below, above = self._order_statistics(ranks, lower, upper).reshape(2, -1)
        return below + (places - np.floor(places)) * (above - below)

    def _order_statistics(self, ranks: Indices, lower: float, upper: float) -> Floats:
        """Narrow a bracket round each rank by histograms, until it holds one distinct value."""
        lows, highs = np.full(len(ranks), lower), np.full(len(ranks), upper)
        while (open_ := np.flatnonzero(lows < highs)).size:
            edges = np.linspace(lows[open_], highs[open_], _BINS, axis=1)
            parts = self.map(_histogram, edges)
            at_most = np.sum([part[0] for part in parts], axis=0)
            greatest = np.max([part[1] for part in parts], axis=0)
            least_above = np.min([part[2] for part in parts], axis=0)
            for row, k in enumerate(open_):
                edge = int(np.sum(at_most[row] <= ranks[k]))
                highs[k] = greatest[row, edge]
                last = at_most[row, edge] == ranks[k] + 1
                lows[k] = highs[k] if last or edge == 0 else least_above[row, edge - 1]
        return lows


def _range(values: Floats) -> tuple[float, float]:
    return float(values.min()), float(values.max())


def _first_distinct(values: Floats, count: int) -> Floats:
    early = np.unique(values[: 100 * count])
    return (early if len(early) >= count else np.unique(values))[:count]


def _count_about(values: Floats, lower: float, upper: float) -> Indices:
    return np.array([np.sum(values < lower), np.sum((values >= lower) & (values <= upper))])


def _histogram(values: Floats, edges: Floats) -> tuple[Indices, Floats, Floats]:
    """For each edge, count the values up to it, and give its neighbours on either side."""
    padded = np.concatenate([[-np.inf], np.sort(values), [np.inf]])
    counts = np.searchsorted(padded[1:-1], edges, side="right")
    return counts, padded[counts], padded[counts + 1]
