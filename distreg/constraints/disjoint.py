"""The proof that some convex sets have no point in common.

A convex set lies inside each of its supporting half-spaces, so sets are disjoint if some of those
are (Kelley 1960). A linear program looks for weights y >= 0 on the half-spaces ``A x <= b`` with
``y @ A == 0`` and ``y @ b < 0``, which is Farkas's certificate, and the weights are then verified.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from distreg.arrays import Floats, Indices
from distreg.constraints.sets import Set
from distreg.linalg.elimination import CANCELLATION
from distreg.linalg.square_root import positive

_MAX_CUTTING_ROUNDS = 40


class Placed(Protocol):
    """A set on some coordinates of a longer vector."""

    @property
    def columns(self) -> Indices:
        """The coordinates."""

    @property
    def region(self) -> Set:
        """The set."""

    def excess(self, params: Floats) -> Floats:
        """Give the step from the nearest point of the set to those coordinates."""


def bounds(sets: Sequence[Placed], n_params: int) -> tuple[Floats, Floats]:
    """Give the lower and the upper bound that some sets put on each coefficient."""
    lower, upper = np.full(n_params, -np.inf), np.full(n_params, np.inf)
    for placed in sets:
        low, high = placed.region.bounds
        lower[placed.columns] = np.maximum(lower[placed.columns], low)
        upper[placed.columns] = np.minimum(upper[placed.columns], high)
    return lower, upper


def _half_spaces(placed: Placed, point: Floats, *, first: bool) -> tuple[sparse.sparray, Floats]:
    """Give a polyhedron's rows the `first` time, and else the cut that parts a point from a set."""
    place = sparse.eye_array(len(point), format="csr")[placed.columns]
    if (polyhedron := placed.region.polyhedron) is not None:
        rows, limits = sparse.csr_array(polyhedron.rows), np.r_[polyhedron.upper, -polyhedron.lower]
        kept = np.flatnonzero(np.isfinite(limits) & first)
        return sparse.vstack([rows, -rows], "csr")[kept] @ place, limits[kept]
    own, normal = point[placed.columns], placed.excess(point)
    # A shorter normal is mostly rounding, and might cut into the set.
    normals = normal[None][: int(np.linalg.norm(normal) > 1e-9 * np.linalg.norm(own))]
    return sparse.csr_array(normals) @ place, normals @ (own - normal)


def certificate(sets: Sequence[Placed], point: Floats) -> list[int] | None:
    """Give the positions of convex sets that are proved disjoint, by cuts from a point near all."""
    origin, (lower, upper) = point, bounds(sets, len(point))
    gap = max(np.linalg.norm(each.excess(point)) for each in sets) or 1.0
    found: list[tuple[int, sparse.sparray, Floats]] = []
    for count in range(_MAX_CUTTING_ROUNDS):
        cuts = [(at, *_half_spaces(p, point, first=count == 0)) for at, p in enumerate(sets)]
        if not any(len(cut[2]) for cut in cuts):
            return None
        found += cuts
        owners = np.concatenate([np.full(len(cut[2]), cut[0]) for cut in found])
        rows = sparse.vstack([cut[1] for cut in found], "csr")
        lengths = positive(np.sqrt((rows * rows).sum(axis=1)))
        rows = sparse.diags_array(1 / lengths) @ rows
        limits = np.concatenate([cut[2] for cut in found]) / lengths
        # The least common violation t, in units of the gap, for which the tolerances are made.
        box = np.column_stack([lower - origin, upper - origin]) / gap + (-1, 1)
        program = linprog(
            np.r_[np.zeros(len(point)), 1.0],
            A_ub=sparse.hstack([rows, -np.ones((len(limits), 1))]),
            b_ub=(limits - rows @ origin) / gap,
            bounds=np.vstack([np.sort(box), [0, np.inf]]),
        )
        if not program.success:
            return None
        weights = np.maximum(-program.ineqlin.marginals, 0.0)
        # What does not cancel of y @ A must be small enough for the bounds to absorb.
        left = weights @ rows
        open_ = np.flatnonzero(np.abs(left) > 1e-10 * (weights @ abs(rows)))
        least = left[open_] * np.where(left > 0, lower, upper)[open_]
        terms = np.r_[weights * limits, -least]
        if terms.sum() < -CANCELLATION * np.abs(terms).sum():
            bounding = (at for at, each in enumerate(sets) if np.isin(each.columns, open_).any())
            return [*owners[weights > 0].tolist(), *bounding]
        point = origin + gap * program.x[:-1]
    return None
