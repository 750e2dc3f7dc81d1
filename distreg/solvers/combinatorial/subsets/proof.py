"""Prove that a support is the best, or bound how far it can be from that, by branch and bound.

Under a convex loss and convex sets, the fit on a support bounds the fit on every part of it. The
tree is that of `linalg.leaps`, which serves where the objective is a well-conditioned quadratic.
Otherwise each node is a convex fit, and the node of least bound is taken first.
"""

import heapq
from itertools import count

import numpy as np

from distreg.arrays import EPS, Floats, Indices
from distreg.linalg.leaps import Leaps
from distreg.linalg.subset_model import Pool
from distreg.solvers import plan
from distreg.solvers.combinatorial.effort import Effort, effort_of
from distreg.solvers.combinatorial.subsets.budget import Support, as_indices
from distreg.solvers.combinatorial.subsets.local_search import LocalSearch
from distreg.solvers.combinatorial.subsets.refitting import Candidate

# A subset counts as better only by more than this share of the objective.
_SAME_OBJECTIVE = 1e-10
# Where rounding in the updates may exceed this share of the objective, each node is fitted afresh.
_MOST_ROUNDING = 1e-4

# The units that a node keeps, those that it may keep, and coefficients to start its fit from.
_Node = tuple[Support, Support, Floats]


def lower_bound(searcher: LocalSearch) -> float:
    """Give a proven bound on the objective: infinity if nothing is below the searcher's best.

    A better support that turns up becomes the searcher's best. NaN means that there is no bound.
    """
    refitter, asked = searcher.refitter, searcher.refitter.settings.certify
    if asked == 0 or searcher.exhausted or not refitter.rest.has_one_minimum:
        return np.nan
    if _ceiling(searcher) <= 0:
        return np.inf
    n_columns = int(refitter.budget.sizes.sum())
    by_updates, by_fits = (asked, asked) if asked else plan.proof_nodes(refitter.loss, n_columns)
    quadratic = refitter.exact and refitter.budget.plain and by_updates > 0
    if quadratic and (leaps := _quadratic(searcher)):
        with effort_of(by_updates, shown=bool(asked)) as effort:
            return _by_updates(searcher, *leaps, effort)
    if by_fits == 0:
        return np.nan
    with effort_of(by_fits, shown=bool(asked)) as effort:
        return _Tree(searcher).search(effort)


def _ceiling(searcher: LocalSearch) -> float:
    best = searcher.best
    return best.value - max(searcher.margin(best), _SAME_OBJECTIVE * best.value)


def _pool(searcher: LocalSearch, candidate: Candidate, support: Support) -> Pool:
    """Model the units of a support about a fit, with the kept columns fitted beside them."""
    refitter, budget = searcher.refitter, searcher.budget
    columns = np.flatnonzero(refitter.profiled | (budget.columns(support) & (budget.units >= 0)))
    return refitter.model(candidate, columns).pool(budget.units[columns] < 0)


def _quadratic(searcher: LocalSearch) -> tuple[Leaps, Indices, float] | None:
    """Give the search on a quadratic, its columns' units, and a bound on the fit on all of them."""
    budget, best, loss = searcher.budget, searcher.best, searcher.refitter.loss
    if searcher.refitter.interpolates(len(budget.sizes)) or loss.n_params > plan.DENSE_FALLBACK:
        return None
    pool = _pool(searcher, best, Support(range(len(budget.sizes))))
    usable = np.flatnonzero(pool.gram.diagonal())
    gram, score, point = pool.gram[np.ix_(usable, usable)], pool.score[usable], pool.point[usable]
    values = np.linalg.eigvalsh(gram)
    if len(values) == 0 or not values[0] > 1e3 * EPS * values[-1]:
        return None
    leaps = Leaps(gram, score + gram @ point, int(budget.limits[0]))
    rounding = 16 * EPS * values[-1] / values[0] * leaps.whole
    if rounding > _MOST_ROUNDING * best.value:
        return None
    floor = best.value - float(score @ np.linalg.solve(gram, score)) / 2 - rounding
    return leaps, budget.units[pool.columns[usable]], floor


