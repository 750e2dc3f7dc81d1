"""Propose subsets of single columns, by swaps in the quadratic model.

Dropping column i costs ``b[i]**2 / inv(G)[i, i] / 2``, and adding column j gains its squared score
over twice its squared length beside the subset. All k x m swaps are scored at once, and many
subsets descend side by side. A swap then costs O(k m) (Miller 2002, section 3.5).
"""

from dataclasses import fields

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.linalg.subset_model import DEPENDENT, Bounds, Pool, gains
from distreg.linalg.sweep import Subsets
from distreg.solvers.combinatorial.subsets.budget import Budget, Support

# Restarts are as many as keep their tables of swaps within this many cells.
_RESTART_CELLS = 30_000
_RESTARTS = (2, 48)


class Swaps:
    """Proposes supports near one, each with the change in the objective that the model expects.

    A change of less than `margin` counts as none.
    """

    def __init__(self, pool: Pool, budget: Budget, support: Support, margin: float) -> None:
        self.units, self.margin = budget.units[pool.columns], margin
        self.null, self.k = len(pool.columns), min(int(budget.limits[0]), len(pool.columns))
        self.gram = np.zeros((self.null + 1, self.null + 1))
        self.gram[:-1, :-1] = pool.gram
        self.bounds = pool.bounds and Bounds(
            *(np.append(getattr(pool.bounds, item.name), 0.0) for item in fields(Bounds))
        )
        members = np.array([at for at, unit in enumerate(self.units.tolist()) if unit in support])
        self.current = self._subset(pool, members.astype(np.intp))

    def _subset(self, pool: Pool, members: Indices) -> Subsets:
        size, rows, score = len(members), self.gram[members], np.append(pool.score, 0.0)
        slots, inverse = np.full(self.k, self.null), np.zeros((self.k, self.k))
        slots[:size] = members
        inverse[:size, :size] = np.linalg.inv(rows[:, members] + 1e-15 * np.eye(size))
        loadings = inverse[:, :size] @ rows
        step = inverse[:, :size] @ score[members]
        parts = (
            slots,
            inverse,
            step + np.append(pool.point, 0.0)[slots],
            loadings,
            self.gram.diagonal() - np.sum(loadings[:size] * rows, axis=0),
            score - step[:size] @ rows,
            -step[:size] @ score[members] / 2,
        )
        return Subsets(*(np.array(part)[None] for part in parts))

    def descent(self) -> dict[Support, float]:
        """Give the end of a greedy descent, and the two best single swaps."""
        subsets = self.current.take(np.zeros(1, dtype=np.intp))
        self._fill(subsets)
        return self._named(self._descend(subsets)[0]) | self._neighbours(self.current, 2)

    def exploration(self, count: int, rng: np.random.Generator) -> dict[Support, float]:
        """Give the ends of descents from random changes, and the `count` best single swaps."""
        n_starts = int(np.clip(_RESTART_CELLS // (self.k * self.null), *_RESTARTS))
        subsets = self.current.take(np.zeros(n_starts, dtype=np.intp))
        leaving = rng.random((n_starts, self.k)) < np.linspace(0.25, 1, n_starts)[:, None]
        appeal = np.exp(
            rng.normal(size=(n_starts, self.null + 1)) * rng.uniform(0, 2, (n_starts, 1))
        )
        appeal[np.nonzero(leaving)[0], subsets.slots[leaving]] *= 1e-3
        for slot in range(self.k):
            subsets.remove(np.full(n_starts, slot), leaving[:, slot])
        self._fill(subsets, appeal)
        found: dict[Support, float] = {}
        for part in self._descend(subsets):
            found |= self._named(part)
        return found | self._neighbours(self.current, count)

    def _totals(self, subsets: Subsets) -> Floats:
        if self.bounds is None:
            return subsets.change
        release_cost = self.bounds.release_cost
        return subsets.change + release_cost.sum() - release_cost[subsets.slots].sum(axis=1)

    def _support(self, slots: Indices) -> Support:
        return Support(self.units[slots[slots != self.null]].tolist())

    def _named(self, subsets: Subsets) -> dict[Support, float]:
        return dict(zip(map(self._support, subsets.slots), self._totals(subsets), strict=True))

    def _gains(self, score: Floats, left: Floats) -> Floats:
        return gains(score, np.maximum(left, DEPENDENT), self.bounds) * (left > DEPENDENT)

    def _fill(self, subsets: Subsets, appeal: Floats | float = 1.0) -> None:
        """Put the most useful column into each empty slot in turn."""
        each = np.arange(len(subsets.slots))
        while True:
            empty = subsets.slots == self.null
            scores = self._gains(subsets.score, subsets.left)
            scores[each[:, None], subsets.slots] = 0.0
            column = np.argmax(scores * appeal * (scores > self.margin), axis=1)
            adding = empty.any(axis=1) & (scores[each, column] > self.margin)
            if not adding.any():
                return
            subsets.add(self.gram, empty.argmax(axis=1), np.where(adding, column, self.null))

    def _swap_gains(self, subsets: Subsets) -> Floats:
        """Give the fall in the objective if each column took each slot."""
        filled = subsets.slots != self.null
        spreads = np.sqrt(np.where(filled, np.abs(subsets.inverse.diagonal(0, 1, 2)), 1.0))
        shares = subsets.loadings / spreads[:, :, None]
        effects = subsets.coefficients / spreads
        costs = effects**2 / 2
        if self.bounds is not None:
            costs += self.bounds.release_cost[subsets.slots]
        score = subsets.score[:, None] + effects[:, :, None] * shares
        table = self._gains(score, subsets.left[:, None] + shares**2)
        table -= costs[:, :, None]
        table[np.arange(len(table))[:, None], :, subsets.slots] = -np.inf
        table[:, :, self.null] = -np.inf
        return table

    def _drop_wrong_signs(self, subsets: Subsets) -> None:
        """Remove the coefficients that have crossed a bound at zero."""
        while self.bounds is not None:
            lower, upper = self.bounds.lower[subsets.slots], self.bounds.upper[subsets.slots]
            wrong = np.maximum(subsets.coefficients * (upper == 0), 0)
            wrong -= np.minimum(subsets.coefficients * (lower == 0), 0)
            wrong *= subsets.slots != self.null
            if not wrong.any():
                return
            subsets.remove(wrong.argmax(axis=1), wrong.any(axis=1))

    def _descend(self, subsets: Subsets) -> list[Subsets]:
        """Make the best swap until none helps. Subsets are set aside as they finish."""
        finished, last = [], np.full(len(subsets.slots), np.inf)
        for _ in range(4 * self.k + 10):
            self._drop_wrong_signs(subsets)
            table = self._swap_gains(subsets).reshape(len(last), -1)
            best, totals = table.argmax(axis=1), self._totals(subsets).copy()
            moving = (table[np.arange(len(best)), best] > self.margin) & (totals < last)
            if not moving.any():
                break
            if not moving.all():
                finished.append(subsets.take(~moving))
                subsets = subsets.take(moving)
            slot, column = np.divmod(best[moving], self.null + 1)
            subsets.remove(slot)
            subsets.add(self.gram, slot, column)
            last = totals[moving]
        return [subsets, *finished]

    def _neighbours(self, subsets: Subsets, count: int) -> dict[Support, float]:
        table, slots = self._swap_gains(subsets)[0], subsets.slots[0]
        # Empty slots are all alike.
        table[np.flatnonzero(slots == self.null)[1:]] = -np.inf
        flat, found = table.ravel(), {}
        for best in np.argpartition(-flat, min(count, len(flat) - 1))[:count]:
            if np.isfinite(flat[best]):
                swapped = slots.copy()
                swapped[best // (self.null + 1)] = best % (self.null + 1)
                found[self._support(swapped)] = subsets.change[0] - flat[best]
        return found
