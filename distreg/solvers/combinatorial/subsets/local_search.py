"""Iterated local search over supports (Lourenço, Martin and Stützle 2003).

One pass over the design screens every column and leaves a small pool. Supports within the pool
are proposed from the quadratic model, and only the most promising are refitted, so each accepted
move lowers the true objective. At a local minimum, a random part of the support is forced out.
"""

from collections.abc import Sequence
from itertools import combinations, islice
from math import comb

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.linalg.subset_model import Pool
from distreg.solvers import plan
from distreg.solvers.combinatorial.subsets.budget import Support, as_indices
from distreg.solvers.combinatorial.subsets.group_exchange import GroupExchange
from distreg.solvers.combinatorial.subsets.refitting import ROUGH, Candidate, Refitter
from distreg.solvers.combinatorial.subsets.swaps import Swaps

_MOST_PERTURBATIONS = 6
# Refits number these cells over the design's, within the limits given.
_REFIT_CELLS, _REFITS = 4e6, (4, 30)
# On a large design, a proposal that looks worse by this many standard errors is not refitted.
_DOUBT = 3.0


class LocalSearch:
    """Improves supports, and remembers which it has tried.

    Attributes
    ----------
    history
        Each new lowest objective.
    exhausted
        Whether the limit on the number of moves cut a descent short.
    """

    def __init__(self, refitter: Refitter, first: Candidate, limit: int) -> None:
        self.refitter, self.budget, self.limit = refitter, refitter.budget, limit
        self.best, self.history, self.exhausted = first, [first.value], False
        self._rng = np.random.default_rng(refitter.settings.seed)
        self._floors: dict[Support, float] = {}
        self._local_minima: set[Support] = set()
        self._lengths: Floats | None = None
        self._rounding = 1e-26 * first.value

        loss, others = refitter.loss, refitter.rest.penalties
        self._cells = loss.totals.n_rows * loss.n_params
        self._pool_size = max(plan.POOL_COLUMNS, 2 * int(self.budget.limits.sum()))
        # Other constraints make the model a poor guide, so more of its proposals are tried.
        patience = int(np.clip(_REFIT_CELLS / self._cells, *_REFITS))
        self._patience = patience * (3 if others else 1) if refitter.rest.convex else _REFITS[0]

    def search(self, starts: Sequence[Candidate]) -> None:
        """Descend from each start, and then from random parts of the best support."""
        # On a large design, a neighbour's optimum does as well as a fresh start and perturbations.
        following = self.refitter.settings.following and self._cells > plan.FOLLOWING_CELLS
        for start in starts[-1:] if following else starts:
            self._record(start)
            self.descend(start)
        complete = self.refitter.exact and self.budget.sizes.sum() <= self._pool_size
        if (
            complete
            or (following and len(starts) > 1)
            or self._enumerate()
            or not self.refitter.rest.convex
        ):
            return
        for _ in range(int(min(plan.PERTURBATION_CELLS / self._cells, _MOST_PERTURBATIONS))):
            self._perturb()

    def descend(
        self, current: Candidate, banned: Support = frozenset(), *, thorough: bool = True
    ) -> Candidate:
        """Move to better supports until none is found; with `thorough`, after random restarts."""
        while current.support not in self._local_minima and current.value > self.margin(current):
            columns, screened = self._screen(current, banned), current
            if not np.any(self.budget.units[columns] >= 0) or not self.budget.limits.any():
                break
            while True:
                model = self.refitter.model(current, columns)
                pool = model.pool(self.budget.units[columns] < 0)
                kind = Swaps if self.budget.plain else GroupExchange
                moves = kind(pool, self.budget, current.support, self.margin(current))
                if (better := self._first_better(current, pool, moves.descent())) is None:
                    break
                current = better
                # A descent in an exact model ends at the best support that swaps can reach.
                if self.refitter.exact:
                    break
            if current is not screened:
                continue
            if not thorough:
                break
            proposals = moves.exploration(self._patience, self._rng)
            if (better := self._first_better(current, pool, proposals)) is None:
                self._local_minima.add(current.support)
                break
            current = better
        return current

    def offer(self, candidate: Candidate | None) -> None:
        """Take a fit that was found elsewhere if it is the best so far, and descend from it."""
        if candidate is not None:
            self._record(candidate)
        if candidate is self.best:
            self.descend(self.best, thorough=False)

    def margin(self, current: Candidate) -> float:
        """Give the fall in a fit's objective that counts as none."""
        return self.refitter.loss.negligible(current.value, 10 * ROUGH) + self._rounding

    def _record(self, candidate: Candidate) -> None:
        if candidate.value < self.best.value - self.margin(self.best):
            self.best = candidate
            self.history.append(candidate.value)

    def _screen(self, current: Candidate, banned: Support) -> Indices:
        """Choose the pool's columns: those of the fit, and the units most likely to improve it."""
        budget, profiled = self.budget, self.refitter.profiled
        searched, chosen = budget.units >= 0, budget.columns(current.support)
        others = np.ones(len(budget.sizes), dtype=bool)
        others[[*current.support, *banned]] = False
        units = np.flatnonzero(others)
        if budget.sizes[units].sum() > self._pool_size:
            model = self.refitter.model(current, np.arange(len(searched)))
            if self._lengths is None or not self.refitter.exact:
                self._lengths = model.design.gram_diagonal(model.weights)
            fitted = np.flatnonzero(profiled | (chosen & searched))
            adding, swapping = model.screen(fitted, searched[fitted], self._lengths)
            best_swaps = np.full(len(others) + 1, -np.inf)
            np.maximum.at(best_swaps, budget.units, swapping)
            orders = [np.argsort(-each[units]) for each in (budget.by_unit(adding), best_swaps)]
            # The two rankings take turns.
            ranked = np.column_stack(orders)[: self._pool_size].ravel()
            units = units[list(dict.fromkeys(ranked.tolist()))]
            n_fitting = np.searchsorted(np.cumsum(budget.sizes[units]), self._pool_size, "right")
            units = units[: max(n_fitting, int(budget.limits.sum()), 10)]
        pooled = budget.columns(current.support | Support(units.tolist()))
        return np.flatnonzero(profiled | (pooled & searched))

    def _first_better(
        self, current: Candidate, pool: Pool, proposals: dict[Support, float]
    ) -> Candidate | None:
        """Refit the proposals, most promising first, until one is better than the current fit."""
        ceiling = current.value - self.margin(current)
        doubt = 0.0 if self.refitter.exact else np.inf
        if doubt and self._cells > plan.PERTURBATION_CELLS and not self.refitter.rest.penalties:
            doubt = self.refitter.loss.negligible(current.value, _DOUBT)
        fresh = (
            support
            for support in sorted(proposals, key=proposals.__getitem__)
            if support != current.support
            and self._floors.get(support, -np.inf) < ceiling
            and proposals[support] < doubt
        )
        for support in islice(fresh, self._patience):
            guess = pool.predict(current.params, self.budget.columns(support))
            if better := self._try(support, guess, ceiling):
                return better
        return None

    def _try(self, support: Support, guess: Floats, ceiling: float) -> Candidate | None:
        candidate = self.refitter.refit(support, guess, ceiling)
        self._floors[support] = ceiling if candidate is None else candidate.value
        if candidate is None or not candidate.value < ceiling:
            return None
        if len(self.history) > self.limit:
            self.exhausted |= candidate.value < self.best.value - self.margin(self.best)
            return None
        self._record(candidate)
        return candidate

    def _enumerate(self) -> bool:
        """Try every support if they are few and other constraints may mislead the model."""
        n_units, k = len(self.budget.sizes), int(self.budget.limits[0])
        if len(self.budget.limits) > 1 or not self.refitter.rest.penalties:
            return False
        if comb(n_units, min(k, n_units)) > 4 * self._patience:
            return False
        for support in map(Support, combinations(range(n_units), min(k, n_units))):
            ceiling = self.best.value - self.margin(self.best)
            if self._floors.get(support, -np.inf) < ceiling:
                self._try(support, self.best.params, ceiling)
        return True

    def _perturb(self) -> None:
        """Descend without a random part of the best support, and then with it allowed again."""
        best = self.best
        if not best.support or best.value <= self.margin(best):
            return
        members = as_indices(best.support)
        effects = self.budget.by_unit((best.params * self.refitter.scales) ** 2)[members]
        order = self._rng.permutation(members[np.argsort(effects)])
        banned = Support(order[: self._rng.integers(len(order)) + 1].tolist())
        if (start := self.refitter.refit(best.support - banned, None, np.inf)) is not None:
            end = self.descend(self.descend(start, banned, thorough=False), thorough=False)
            if self.best is not best:
                self.descend(end)
