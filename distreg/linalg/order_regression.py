"""Weighted least squares under ``x[low] <= x[high]`` for the edges of any directed graph.

In a block of nodes with mean m, those whose fit lies above m are the upper set with the greatest
sum of ``weights * (values - m)``. That is a minimum cut (Picard 1976). Each side is then a problem
of its own, and a block that no cut splits is tied (Maxwell and Muckstadt 1985).

SciPy's flows are integers, so a cut may be off by rounding. Blocks that no cut splits and that
keep the order among them meet the optimality conditions, so any that do not are solved again.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from distreg.arrays import EPS, Floats, Indices, Mask

# A block's supplies and demands add up to this, which an edge of the order never restricts.
_CAPACITY = 2**30 - 1
_WARM_ROUNDS = 3


def components(size: int, low: Indices, high: Indices) -> Indices:
    """Give each node's group, where edges join groups; they count in the order of first nodes."""
    graph = sparse.csr_array((np.ones(len(low), dtype=bool), (low, high)), (size, size))
    return connected_components(graph, directed=False)[1].astype(np.intp)


@dataclass(frozen=True, eq=False)
class OrderRegression:
    """One such problem, with no edge twice. The node `pin`, if there is one, is held at zero."""

    values: Floats
    weights: Floats
    low: Indices
    high: Indices
    pin: int | None = None

    def solve(self, guess: Indices | None = None) -> tuple[Floats, Indices]:
        """Give the fit and each node's block. An earlier fit's blocks may serve as a `guess`."""
        everything, blocks = np.ones(len(self.values), dtype=bool), None
        if guess is not None and self._broken(guess).mean() < 0.01:
            blocks = self._repaired(self._split(guess, everything), _WARM_ROUNDS)
        if blocks is None:
            whole = components(len(everything), self.low, self.high)
            blocks = self._repaired(self._split(whole, everything), len(everything))
        assert blocks is not None
        while True:
            levels, sizes = self._means(blocks), self._average(np.abs(self.values), blocks)
            rounding = 8 * EPS * (sizes[self.low] + sizes[self.high])
            inside = blocks[self.low] == blocks[self.high]
            tied = levels[self.high] - levels[self.low] <= rounding
            if not np.any(tied & ~inside):
                return levels, blocks
            blocks = self._joined(tied | inside)

    def _joined(self, edges: Mask) -> Indices:
        return components(len(self.values), self.low[edges], self.high[edges])

    def _average(self, values: Floats, blocks: Indices) -> Floats:
        shares = self.weights / np.bincount(blocks, self.weights)[blocks]
        return np.bincount(blocks, shares * values)[blocks]

    def _means(self, blocks: Indices) -> Floats:
        means = self._average(self.values, blocks)
        return means if self.pin is None else np.where(blocks == blocks[self.pin], 0.0, means)

    def _broken(self, blocks: Indices) -> Mask:
        levels = self._means(blocks)
        return levels[self.low] > levels[self.high]

    def _repaired(self, blocks: Indices, limit: int) -> Indices | None:
        """Solve together the blocks that break the order; None if `limit` rounds are too few."""
        regions = blocks
        for _ in range(limit + 1):
            inside = regions[self.low] == regions[self.high]
            if not (broken := self._broken(blocks) & ~inside).any():
                return blocks
            regions = self._joined(inside | broken)
            stale = np.isin(regions, regions[self.low[broken]])
            tied = blocks[self.low] == blocks[self.high]
            blocks = self._split(
                self._joined(np.where(stale[self.low], inside | broken, tied)), stale
            )
        return None

    def _split(self, blocks: Indices, open_nodes: Mask) -> Indices:
        """Cut the blocks of some nodes, and their parts, for as long as that lowers the loss."""
        while open_nodes.any():
            scores = self.weights * (self.values - self._means(blocks)) * open_nodes
            if self.pin is not None:
                scores[self.pin] -= scores[blocks == blocks[self.pin]].sum()
            inside = blocks[self.low] == blocks[self.high]
            upper = self._upper_sets(scores, blocks, inside & open_nodes[self.low])
            rounding = 8 * EPS * np.bincount(blocks, self.weights * np.abs(self.values) * upper)
            proper = np.bincount(blocks, ~upper) > 0
            open_nodes = (proper & (np.bincount(blocks, scores * upper) > rounding))[blocks]
            upper &= open_nodes
            blocks = self._joined(inside & (upper[self.low] == upper[self.high]))
        return blocks

    def _upper_sets(self, scores: Floats, blocks: Indices, edges: Mask) -> Mask:
        """Mark each block's upper set of greatest total score, by one flow through all blocks."""
        size, totals = len(scores), np.bincount(blocks, np.abs(scores))[blocks]
        shares = np.divide(np.abs(scores), totals, out=np.zeros(size), where=totals > 0)
        units = np.maximum(np.rint(_CAPACITY * shares), 1)
        up, down = np.flatnonzero(scores > 0), np.flatnonzero(scores < 0)
        source, sink = size, size + 1
        tails = np.r_[self.low[edges], np.full(len(up), source), down].astype(np.int32)
        heads = np.r_[self.high[edges], up, np.full(len(down), sink)].astype(np.int32)
        room = np.r_[np.full(edges.sum(), _CAPACITY), units[up], units[down]].astype(np.int32)
        network = sparse.csr_array((room, (tails, heads)), (size + 2, size + 2))
        residual = network - maximum_flow(network, source, sink).flow
        residual.eliminate_zeros()
        reached = np.zeros(size + 2, dtype=bool)
        reached[breadth_first_order(residual, source, return_predecessors=False)] = True
        return reached[:size]
