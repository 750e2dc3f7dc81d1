"""The nearest point that meets every constraint, or the conflict that rules one out."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats
from distreg.constraints.disjoint import certificate
from distreg.constraints.linear import PolyhedralSet
from distreg.constraints.polyhedron import Polyhedron
from distreg.design.matrices.blocks import SparseDesign
from distreg.design.sample import Sample
from distreg.errors import InfeasibleError
from distreg.likelihood.boundary import MARGINS, crossed_rows
from distreg.likelihood.choice import likelihood_for
from distreg.likelihood.loss import Loss, Totals
from distreg.linalg.square_root import SquareRoot
from distreg.penalties.base import Penalty
from distreg.penalties.distance import Distance
from distreg.solvers import plan
from distreg.solvers.problem import ConflictError, Problem, Settings, Start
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


def projection_problem(penalties: Sequence[Penalty], point: Floats) -> Problem:
    """State the projection onto all the sets as least squares on an identity design."""
    size = len(point)
    rows = Sample(SparseDesign(sparse.eye_array(size)), point, pd.RangeIndex(size))
    loss = Loss(rows, likelihood_for(None), np.zeros(size), Totals.of(rows))
    hard = tuple(Distance(each.columns, each.region.plain, np.inf) for each in penalties)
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
            Distance(each.columns, each.region.plain, np.inf).among(columns) for each in members
        ]
        try:
            nearest[columns] = _project(local, params[columns])
        except ConflictError as error:
            raise error.among(group) from None
    return nearest


def starting_point(problem: Problem, params: Floats) -> Floats:
    """Project onto all the sets, or onto the hard ones if those of finite v lie apart."""
    with suppress(ConflictError):
        return nearest_point(problem.penalties, params)
    try:
        return nearest_point(problem.only(problem.hard).penalties, params)
    except ConflictError as error:
        raise error.among(problem.hard) from None


def valid_point(
    problem: Problem, near: Floats, tries: Sequence[tuple[float, float]] = MARGINS[-1:]
) -> Floats:
    """Give a near point of the hard convex sets with valid means, or raise a ConflictError.

    Conditions for valid means are added as they are broken, with the first of the margins in
    `tries` that can be kept.
    """
    positions = [at for at in problem.hard if problem.penalties[at].region.convex]
    sets, everything = problem.only(positions).penalties, np.arange(len(near))
    try:
        point = near = nearest_point(sets, np.nan_to_num(near))
    except ConflictError as error:
        raise error.among(positions) from None
    for margins in tries if problem.loss.likelihood.bounded else ():
        rows, limits, point = np.empty((0, len(near))), np.empty(0), near
        try:
            for _ in range(_MAX_CUTTING_ROUNDS):
                if len((crossed := crossed_rows(problem.loss, point, margins))[1]) == 0:
                    break
                rows, limits = np.vstack([rows, crossed[0]]), np.r_[limits, crossed[1]]
                valid = PolyhedralSet(Polyhedron(rows, np.full(len(limits), -np.inf), limits))
                means = [Distance(everything, valid, np.inf)]
                point = _project([*(each.euclidean() for each in sets), *means], near)
            return point
        except (ConflictError, InfeasibleError):
            if margins == tries[-1]:
                raise ConflictError(positions, with_means=True) from None
    return point


def _project(penalties: Sequence[Penalty], point: Floats) -> Floats:
    size, convex = len(point), [at for at, each in enumerate(penalties) if each.region.convex]
    allowed = {False: size > plan.DENSE_PROJECTION, True: size <= plan.DENSE_FALLBACK}
    for dense in filter(allowed.get, allowed):
        if dense:
            identity, enough = SquareRoot(np.eye(size), np.ones(size)), 1e-28 * float(point @ point)
            nearest = Subproblem(penalties, size).minimize(identity, 0 * point, point, enough)
        else:
            problem = projection_problem(penalties, point)
            nearest = matrix_free.solve(problem, Settings(tol=1e-10), Start(point)).params
        if meets(penalties, nearest, dense * 1e-12 * np.abs(point).max()):
            return nearest
        if len(convex) == len(penalties) and (culprits := certificate(penalties, nearest)):
            raise ConflictError(culprits)
    if len(convex) == len(penalties):
        return nearest
    try:
        nearest_point([penalties[at] for at in convex], nearest)
    except ConflictError as error:
        raise error.among(convex) from None
    raise ConflictError(range(len(penalties)), proved=False)
