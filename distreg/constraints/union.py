"""Sets that are unions of polyhedra, and the branch and bound that searches them.

A node confines each jump or peak to a window of gaps. The minimum over a convex cover of the node
bounds all its pieces from below, and the node of least bound is split first (Land and Doig 1960).
"""

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse

from distreg.arrays import Floats
from distreg.constraints.polyhedron import Face
from distreg.constraints.sets import Pieces, Set, Windows
from distreg.linalg.elimination import CANCELLATION
from distreg.linalg.symmetric import Symmetric

T = TypeVar("T")

_PROJECTION_NODES = 2000


def rises(effects: sparse.csr_array, point: Floats) -> Floats:
    """Give each effect less the one before, and zero where that is only rounding."""
    steps, sizes = np.diff(effects @ point), abs(effects) @ np.abs(point)
    return np.where(np.abs(steps) <= CANCELLATION / 10 * (sizes[1:] + sizes[:-1]), 0.0, steps)


@dataclass(frozen=True, eq=False)
class UnionSet(Set, Pieces):
    """A set that offers `Pieces`, and is projected onto by searching them."""

    effects: sparse.csr_array
    convex = False

    @property
    def pieces(self) -> Pieces:
        return self

    def rises(self, point: Floats) -> Floats:
        """Give the `rises` of its effects."""
        return rises(self.effects, point)

    def piece(self, point: Floats) -> Set:
        """Give a convex part of the set that is nearest to a point."""

        def relax(covers: Sequence[Set]) -> Relaxed[None]:
            nearest = covers[0].project(point)
            return Relaxed(float(np.sum((point - nearest) ** 2)), [nearest], None)

        limit = _PROJECTION_NODES + 2 * self.effects.shape[0]
        best = search([self], relax, lambda n_nodes, *_: n_nodes >= limit)[0]
        assert best is not None
        return self.cover(self.guess(best.points[0]))

    def project(self, point: Floats) -> Floats:
        return self.piece(point).project(point)

    def jacobian(self, point: Floats) -> Symmetric:
        return self.piece(point).jacobian(point)

    def contains(self, point: Floats, error: Floats | float) -> bool:
        return self.cover(self.guess(point)).contains(point, error)

    def face(self, point: Floats, multiplier: Floats) -> Face:
        return self.cover(self.guess(point)).face(point, multiplier)


@dataclass(frozen=True, eq=False)
class Relaxed(Generic[T]):
    """The least `value` over some covers, the point in each at which it is met, and the fit."""

    value: float
    points: list[Floats]
    result: T


def search(
    regions: Sequence[Pieces],
    relax: Callable[[Sequence[Set]], Relaxed[T] | None],
    spent: Callable[[int, float, float], bool],
    best: Relaxed[T] | None = None,
) -> tuple[Relaxed[T] | None, float]:
    """Minimise over some unions, and bound the pieces not ruled out: by infinity if none is left.

    `relax` minimises over one convex set for each region, and gives None if that is infeasible.
    `spent` tells from the nodes so far, that bound and the best value whether to give up.
    """
    seen: set[tuple[Windows, ...]] = set()
    queue: list[tuple[float, int, list[tuple[Windows, ...]], tuple[Windows, ...]]] = []
    order = count()

    def beaten(value: float) -> bool:
        return best is not None and value >= best.value * (1 - 1e-12)

    def visit(node: tuple[Windows, ...]) -> None:
        nonlocal best
        if node in seen:
            return
        seen.add(node)
        found = relax([region.cover(own) for region, own in zip(regions, node, strict=True)])
        if found is None or beaten(found.value):
            return
        for at, (region, point) in enumerate(zip(regions, found.points, strict=True)):
            if halves := region.split(node[at], point):
                children = [(*node[:at], half, *node[at + 1 :]) for half in halves]
                near = tuple(each.guess(x) for each, x in zip(regions, found.points, strict=True))
                heapq.heappush(queue, (found.value, next(order), children, near))
                return
        best = found

    visit(tuple(region.windows for region in regions))
    while queue and not beaten(queue[0][0]):
        if best is not None and spent(len(seen), queue[0][0], best.value):
            return best, queue[0][0]
        _, _, children, near = heapq.heappop(queue)
        for node in (near, *children):
            visit(node)
    return best, np.inf
