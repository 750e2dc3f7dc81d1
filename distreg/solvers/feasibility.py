"""The nearest point that meets every constraint, and the proof that there is none.

A convex set lies inside each of its supporting half-spaces, so sets are disjoint if some of those
are (Kelley 1960). A linear program looks for weights y >= 0 on the half-spaces ``A x <= b`` with
``y @ A == 0`` and ``y @ b < 0``, which is Farkas's certificate, and the weights are then verified.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from distreg.arrays import Floats
from distreg.constraints.linear import PolyhedralSet
from distreg.constraints.sets import Polyhedron
from distreg.design.matrices.blocks import SparseDesign
from distreg.design.sample import Sample
from distreg.errors import InfeasibleError
from distreg.likelihood.boundary import MARGINS, crossed_rows
from distreg.likelihood.choice import likelihood_for
from distreg.likelihood.loss import Loss, Totals
from distreg.linalg.elimination import CANCELLATION
from distreg.linalg.square_root import SquareRoot, positive
from distreg.solvers import plan
from distreg.solvers.problem import ConflictError, Penalty, Problem, Settings, Start
from distreg.solvers.steps import matrix_free
from distreg.solvers.steps.dense_qp import Subproblem
from distreg.solvers.verdict import meets

_MAX_CUTTING_ROUNDS = 40


def overlapping_groups(penalties: Sequence[Penalty], n_params: int) -> list[list[int]]:
    """Group the positions of penalties that share coefficients, directly or through others."""
    label = np.full(n_params, -1)
    groups: dict[int, list[int]] = {}
    for position, penalty in enumerate(penalties):
        met = [int(other) for other in np.unique(label[penalty.columns]) if other >= 0]
        groups[position] = sorted([position, *(at for other in met for at in groups.pop(other))])
        if met:
            label[np.isin(label, met)] = position
        label[penalty.columns] = position
    return list(groups.values())


def bounds(penalties: Sequence[Penalty], n_params: int) -> tuple[Floats, Floats]:
    """Give the lower and the upper bound that some penalties' sets put on each coefficient."""
    lower, upper = np.full(n_params, -np.inf), np.full(n_params, np.inf)
    for penalty in penalties:
        low, high = penalty.region.bounds
        lower[penalty.columns] = np.maximum(lower[penalty.columns], low)
        upper[penalty.columns] = np.minimum(upper[penalty.columns], high)
    return lower, upper


def projection_problem(penalties: Sequence[Penalty], point: Floats) -> Problem:
    """State the projection onto all the sets as least squares on an identity design."""
    size = len(point)
    rows = Sample(SparseDesign(sparse.eye_array(size)), point, pd.RangeIndex(size))
    loss = Loss(rows, likelihood_for(None), np.zeros(size), Totals.of(rows))
    hard = tuple(replace(penalty.euclidean(), v=np.inf) for penalty in penalties)
    return Problem(loss, hard, np.zeros(size))


