"""The nearest point that meets every constraint, which also shows whether there is one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distreg.arrays import Floats
from distreg.linalg.square_root import SquareRoot
from distreg.solvers.multipliers import Relaxation
from distreg.solvers.problem import ConflictError, Penalty
from distreg.solvers.subproblem import Subproblem

_DENSE_LIMIT = 500
_MAX_SWEEPS = 20_000


def overlapping_groups(penalties: Sequence[Penalty], n_params: int) -> list[list[int]]:
    """Group the positions of penalties that share coefficients, directly or through others."""
    label = np.full(n_params, -1)
    groups: dict[int, list[int]] = {}
    for position, penalty in enumerate(penalties):
        met = [int(other) for other in np.unique(label[penalty.columns]) if other >= 0]
        groups[position] = sorted(
            [position, *(item for other in met for item in groups.pop(other))]
        )
        if met:
            label[np.isin(label, met)] = position
        label[penalty.columns] = position
    return list(groups.values())


def nearest_point(penalties: Sequence[Penalty], params: Floats) -> Floats:
    """Project onto the intersection of the sets, or raise a ConflictError if it is empty.

    Where sets that are not convex overlap others, the point is near but may not be nearest.
    A set that stands alone is projected onto under its own divergence.
    """
    nearest = params.copy()
    for group in overlapping_groups(penalties, len(params)):
        members = [penalties[position] for position in group]
        if len(members) == 1:
            nearest[members[0].columns] = members[0].region.project(params[members[0].columns])
            continue
        columns = np.unique(np.concatenate([member.columns for member in members]))
        local = [
            replace(member.euclidean(), columns=np.searchsorted(columns, member.columns), v=np.inf)
            for member in members
        ]
        try:
            method = _by_newton if len(columns) <= _DENSE_LIMIT else _by_sweeps
            nearest[columns] = method(local, params[columns])
        except ConflictError as error:
            raise ConflictError(group[position] for position in error.positions) from None
    return nearest


def _by_newton(penalties: list[Penalty], point: Floats) -> Floats:
    size = len(point)
    subproblem = Subproblem(penalties, size)
    accuracy = 1e-28 * float(point @ point)
    nearest = subproblem.minimize(
        SquareRoot(np.eye(size), np.ones(size)), 0 * point, point, accuracy
    )
    return nearest if subproblem.settled else _checked(penalties, nearest)


def _by_sweeps(penalties: list[Penalty], point: Floats) -> Floats:
    """Run Dykstra's alternating projections, which form no matrix."""
    nearest = point.copy()
    corrections = [np.zeros(len(penalty.columns)) for penalty in penalties]
    for _ in range(_MAX_SWEEPS):
        moved = 0.0
        for penalty, correction in zip(penalties, corrections, strict=True):
            before = nearest[penalty.columns]
            nearest[penalty.columns] = after = penalty.region.project(before + correction)
            if penalty.region.convex:
                correction += before - after
            moved = max(moved, np.abs(before - after).max())
        if moved <= 1e-14 * np.abs(nearest).max():
            return nearest
    return _checked(penalties, nearest)


def _checked(penalties: list[Penalty], point: Floats) -> Floats:
    gaps = [np.linalg.norm(penalty.excess(point)) for penalty in penalties]
    if max(gaps) > 1e-7 * np.linalg.norm(point):
        raise ConflictError(range(len(penalties)))
    return point


def land(relaxations: Sequence[Relaxation], params: Floats) -> Floats:
    """Move the last iterate of the method of multipliers exactly onto the hard sets."""
    hard = [each for each in relaxations if each.penalty.hard]
    # The force pushes the point outside, so that its projection lands on the right face.
    pushed = params.copy()
    for each in hard:
        pushed[each.penalty.columns] += each.force / each.weight
    return nearest_point([each.penalty for each in hard], pushed)
