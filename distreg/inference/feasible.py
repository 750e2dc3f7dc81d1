"""Cut intervals to the values that the constraints allow. That loses no true value."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, nnls
from scipy.sparse import csgraph

from distreg.arrays import Floats, Indices, Mask
from distreg.constraints.polyhedron import Polyhedron
from distreg.fitting.geometry import place
from distreg.linalg.square_root import unit_rows
from distreg.penalties.base import Penalty

# Conditions that link more coefficients than this count only for the signs that they imply.
_MOST_LINKED = 2000
# Up to this many, the range of a function over a cone is found by dense least squares.
_MOST_DENSE = 400


@dataclass(frozen=True, eq=False)
class FeasibleRegion:
    """Conditions ``rows @ params <= limits`` that follow from the hard constraints of a fit.

    `shaped` marks the coefficients of the smooths, whose bands obey their conditions.
    """

    rows: sparse.csr_array
    limits: Floats
    shaped: Mask | None = None

    @classmethod
    def of(cls, penalties: Sequence[Penalty], in_smooths: Mask) -> "FeasibleRegion":
        """Gather the polyhedra, and of any other set the bounds on each coefficient."""
        size = len(in_smooths)
        parts = [(sparse.csr_array((0, size)), np.empty(0))]
        for penalty in (each for each in penalties if each.hard):
            region, count = penalty.region.plain, len(penalty.columns)
            if (own := region.polyhedron) is None:
                bounds = (np.broadcast_to(each, count) for each in region.bounds)
                own = Polyhedron(sparse.eye_array(count), *bounds)
            rows = place(own.rows, penalty.columns, size)
            parts += [(rows, own.upper), (-rows, -own.lower)]
        rows = sparse.vstack([each for each, _ in parts], format="csr")
        limits = np.concatenate([each for _, each in parts])
        rows.eliminate_zeros()
        kept = np.isfinite(limits) & (np.diff(rows.indptr) > 0)
        shaped = in_smooths & (abs(rows[kept]).sum(axis=0) > 0)
        return cls(rows[kept], limits[kept] + 0.0, shaped if shaped.any() else None)._thinned()

    def _thinned(self) -> "FeasibleRegion":
        """Replace the conditions among very many coefficients by the signs that they imply."""
        groups, lengths = self._groups, np.diff(self.rows.indptr)
        large = np.bincount(groups)[self._row_groups] > _MOST_LINKED
        if not large.any():
            return self
        kept, (floor, ceiling) = ~large | (lengths == 1), self._bounds
        orders = self.rows[(lengths == 2) & (self.rows.sum(axis=1) == 0) & (self.limits <= 0)]
        rising, unit = (orders > 0).T @ (orders < 0), sparse.eye_array(len(groups), format="csr")
        signs = -unit[_reached(rising, floor >= 0)], unit[_reached(rising.T, ceiling <= 0)]
        rows = sparse.vstack([self.rows[kept], *signs], format="csr")
        limits = np.pad(self.limits[kept], (0, rows.shape[0] - kept.sum()))
        return replace(self, rows=rows, limits=limits)

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        return Polyhedron(self.rows, np.full(len(self.limits), -np.inf), self.limits).bounds()

    @cached_property
    def _groups(self) -> Indices:
        """Numbers that are the same for coefficients that some conditions link."""
        rows = self.rows
        first = rows.indices[rows.indptr[:-1]].repeat(np.diff(rows.indptr))
        links = sparse.coo_array((np.ones(rows.nnz), (first, rows.indices)), (rows.shape[1],) * 2)
        return csgraph.connected_components(links, directed=False)[1]

    @cached_property
    def _row_groups(self) -> Indices:
        return self._groups[self.rows.indices[self.rows.indptr[:-1]]]

    def parts(self, functions: sparse.csr_array, among: Mask) -> Iterator[tuple[Indices, Indices]]:
        """Give functions that share their conditions `among` some coefficients, and those rows."""
        groups = self._groups[among]
        unit = sparse.eye_array(self._groups.max() + 1, format="csr")
        involved = (functions[:, among] != 0) @ unit[groups] > 0
        # A sum of random numbers names a set of groups.
        keys = involved @ np.random.default_rng(0).integers(1, 2**40, unit.shape[0])
        order = np.argsort(keys, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            if len(members) and keys[members[0]]:
                own = involved[members[:1]].indices
                yield members, np.flatnonzero(np.isin(self._row_groups, own))

    def cut(self, functions: sparse.csr_array, limits: Floats, params: Floats) -> Floats:
        """Narrow a row of two limits for each of some functions. `params` must be feasible."""
        lower = -self._greatest(-functions, -limits[:, 0], params)
        return np.column_stack([lower, self._greatest(functions, limits[:, 1], params)]) + 0.0

    def _greatest(self, functions: sparse.csr_array, wanted: Floats, params: Floats) -> Floats:
        """Give the greatest feasible value of each function, or `wanted` if that is less."""
        (floor, ceiling), groups, used = self._bounds, self._groups, functions != 0
        # Older SciPy's maximum(0) stores zeros, which an infinite bound would turn to NaN.
        plain = (functions * (functions > 0)) @ ceiling + (functions * (functions < 0)) @ floor
        found, free = np.minimum(wanted, plain), abs(self.rows).sum(axis=0) == 0
        linked = (used @ (np.bincount(groups)[groups] > 1)) & ~(used @ free)
        sought = np.flatnonzero(linked & np.isfinite(found) & (found > functions @ params))
        for alike, own in self.parts(functions[sought], ~free):
            members, rows, limits = sought[alike], self.rows[own], self.limits[own]
            rows = rows[:, columns := np.unique(rows.indices)]
            these, so_far = functions[members][:, columns].toarray(), found[members]
            if len(columns) <= _MOST_DENSE and not limits.any():
                found[members] = _over_cone(unit_rows(rows.toarray()), unit_rows(these), so_far)
            else:
                found[members] = _over_polyhedron(rows, limits, these, so_far, params[columns])
        return found


def _reached(edges: sparse.csr_array, starts: Mask) -> Mask:
    """Mark the nodes of a directed graph to which a path leads from some start."""
    if not starts.any():
        return starts
    return np.isfinite(csgraph.dijkstra(edges, indices=np.flatnonzero(starts), min_only=True))


def _over_cone(normals: Floats, functions: Floats, wanted: Floats) -> Floats:
    """Cut at zero the functions that are sums of the normals; by Farkas's lemma no other ends."""
    found, unsettled = wanted.copy(), wanted > 0
    while unsettled.any():
        at = unsettled.argmax()
        weights, distance = nnls(normals.T, functions[at], maxiter=100_000)
        if distance < 1e-9:
            found[at] = 0.0
        else:
            # What is left is a ray of the cone, along which other functions may rise too.
            unsettled &= functions @ (functions[at] - weights @ normals) < 1e-6 * distance
        unsettled[at] = False
    return found


def _over_polyhedron(
    rows: sparse.csr_array, limits: Floats, functions: Floats, wanted: Floats, point: Floats
) -> Floats:
    """Maximise the functions by linear programs, each of whose solutions may settle others."""
    values, found, unsettled = functions @ point, wanted.copy(), np.ones(len(wanted), dtype=bool)
    rises, slack = wanted - values, (limits - rows @ point).clip(0)
    while unsettled.any():
        at = unsettled.argmax()
        size, unsettled[at] = np.abs(functions[at]).max(), False
        # In these units the wanted rise is one, which suits the solver's tolerances.
        row, unit = functions[at] / size, rises[at] / size
        capped = sparse.vstack([rows, sparse.csr_array(row[None])])
        best = linprog(-row, capped, np.r_[slack / unit, 1e3], bounds=(None, None))
        if best.success:
            reached = functions @ best.x * unit
            unsettled &= reached < rises
            if reached[at] < rises[at]:
                top = values[at] + reached[at]
                found[at] = top if abs(top) > 1e-9 * rises[at] else 0.0
    return found
