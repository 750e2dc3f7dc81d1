"""Sets that are unions of polyhedra, and the branch and bound that searches them."""

import heapq
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Generic, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from distreg.arrays import Floats
from distreg.constraints.sets import Face, Set
from distreg.linalg.elimination import CANCELLATION
from distreg.linalg.symmetric import Symmetric

T = TypeVar("T")

# For each place where the shape may change, the first and the last gap at which it may lie.
Windows: TypeAlias = tuple[tuple[int, int], ...]

_PROJECTION_NODES = 2000


@dataclass(frozen=True, eq=False)
class UnionSet(Set):
    """A shape of some effects that is convex once the places of its jumps or peak are known."""

    effects: sparse.csr_array
    convex = False

    @property
    @abstractmethod
    def windows(self) -> Windows:
        """The windows that rule nothing out."""

    @abstractmethod
    def cover(self, windows: Windows) -> Set:
        """Give a convex set around every piece whose places lie in the windows."""

    @abstractmethod
    def split(self, windows: Windows, point: Floats) -> list[Windows]:
        """Halve the windows to rule out a point of their cover; no halves if it is in the set."""

    @abstractmethod
    def guess(self, point: Floats) -> Windows:
        """Give windows of one gap each, whose piece lies near a point."""

    def rises(self, point: Floats) -> Floats:
        """Give each effect less the one before, and zero where that is only rounding."""
        values, sizes = self.effects @ point, abs(self.effects) @ np.abs(point)
        rises = np.diff(values)
        return np.where(np.abs(rises) <= CANCELLATION / 10 * (sizes[1:] + sizes[:-1]), 0.0, rises)

    def piece(self, point: Floats) -> Set:
        """Give a convex part of the set that is nearest to a point."""

        def relax(covers: Sequence[Set]) -> Relaxed[None]:
            nearest = covers[0].project(point)
            return Relaxed(float(np.sum((point - nearest) ** 2)), [nearest], None)

        limit = _PROJECTION_NODES + 2 * self.effects.shape[0]
        best = search([self], relax, lambda n_nodes: n_nodes >= limit)[0]
        assert best is not None
        return self.cover(self.guess(best.points[0]))

    def project(self, point: Floats) -> Floats:
        return self.piece(point).project(point)

    def jacobian(self, point: Floats) -> Symmetric:
        return self.piece(point).jacobian(point)

    def face(self, point: Floats, force: Floats) -> Face:
        return self.cover(self.guess(point)).face(point, force)


@dataclass(frozen=True, eq=False)
class Relaxed(Generic[T]):
    """The least `value` over some covers, the point in each at which it is met, and the fit."""

    value: float
    points: list[Floats]
    result: T


def search(
    regions: Sequence[UnionSet],
    relax: Callable[[Sequence[Set]], Relaxed[T] | None],
    spent: Callable[[int], bool],
    best: Relaxed[T] | None = None,
) -> tuple[Relaxed[T] | None, bool]:
    """Minimise over some unions, and tell whether every other piece was ruled out.

    `relax` minimises over one convex set for each region, and gives None if that is infeasible.
    `spent` tells from the number of nodes so far whether to give up.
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
        if spent(len(seen)) and best is not None:
            return best, False
        _, _, children, near = heapq.heappop(queue)
        for node in (near, *children):
            visit(node)
    return best, True
