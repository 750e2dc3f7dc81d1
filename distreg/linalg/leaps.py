"""The best k columns of a least-squares problem, by leaps and bounds (Furnival and Wilson 1974).

The fit on some columns bounds the fit on every subset of them. Dropping column j from it costs
``b[j]**2 / inv(G)[j, j] / 2``, and changes the inverse by rank one. A node with r places left has
one leaf, which keeps its r costliest columns, and r children: the i-th keeps the costliest i - 1
and drops the next. Nodes of one depth are worked on side by side.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats, Indices, Mask

_BATCH_CELLS = 2**17


@dataclass(frozen=True, eq=False)
class _Nodes:
    """Each node's columns, those that it must keep, its fit, and its loss above the root's."""

    columns: Indices
    kept: Mask
    inverse: Floats
    coefficients: Floats
    values: Floats


@dataclass(frozen=True, eq=False)
class _Children:
    """Nodes yet to be made, in the order of their bounds: each drops the column of some `rank`."""

    parents: _Nodes
    order: Indices
    parent: Indices
    rank: Indices
    bounds: Floats

    def part(self, own: slice | Mask) -> "_Children":
        """Give some of them."""
        return _Children(
            self.parents, self.order, self.parent[own], self.rank[own], self.bounds[own]
        )

    def made(self) -> _Nodes:
        """Drop each one's column, and move the last column into its place."""
        source, each = self.parents, np.arange(len(self.parent))
        order, dropped = self.order[self.parent], self.order[self.parent, self.rank]
        kept = source.kept[self.parent]
        kept[each[:, None], order] |= np.arange(order.shape[1]) < self.rank[:, None]
        inverse, coefficients = source.inverse[self.parent], source.coefficients[self.parent]
        cross = inverse[each, dropped]
        shift = cross / cross[each, dropped][:, None]
        coefficients -= shift * coefficients[each, dropped][:, None]
        vectors = [source.columns[self.parent], kept, coefficients, cross, shift]
        for vector in vectors:
            vector[each, dropped] = vector[:, -1]
        inverse[each, dropped] = inverse[:, -1]
        inverse[each, :, dropped] = inverse[:, :, -1]
        columns, kept, coefficients, cross, shift = (vector[:, :-1] for vector in vectors)
        inverse = inverse[:, :-1, :-1] - shift[:, :, None] * cross[:, None]
        return _Nodes(columns, kept, inverse, coefficients, self.bounds)


class Leaps:
    """The search for the least ``b @ gram @ b / 2 - target @ b`` with k coefficients.

    Values count from that of the fit on all columns, which is `-whole`. Only a subset whose value
    is below `ceiling` is of interest. `offer` is given such a one, and answers with a new ceiling.
    """

    def __init__(self, gram: Floats, target: Floats, k: int) -> None:
        self.gram, self.target, self.k = gram, target, k
        inverse, size = np.linalg.inv(gram), len(gram)
        self.whole = float(target @ inverse @ target) / 2
        root = np.arange(size), np.zeros(size, dtype=bool), inverse, inverse @ target, 0.0
        self._root = _Nodes(*(np.array(each)[None] for each in root))

    def search(
        self,
        ceiling: float,
        offer: Callable[[Indices], float],
        allowance: Callable[[int, float], float],
    ) -> float:
        """Give the least value that was not ruled out; infinity if the search came to its end.

        `allowance` is told of the nodes just made and that value, and gives the number left.
        """
        nodes = self._root
        waiting: list[_Children] = []
        while True:
            children, leaves = self._branch(nodes, ceiling)
            for value, columns in leaves:
                if value >= ceiling:
                    break
                ceiling = offer(columns)
            waiting = [each for each in [*waiting, children] if np.any(each.bounds[:1] < ceiling)]
            if not waiting:
                return np.inf
            lowest = min(float(each.bounds[0]) for each in waiting)
            if (left := allowance(len(nodes.values), lowest)) < 1:
                return lowest
            last = waiting.pop()
            size = int(min(max(_BATCH_CELLS // last.order.shape[1] ** 2, 1), left))
            waiting.append(last.part(slice(size, None)))
            batch = last.part(slice(size))
            nodes = batch.part(batch.bounds < ceiling).made()

    def _branch(
        self, nodes: _Nodes, ceiling: float
    ) -> tuple[_Children, list[tuple[float, Indices]]]:
        """Give the children and the leaves of some nodes that lie below the ceiling, best first."""
        size, each = nodes.columns.shape[1], np.arange(len(nodes.values))
        costs = nodes.coefficients**2 / nodes.inverse.diagonal(0, 1, 2) / 2
        costs[nodes.kept] = -1.0
        order, places = np.argsort(-costs, axis=1), self.k - nodes.kept.sum(axis=1)
        bounds = nodes.values[:, None] + np.take_along_axis(costs, order, axis=1)
        ranks = np.arange(size)
        parent, rank = np.nonzero((ranks < places[:, None]) & (bounds < ceiling) & (size > self.k))
        by_bound = np.argsort(bounds[parent, rank], kind="stable")
        parent, rank = parent[by_bound], rank[by_bound]

        # A leaf drops all the rest, and so at least the costliest of them.
        live = each[bounds[each, places] < ceiling] if size > self.k else each
        chosen = nodes.kept[live]
        chosen[np.arange(len(live))[:, None], order[live]] |= ranks < places[live, None]
        columns = nodes.columns[live][chosen].reshape(len(live), min(self.k, size))
        targets = self.target[columns][:, :, None]
        fits = np.linalg.solve(self.gram[columns[:, :, None], columns[:, None]], targets)
        values = self.whole - np.sum(fits * targets, axis=(1, 2)) / 2
        good = np.flatnonzero(values < ceiling)
        leaves = [(float(values[at]), columns[at]) for at in good[np.argsort(values[good])]]
        return _Children(nodes, order, parent, rank, bounds[parent, rank]), leaves
