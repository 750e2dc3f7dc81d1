"""Exact statistics of a numeric column that may lie in many parts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.errors import DistregError

_BINS = 4096
_FEW_DISTINCT = 1000


@dataclass(frozen=True)
class DistributedColumn:
    """A column of finite numbers.

    Attributes
    ----------
    map
        ``map(function, *args)`` lists ``function(values, counts, *args)`` for each part that has
        values, `counts` being how many times each occurs.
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
        return int(self.sum(lambda _, counts: counts.sum()))

    def range(self) -> tuple[float, float]:
        """Give the least and the greatest value."""
        ends = np.array(self.map(lambda values, _: (values.min(), values.max())))
        return float(ends.min()), float(ends.max())

    def distinct(self, most: int) -> Floats:
        """Give the distinct values in order, or `most` of them if there are more."""
        return np.unique(np.concatenate(self.map(_first_distinct, most)))[:most]

    def mapped(self, change: Callable[..., Floats], *settings: Any) -> "DistributedColumn":
        """Give the column ``change(values, *settings)``."""
        return replace(self, map=partial(self.map, _changed, change, settings))

    def select(self, axis: int) -> "DistributedColumn":
        """Give one of several columns that lie side by side."""
        return self.mapped(np.take, axis, 1)

    def spread(self, shares: Floats, lower: float, upper: float) -> Floats:
        """Give quantiles that differ from each other and from the bounds, however many are tied.

        If ties would pile them up, they are those of the distinct values; or, where those are
        many, of the values that are left without the ones on which they pile up.
        """
        piles, column = np.array([lower, upper]), self
        while True:
            found = column.quantiles(shares, lower, upper)
            repeated = np.r_[found[:-1][np.diff(found) <= 0], found[np.isin(found, piles)]]
            if len(repeated) == 0:
                return found
            distinct = np.unique(np.concatenate(self.map(_distinct_within, lower, upper)))
            if len(distinct) < _FEW_DISTINCT:
                return np.quantile(np.union1d(distinct, [lower, upper]), shares)
            if column is not self and np.isin(repeated, piles).all():
                return found
            piles = np.union1d(piles, repeated)
            column = replace(self, map=partial(self.map, _without, piles))

    def values(self, purpose: str, remedy: str) -> Floats:
        """Give all the values, if they are in this process."""
        if not self.local:
            raise DistregError(f"{purpose} needs all rows at once, not a Dask frame. {remedy}")
        return self.map(lambda values, _: values)[0]

    def quantiles(self, shares: Floats, lower: float, upper: float) -> Floats:
        """Give ``np.quantile`` of the values between two bounds, repeated as counted."""
        if not len(shares):
            return shares
        before, within = self.sum(_count_about, lower, upper)
        places = shares * (within - 1)
        ranks = before + np.concatenate([np.floor(places), np.ceil(places)]).astype(int)
        below, above = self._order_statistics(ranks, lower, upper).reshape(2, -1)
        return below + (places - np.floor(places)) * (above - below)

    def _order_statistics(self, ranks: Indices, lower: float, upper: float) -> Floats:
        """Narrow a bracket round each rank by histograms, until it holds one distinct value."""
        if self.local:
            return self.map(_at_ranks, ranks)[0]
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


def _at_ranks(values: Floats, counts: Floats, ranks: Indices) -> Floats:
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(counts[order]), ranks, side="right")]]


def _first_distinct(values: Floats, _: Floats, count: int) -> Floats:
    early = np.unique(values[: 100 * count])
    return (early if len(early) >= count else np.unique(values))[:count]


def _distinct_within(values: Floats, _: Floats, lower: float, upper: float) -> Floats:
    return np.unique(values[(values >= lower) & (values <= upper)])[:_FEW_DISTINCT]


def _changed(
    values: Floats,
    counts: Floats,
    change: Callable[..., Floats],
    settings: tuple[Any, ...],
    function: Callable[..., Any],
    *args: Any,
) -> Any:
    return function(change(values, *settings), counts, *args)


def _without(
    values: Floats, counts: Floats, dropped: Floats, function: Callable[..., Any], *args: Any
) -> Any:
    return function(values, np.where(np.isin(values, dropped), 0.0, counts), *args)


def _count_about(values: Floats, counts: Floats, lower: float, upper: float) -> Indices:
    return np.array([counts @ (values < lower), counts @ ((values >= lower) & (values <= upper))])


def _histogram(values: Floats, counts: Floats, edges: Floats) -> tuple[Floats, Floats, Floats]:
    """For each edge, count the values up to it, and give its neighbours on either side."""
    order = np.argsort(values)
    order = order[counts[order] > 0]
    padded = np.concatenate([[-np.inf], values[order], [np.inf]])
    places = np.searchsorted(padded[1:-1], edges, side="right")
    return np.r_[0, np.cumsum(counts[order])][places], padded[places], padded[places + 1]