def nearest_point(penalties: Sequence[Penalty], params: Floats) -> Floats:
    """Project onto the intersection of the sets, or raise a ConflictError.

    Convex sets that only touch may leave the point just outside. Where sets that are not convex
    overlap others, it may not be nearest. A set that stands alone keeps its own divergence.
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
            nearest[columns] = _project(local, params[columns])
        except ConflictError as error:
            raise error.among(group) from None
    return nearest


def valid_point(problem: Problem, near: Floats) -> Floats:
    """Give a near point of the hard convex sets with valid means, or raise a ConflictError.

    Conditions for valid means are added as they are broken, with as wide a margin as can be kept.
    """
    positions = [at for at in problem.hard if problem.penalties[at].region.convex]
    sets, everything = problem.only(positions).penalties, np.arange(len(near))
    try:
        point = near = nearest_point(sets, np.nan_to_num(near))
    except ConflictError as error:
        raise error.among(positions) from None
    for margins in MARGINS if problem.loss.likelihood.unit.bounded else ():
        rows, limits, point = np.empty((0, len(near))), np.empty(0), near
        try:
            for _ in range(_MAX_CUTTING_ROUNDS):
                if len((crossed := crossed_rows(problem.loss, point, margins))[1]) == 0:
                    break
                rows, limits = np.vstack([rows, crossed[0]]), np.r_[limits, crossed[1]]
                valid = PolyhedralSet(Polyhedron(rows, np.full(len(limits), -np.inf), limits))
                means = [Penalty(everything, valid, np.inf)]
                point = _project([*(each.euclidean() for each in sets), *means], near)
            return point
        except (ConflictError, InfeasibleError):
            if margins == MARGINS[-1]:
                raise ConflictError(positions, with_means=True) from None
    return point


def _project(penalties: list[Penalty], point: Floats) -> Floats:
    size, convex = len(point), [at for at, each in enumerate(penalties) if each.region.convex]
    for dense in [False] * (size > plan.DENSE_PROJECTION) + [True] * (size <= plan.DENSE_FALLBACK):
        if dense:
            identity, enough = SquareRoot(np.eye(size), np.ones(size)), 1e-28 * float(point @ point)
            nearest = Subproblem(penalties, size).minimize(identity, 0 * point, point, enough)
        else:
            problem = projection_problem(penalties, point)
            nearest = matrix_free.solve(problem, Settings(tol=1e-10), Start(point)).params
        if meets(penalties, nearest, np.abs(point).max()):
            return nearest
        if len(convex) == len(penalties):
            _refute(penalties, nearest)
    if len(convex) == len(penalties):
        return nearest
    try:
        nearest_point([penalties[at] for at in convex], nearest)
    except ConflictError as error:
        raise error.among(convex) from None
    raise ConflictError(range(len(penalties)), proved=False)


def _half_spaces(penalty: Penalty, point: Floats, *, first: bool) -> tuple[sparse.sparray, Floats]:
    """Give a polyhedron's rows the `first` time, and else the cut that parts a point from a set."""
    place = sparse.eye_array(len(point), format="csr")[penalty.columns]
    if (polyhedron := penalty.region.polyhedron) is not None:
        rows, limits = sparse.csr_array(polyhedron.rows), np.r_[polyhedron.upper, -polyhedron.lower]
        kept = np.flatnonzero(np.isfinite(limits) & first)
        return sparse.vstack([rows, -rows], "csr")[kept] @ place, limits[kept]
    own, normal = point[penalty.columns], penalty.excess(point)
    # A shorter normal is mostly rounding, and might cut into the set.
    normals = normal[None][: int(np.linalg.norm(normal) > 1e-9 * np.linalg.norm(own))]
    return sparse.csr_array(normals) @ place, normals @ (own - normal)


def _refute(penalties: list[Penalty], point: Floats) -> None:
    """Raise a ConflictError on finding a certificate, with cuts that begin at a point."""
    origin, (lower, upper) = point, bounds(penalties, len(point))
    gap = max(np.linalg.norm(each.excess(point)) for each in penalties) or 1.0
    found: list[tuple[int, sparse.sparray, Floats]] = []
    for count in range(_MAX_CUTTING_ROUNDS):
        cuts = [(at, *_half_spaces(p, point, first=count == 0)) for at, p in enumerate(penalties)]
        if not any(len(cut[2]) for cut in cuts):
            return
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
            return
        weights = np.maximum(-program.ineqlin.marginals, 0.0)
        # What does not cancel of y @ A must be small enough for the bounds to absorb.
        left = weights @ rows
        open_ = np.flatnonzero(np.abs(left) > 1e-10 * (weights @ abs(rows)))
        least = left[open_] * np.where(left > 0, lower, upper)[open_]
        terms = np.r_[weights * limits, -least]
        if terms.sum() < -CANCELLATION * np.abs(terms).sum():
            bounding = (
                at for at, each in enumerate(penalties) if np.isin(each.columns, open_).any()
            )
            raise ConflictError([*owners[weights > 0].tolist(), *bounding])
        point = origin + gap * program.x[:-1]
