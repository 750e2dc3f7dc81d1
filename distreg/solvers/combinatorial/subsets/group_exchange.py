"""Propose supports under any budget: drop a unit or a group, then add greedily.

Adding the columns G lowers the quadratic model by ``s' inv(S) s / 2``, for their scores s and their
Gram matrix S beside the support. This is sequential replacement (Miller 2002, section 3.5).
"""

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.linalg.square_root import solve_triangle
from distreg.linalg.subset_model import DEPENDENT, Pool, gains
from distreg.solvers.combinatorial.subsets.budget import Budget, Support, as_indices

_MAX_RESTARTS = 6
# Restarts are as many as keep the count of arithmetic operations near this.
_RESTART_WORK = 3e7


class GroupExchange:
    """Proposes supports near one, each with the change in the objective that the model expects.

    A change of less than `margin` counts as none.
    """

    def __init__(self, pool: Pool, budget: Budget, support: Support, margin: float) -> None:
        self.pool, self.budget, self.support, self.margin = pool, budget, support, margin
        self.labels = budget.units[pool.columns]
        # In the pool's order, so that random choices do not depend on the design's.
        self.units = np.array(list(dict.fromkeys(self.labels.tolist())))
        sizes = budget.sizes[self.units]
        self.blocks: list[tuple[Indices, Indices]] = []
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            columns = np.array([np.flatnonzero(self.labels == unit) for unit in self.units[alike]])
            self.blocks.append((alike, columns))
        self._known: dict[Support, tuple[float, Floats]] = {}

    def descent(self) -> dict[Support, float]:
        """Give the end of a greedy descent, and the two best single exchanges."""
        return self._named([self._descend(self._filled(self.support))]) | self._neighbours(2)

    def exploration(self, count: int, rng: np.random.Generator) -> dict[Support, float]:
        """Give the ends of descents from random changes, and the `count` best single exchanges."""
        size = len(self.support) + 1
        work = size**2 * (1e5 + np.count_nonzero(self.pool.point) ** 2 * len(self.labels))
        present = np.isin(self.units, as_indices(self.support))
        ends = []
        for share in np.linspace(1, 0.4, int(np.clip(_RESTART_WORK / work, 1, _MAX_RESTARTS))):
            leaving = present & (rng.random(len(self.units)) < share)
            appeal = np.exp(rng.normal(size=len(self.units))) * np.where(leaving, 1e-3, 1.0)
            rest = self.support - Support(self.units[leaving].tolist())
            ends.append(self._descend(self._filled(rest, appeal)))
        return self._named(ends) | self._neighbours(count)

    def _named(self, supports: list[Support]) -> dict[Support, float]:
        return {support: self._judge(support)[0] for support in supports}

    def _judge(self, support: Support) -> tuple[float, Floats]:
        """Give the change at a support, and the gain from adding each unit that it can afford."""
        if support in self._known:
            return self._known[support]
        pool, chosen = self.pool, self.budget.columns(support)[self.pool.columns]
        step, own = pool.step_to(chosen), np.flatnonzero(chosen)
        score = pool.score - pool.gram @ step
        change = -float((pool.score + score) @ step) / 2
        if pool.bounds is not None:
            change += pool.bounds.release_cost[~chosen].sum()
        found, affordable = np.zeros(len(self.units)), self.budget.affordable(support)[self.units]
        if affordable.any():
            upper = np.linalg.cholesky(pool.gram[own][:, own] + DEPENDENT * np.eye(len(own))).T
            overlap = solve_triangle(upper, pool.gram[own], transposed=True).T
            for alike, columns in self.blocks:
                wanted = affordable[alike]
                found[alike[wanted]] = self._block_gains(columns[wanted], overlap, score)
        self._known[support] = change, found
        return change, found

    def _block_gains(self, columns: Indices, overlap: Floats, score: Floats) -> Floats:
        """Give the gain of each row of `columns`, taken together."""
        left = self.pool.gram[columns[:, :, None], columns[:, None]]
        left = left - overlap[columns] @ overlap[columns].transpose(0, 2, 1)
        score, bounds = score[columns], self.pool.bounds
        if columns.shape[1] == 1:
            usable, bounds = left[:, 0, 0] > 10 * DEPENDENT, bounds and bounds.take(columns[:, 0])
            return usable * gains(score[:, 0], np.maximum(left[:, 0, 0], DEPENDENT), bounds)
        if bounds is not None:
            # A score against a bound at zero achieves nothing.
            score = score * (np.where(score > 0, bounds.upper[columns], bounds.lower[columns]) != 0)
        values, vectors = np.linalg.eigh(left)
        squares = (score[:, None] @ vectors)[:, 0] ** 2 * (values > 10 * DEPENDENT)
        return np.sum(squares / np.maximum(values, DEPENDENT), axis=1) / 2

    def _filled(self, support: Support, appeal: Floats | float = 1.0) -> Support:
        while (useful := self._judge(support)[1] > self.margin).any():
            support |= {int(self.units[np.argmax(self._judge(support)[1] * useful * appeal)])}
        return support

    def _exchanges(self, support: Support) -> list[Support]:
        """Give the support that refilling leads to from each release."""
        ends = []
        for part in self.budget.releases(support):
            appeal = np.where(np.isin(self.units, as_indices(part)), 1e-9, 1.0)
            ends.append(self._filled(support - part, appeal))
        return ends

    def _descend(self, support: Support) -> Support:
        while ends := self._named(self._exchanges(support)):
            best = min(ends, key=ends.__getitem__)
            if ends[best] >= self._judge(support)[0] - self.margin:
                break
            support = best
        return support

    def _neighbours(self, count: int) -> dict[Support, float]:
        found = self._named(self._exchanges(self.support))
        for part in (Support(), *self.budget.releases(self.support)):
            rest = self.support - part
            change, added = self._judge(rest)
            for best in np.argsort(-added)[: min(count, np.count_nonzero(added))]:
                found.setdefault(rest | {int(self.units[best])}, change - added[best])
        found.pop(self.support, None)
        return dict(sorted(found.items(), key=lambda item: item[1])[:count])