def _by_updates(
    searcher: LocalSearch, leaps: Leaps, units: Indices, floor: float, effort: Effort
) -> float:
    def offer(columns: Indices) -> float:
        # The updates only nominate a subset. Its own fit decides.
        support = Support(units[columns].tolist())
        if support != searcher.best.support:
            searcher.offer(searcher.refitter.refit(support, None, np.inf))
        return _ceiling(searcher) - floor

    def allowance(n_nodes: int, lowest: float) -> float:
        return effort.spend(n_nodes, floor + lowest, searcher.best.value)

    return floor + leaps.search(_ceiling(searcher) - floor, offer, allowance)


class _Tree:
    """Branch and bound on convex fits. `unsettled` is the least bound of a leaf that failed."""

    def __init__(self, searcher: LocalSearch) -> None:
        self.searcher, self.refitter, self.budget = searcher, searcher.refitter, searcher.budget
        self.unsettled = np.inf

    def search(self, effort: Effort) -> float:
        """Give the least value that was not ruled out; infinity if there is none."""
        root = Support(), Support(range(len(self.budget.sizes))), self.searcher.best.params
        # Among equal bounds the newest node goes first, which keeps the queue short.
        queue: list[tuple[float, int, _Node]] = [(0.0, 0, root)]
        order = count(-1, -1)
        while queue and queue[0][0] < _ceiling(self.searcher) and effort.left >= 1:
            inherited, _, node = heapq.heappop(queue)
            bound, children = self._visit(inherited, *node)
            for child in children:
                heapq.heappush(queue, (bound, next(order), child))
            effort.spend(1, inherited, self.searcher.best.value)
        lowest = min(self.unsettled, queue[0][0] if queue else np.inf)
        return lowest if lowest < _ceiling(self.searcher) else np.inf

    def _visit(
        self, bound: float, kept: Support, undecided: Support, guess: Floats
    ) -> tuple[float, list[_Node]]:
        """Give a node's bound and its children."""
        budget, searcher = self.budget, self.searcher
        undecided &= Support(np.flatnonzero(budget.affordable(kept)).tolist())
        support, found, settled = kept | undecided, None, False
        leaf = budget.allows(support)
        if leaf or not self.refitter.interpolates(int(budget.sizes[as_indices(support)].sum())):
            found, settled = self.refitter.relax(support, guess)
        if settled:
            bound = max(bound, found.value - searcher.margin(found) / 2) if found else np.inf
        if found and budget.allows(found.support):
            leaf = leaf or settled
            if found.value < _ceiling(searcher):
                searcher.offer(self.refitter.refit(found.support, found.params, np.inf))
        if leaf or bound >= _ceiling(searcher):
            self.unsettled = min(self.unsettled, np.inf if settled else bound)
            return bound, []

        children, guess = [], guess if found is None else found.params
        for unit in self._costliest(found, support, undecided):
            undecided -= {unit}
            if budget.allows(kept | {unit}):
                children.append((kept, undecided, guess))
                kept |= {unit}
            elif len(budget.limits) == 1:
                break
        return bound, [*children, (kept, Support(), guess)]

    def _costliest(
        self, found: Candidate | None, support: Support, undecided: Support
    ) -> list[int]:
        """Order some units by what the quadratic model says that dropping each would cost."""
        if found is None:
            best = self.searcher.best.support
            return sorted(undecided, key=lambda unit: (unit not in best, unit))
        pool = _pool(self.searcher, found, support)
        inverse = np.linalg.inv(pool.gram + 1e-9 * np.eye(len(pool.gram)))
        units, costs = self.budget.units[pool.columns], pool.point**2 / inverse.diagonal()
        totals = np.bincount(units, costs, len(self.budget.sizes))
        for unit in (each for each in undecided if self.budget.sizes[each] > 1):
            own = np.flatnonzero(units == unit)
            totals[unit] = pool.point[own] @ np.linalg.solve(
                inverse[np.ix_(own, own)], pool.point[own]
            )
        return sorted(undecided, key=lambda unit: (-totals[unit], unit))
