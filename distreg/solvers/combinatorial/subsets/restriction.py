"""A problem with some coefficients held at zero, as a smaller problem."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats, Indices, Mask, to_dense
from distreg.constraints.box import BoxSet
from distreg.constraints.linear import PolyhedralSet
from distreg.constraints.polyhedron import Polyhedron
from distreg.constraints.sets import Set
from distreg.penalties.base import Penalty
from distreg.penalties.distance import Distance
from distreg.solvers.problem import ConflictError


def held_at_zero(columns: Indices, v: float = np.inf) -> Penalty:
    """Give the distance of some coefficients from zero; by default, as a constraint."""
    zeros = np.zeros(len(columns))
    return Distance(columns, BoxSet(zeros, zeros), v)


@dataclass(frozen=True, eq=False)
class Restriction:
    """Some penalties, on the coefficients that are not held at zero.

    Attributes
    ----------
    columns
        The coefficients that remain: the free ones, and all those of a set that cannot be cut.
    penalties
        The penalties in those coefficients, and last any that holds some of them at zero.
    positions
        Where each came from. A penalty on zeros alone is left out.
    """

    columns: Indices
    penalties: tuple[Penalty, ...]
    positions: list[int]

    @classmethod
    def of(cls, penalties: Sequence[Penalty], free: Mask) -> "Restriction":
        """Hold all but the `free` coefficients at zero, or raise a ConflictError."""
        remaining, cut, positions = free.copy(), [], []
        for position, penalty in enumerate(penalties):
            own = free[penalty.columns]
            if not own.any():
                if penalty.hard and np.abs(penalty.excess(np.zeros(len(free)))).max() > 1e-12:
                    raise ConflictError([position])
                continue
            if not own.all() and (region := _section(penalty, own, position)) is not None:
                penalty = Distance(penalty.columns[own], region, penalty.v)
            remaining[penalty.columns] = True
            cut.append(penalty)
            positions.append(position)
        columns = np.flatnonzero(remaining)
        if not free[columns].all():
            cut.append(held_at_zero(columns[~free[columns]]))
        return cls(columns, tuple(each.among(columns) for each in cut), positions)

    def multipliers(
        self, penalties: Sequence[Penalty], params: Floats, found: Sequence[Floats]
    ) -> list[Floats]:
        """Give the multipliers of the whole penalties, from those found for the restricted ones."""
        multipliers = [
            np.zeros(len(each.columns)) if each.v == np.inf else each.v * each.excess(params)
            for each in penalties
        ]
        for position, cut, multiplier in zip(self.positions, self.penalties, found, strict=False):
            penalty = penalties[position]
            own = np.isin(penalty.columns, self.columns[cut.columns])
            polyhedron = penalty.region.polyhedron
            if penalty.hard and polyhedron is not None and multiplier.any() and not own.all():
                # An active row's multiplier acts on the coefficients at zero as well.
                normals = polyhedron.face(params[penalty.columns]).normals
                normals = normals[np.flatnonzero(abs(normals) @ own.astype(float))]
                weights = np.linalg.lstsq(to_dense(normals[:, own]).T, multiplier, rcond=None)[0]
                multipliers[position] = weights @ normals
            multipliers[position][own] = multiplier
        return multipliers


def _section(penalty: Penalty, free: Mask, position: int) -> Set | None:
    """Give a set on the free coefficients that does the penalty's work, if one is known."""
    region, polyhedron = penalty.region, penalty.region.polyhedron
    if not penalty.hard or polyhedron is None:
        return region.restricted(free, hard=penalty.hard)
    rows = polyhedron.rows[:, free]
    involved = abs(rows).sum(axis=1) > 0
    if np.any(((polyhedron.lower > 0) | (polyhedron.upper < 0)) & ~involved):
        raise ConflictError([position])
    if (own := region.restricted(free, hard=True)) is not None:
        return own
    if not involved.any():
        return BoxSet(np.full(free.sum(), -np.inf), np.full(free.sum(), np.inf))
    kept = np.flatnonzero(involved)
    return PolyhedralSet(
        Polyhedron(to_dense(rows[kept]), polyhedron.lower[kept], polyhedron.upper[kept])
    )
