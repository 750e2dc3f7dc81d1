"""Several shapes on the same coefficients, as one set."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse

from distreg.arrays import Floats
from distreg.constraints.linear import linear_set
from distreg.constraints.polyhedron import Polyhedron
from distreg.constraints.product import ProductCone, cone_rows
from distreg.constraints.sets import Pieces, Set, Windows
from distreg.constraints.union import UnionSet
from distreg.linalg.stacks import Groups


def intersection(regions: Sequence[Set]) -> Set:
    """Give the common part of some cones that are all polyhedra, or all unions of them."""
    if len(regions) == 1:
        return regions[0]
    if unions := tuple(each.pieces for each in regions if each.pieces):
        return AllOf(sparse.vstack([each.effects for each in unions], format="csr"), unions)
    polyhedra = [each.polyhedron for each in regions if each.polyhedron is not None]
    rows = sparse.csr_array(sparse.vstack([sparse.csr_array(each.rows) for each in polyhedra]))
    lower, upper = np.hstack([[each.lower, each.upper] for each in polyhedra])
    whole = _without_repeats(Polyhedron(rows, lower, upper))
    if (groups := Groups.apart(whole.rows)) and (cone := cone_rows(whole)) is not None:
        return ProductCone(whole, groups, groups.stack_rows(cone)[0])
    return linear_set(whole.rows, whole.lower, whole.upper)


def _without_repeats(polyhedron: Polyhedron) -> Polyhedron:
    """Drop the sparse rows that are zero, or the same as an earlier one."""
    rows, lower, upper = polyhedron.rows.sorted_indices(), polyhedron.lower, polyhedron.upper
    rows.eliminate_zeros()
    first: dict[tuple, int] = {}
    for at in np.flatnonzero(np.diff(rows.indptr)).tolist():
        own = slice(rows.indptr[at], rows.indptr[at + 1])
        first.setdefault(
            (rows.indices[own].tobytes(), rows.data[own].tobytes(), lower[at], upper[at]), at
        )
    kept = np.array([*first.values()], dtype=np.intp)
    return Polyhedron(rows[kept], lower[kept], upper[kept])


@dataclass(frozen=True, eq=False)
class AllOf(UnionSet):
    """Every member's shape holds, each with its own places. Their windows follow each other."""

    members: tuple[Pieces, ...]

    @property
    def windows(self) -> Windows:
        return sum((each.windows for each in self.members), ())

    def _shared_out(self, windows: Windows) -> list[Windows]:
        rest = iter(windows)
        return [tuple(islice(rest, len(each.windows))) for each in self.members]

    def cover(self, windows: Windows) -> Set:
        pairs = zip(self.members, self._shared_out(windows), strict=True)
        return intersection([each.cover(own) for each, own in pairs])

    def split(self, windows: Windows, point: Floats) -> list[Windows]:
        parts = self._shared_out(windows)
        for at, each in enumerate(self.members):
            if halves := each.split(parts[at], point):
                return [sum([*parts[:at], half, *parts[at + 1 :]], ()) for half in halves]
        return []

    def guess(self, point: Floats) -> Windows:
        # A guess may spend fewer jumps than it has, and empty windows keep the rest in step.
        found: Windows = ()
        for each in self.members:
            own = each.guess(point)
            found += own + ((0, -1),) * (len(each.windows) - len(own))
        return found
