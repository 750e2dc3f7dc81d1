"""Find coefficients that have no unique, finite optimum."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.optimize import linprog

from distreg.arrays import EPS, Floats, Mask, Matrix
from distreg.fitting.geometry import (
    Geometry,
    Hessians,
    PlacedFace,
    flat_directions,
    hessian_rows,
    shared_directions,
)
from distreg.inference.absorption import Absorption, Split
from distreg.likelihood.base import Curvature
from distreg.linalg.square_root import (
    NULL_TOLERANCE,
    SquareRoot,
    null_space,
    positive,
)
from distreg.solvers import plan

# The least share of a direction of length one that counts as moving a coefficient, however badly
# the design is conditioned. At best it is the second, or after conjugate gradients the third.
NOTICEABLE, _FINEST, _FINEST_ITERATED = 1e-5, 1e-9, 1e-7


@dataclass(frozen=True, eq=False)
class Identification:
    """Which coefficients the fit does not determine.

    Attributes
    ----------
    aliased
        Other values of these fit just as well.
    diverging
        The fit keeps improving as these grow without bound.
    n_separated
        The number of rows that the diverging coefficients fit perfectly.
    closeness
        What marks those rows for `Likelihood.separated`; None if nothing diverges.
    directions
        Columns that span the moves which the fit leaves open; None if there are none, or too many.
    """

    SAVED_AS: ClassVar = {"n_separated": "n_saturated"}

    aliased: Mask
    diverging: Mask
    n_separated: int = 0
    closeness: float | None = None
    directions: Floats | None = None

    @property
    def undetermined(self) -> Mask:
        """Marks the coefficients of either kind."""
        return self.aliased | self.diverging


class _Flat(NamedTuple):
    """Orthonormal directions in the design's units, and the share of one that may be rounding.

    `n_beside` counts those that do not lie among the levels of large factors alone.
    """

    directions: Floats
    noise: float = 0.0
    n_beside: int = 0


def identify(geometry: Geometry) -> Identification:
    """Look for directions that the data, the constraints and the ridge all leave open."""
    loss, solution = geometry.problem.loss, geometry.solution
    totals, none = loss.totals, np.zeros(loss.n_params, dtype=bool)
    closeness = loss.closeness
    receding = solution.receding if solution.definite else None
    if receding is not None and receding.size == 0:
        return Identification(none, none)
    n_separated = loss.n_separated(solution.params)
    if receding is not None:
        diverging = np.count_nonzero(receding, axis=1) > 0
        return Identification(none, diverging, n_separated, closeness, receding)
    full_rank = solution.definite or (solution.root is not None and solution.root.full_rank)
    if full_rank and n_separated == 0:
        return Identification(none, none)

    if solution.root is None and n_separated == 0 and _has_full_rank(geometry):
        return Identification(none, none)

    faces = [*geometry.faces, geometry.boundary[1]]
    basis = _unresisted(geometry, faces)
    if not geometry.dense and basis.shape[1] == loss.n_predictions:
        # The face alone fits every row, so it can make up for any move off a bound.
        basis = _unresisted(geometry, _two_sided(faces))
    split = Split.of(geometry, basis)
    prior = split and Absorption.of(split, split.weights("prior"))
    if prior is None and _too_many(geometry, basis):
        if basis.shape[1] > totals.n_rows:
            return _more_than_rows(geometry, basis, n_separated)
        return _one_at_a_time(geometry, basis, n_separated)

    if prior:
        aliased, diverging, flat = _classify_beside(prior, closeness if n_separated else None)
    else:
        aliased, diverging, flat = _classify_along(
            geometry, basis, closeness if n_separated else None
        )
    off_the_face = _flat_off_the_face(geometry, faces)
    aliased |= _moved(off_the_face)
    if not (aliased.any() or diverging.any()):
        return Identification(none, none)
    per_unit = (aliased | diverging) / geometry.column_sizes
    directions = np.hstack([flat, off_the_face]) * per_unit[:, None]
    if not diverging.any():
        return Identification(aliased, none, directions=directions)
    return Identification(aliased, diverging, n_separated, closeness, directions)


def _classify_along(
    geometry: Geometry, basis: Matrix, closeness: float | None
) -> tuple[Mask, Mask, Floats]:
    """Mark the aliased and the diverging coefficients, and give the directions that are open."""
    unseen = _flat(geometry, basis, "prior")
    opened = unseen if closeness is None else _flat(geometry, basis, "expected", closeness)
    noise = max(unseen.noise, opened.noise)
    aliased, diverging = classify(unseen.directions, opened.directions, noise)
    if (diverging & aliased).any():
        # Any flat direction can be added to a diverging one, so these may be only aliased.
        alone = geometry.squared_lengths(closeness) == 0
        certain = diverging & (~aliased | (alone & (geometry.squared_lengths() > 0)))
        diverging = certain if certain.any() else diverging
    return aliased, diverging, (opened if diverging.any() else unseen).directions


def _classify_beside(prior: Absorption, closeness: float | None) -> tuple[Mask, Mask, Floats]:
    """Do as `_classify_along` does, with large factors eliminated under the prior weights."""
    split, unseen = prior.split, _flat_beside(prior)
    aliased = _moved(unseen.directions, unseen.noise)
    if closeness is None:
        return aliased, np.zeros_like(aliased), unseen.directions
    informed = Absorption.of(split, split.weights("expected", closeness))
    opened = _flat_beside(informed, prior.empty)
    open_ended = _moved(opened.directions, max(unseen.noise, opened.noise))
    diverging = (open_ended & ~aliased) | (abs(split.levels) @ (informed.empty & ~prior.empty) > 0)
    lost = prior.rank - informed.rank
    if not diverging.any() and (lost or opened.n_beside > unseen.n_beside):
        moving = abs(split.levels).sum(axis=1) > 0 if lost else aliased
        diverging = open_ended & moving
    return aliased, diverging, (opened if diverging.any() else unseen).directions


def classify(flat: Floats, open_ended: Floats, noise: float = NOTICEABLE) -> tuple[Mask, Mask]:
    """Mark the aliased and the diverging coefficients, from two sets of orthonormal directions.

    No row sees those that are `flat`, and only separated rows see those that are `open_ended`.
    """
    if open_ended.shape[1] <= flat.shape[1]:
        return _moved(flat, noise), np.zeros(len(flat), dtype=bool)
    return _moved(flat, noise), _moved(open_ended @ null_space(flat.T @ open_ended), noise)


def orthonormal(directions: Floats) -> Floats:
    """Give an orthonormal basis of some independent columns."""
    return np.linalg.qr(directions / np.linalg.norm(directions, axis=0))[0]


def _has_full_rank(geometry: Geometry) -> bool:
    """Tell whether one factorisation, where that is cheap, shows that no direction is flat."""
    loss = geometry.problem.loss
    cheap = geometry.dense and loss.n_params <= loss.totals.n_rows and not geometry.eliminates
    return cheap and loss.root(geometry.solution.params, "prior").full_rank


def _too_many(geometry: Geometry, basis: Matrix) -> bool:
    affordable = min(geometry.problem.loss.totals.n_rows, plan.MAX_DIRECTIONS)
    return not geometry.dense and basis.shape[1] > affordable


def _seen(geometry: Geometry, basis: Matrix, closeness: float | None = None) -> Floats:
    """Give each direction's squared length in the design; with `closeness`, in unseparated rows."""
    loss, params = geometry.problem.loss, geometry.solution.params
    sample = loss.rows.in_memory("A fit of this size").counted
    design, weights = loss.likelihood.curvature(sample, params, "prior", closeness)
    return design.combine(basis).gram_diagonal(weights)


def _more_than_rows(geometry: Geometry, basis: Matrix, n_separated: int) -> Identification:
    """Take every direction as aliased, and those that reach a separated row as diverging too."""
    aliased, closeness = np.asarray(abs(basis).sum(axis=1) > 0), geometry.problem.loss.closeness
    if n_separated == 0:
        return Identification(aliased, np.zeros_like(aliased))
    reach = _seen(geometry, basis, closeness) < (1 - 1e-12) * _seen(geometry, basis)
    return Identification(aliased, abs(basis) @ reach > 0, n_separated, closeness)


def _one_at_a_time(geometry: Geometry, basis: Matrix, n_separated: int) -> Identification:
    """Among too many directions to examine together, find those that no row informs."""
    closeness = geometry.problem.loss.closeness
    aliased = abs(basis) @ (_seen(geometry, basis) == 0) > 0
    diverging = (abs(basis) @ (_seen(geometry, basis, closeness) == 0) > 0) & ~aliased
    if not diverging.any():
        return Identification(aliased, diverging)
    return Identification(aliased, diverging, n_separated, closeness)


def _curvatures(geometry: Geometry) -> Hessians:
    """Give the Hessians of the quadratic penalties and of the curved faces."""
    curved = [(columns, face.curvature) for columns, face in geometry.faces if face.curvature]
    return [geometry.ridge, *curved] if len(geometry.ridge[0]) else curved


def _unresisted(geometry: Geometry, faces: list[PlacedFace]) -> Matrix:
    """Give the directions along the faces, less those that a ridge or a ball plainly resists."""
    basis = shared_directions(faces, geometry.scales)
    resisted = np.zeros(basis.shape[0])
    for columns, part in _curvatures(geometry):
        if len(part.weights) == 0:
            resisted[columns] += part.diagonal > 0
    return basis[:, np.flatnonzero((1.0 - (resisted > 0)) @ abs(basis))]


def _flat(
    geometry: Geometry, basis: Matrix, kind: Curvature, closeness: float | None = None
) -> _Flat:
    """Give the open directions among those of a basis."""
    if basis.shape[1] == 0:
        return _Flat(np.empty(basis.shape))
    information = geometry.information(basis, kind, closeness)
    directions, noise = _null_directions(_curvatures(geometry), basis, information)
    return _Flat(_in_design_units(geometry, directions), noise)


def _flat_beside(absorption: Absorption, *apart: Mask) -> _Flat:
    """Give the open directions beside large factors. A few random moves stand for the levels'."""
    split, information = absorption.split, absorption.factorisation.schur
    hessians = split.without_ridge(_curvatures(split.geometry))
    beside, noise = _null_directions(hessians, absorption.moves, information)
    directions = _in_design_units(
        split.geometry, np.hstack([beside, absorption.open_moves(*apart)])
    )
    return _Flat(
        directions, max(noise, _FINEST if split.single else _FINEST_ITERATED), beside.shape[1]
    )


def _null_directions(
    hessians: Hessians, basis: Matrix, information: SquareRoot
) -> tuple[Floats, float]:
    """Give the directions that nothing resists, and the share of one that may be rounding."""
    penalty = hessian_rows(hessians, basis)
    flat, noise = flat_directions(information, penalty), NOTICEABLE * bool(penalty.any())
    flat[np.abs(flat) < NOTICEABLE**2] = 0.0
    if flat.size and not noise:
        # One level's share of a direction is tiny beside that of a column far from zero.
        values = np.linalg.svd(information.rows / information.scales, compute_uv=False)
        weakest = values[values > NULL_TOLERANCE / 10].min(initial=1.0)
        noise = float(np.clip(1e3 * EPS / weakest**2, _FINEST, NOTICEABLE))
    return basis @ (flat / information.scales[:, None]), noise


def _in_design_units(geometry: Geometry, directions: Floats) -> Floats:
    return (
        orthonormal(geometry.column_sizes[:, None] * directions) if directions.size else directions
    )


def _moved(directions: Floats, noise: float = NOTICEABLE) -> Mask:
    return np.linalg.norm(directions, axis=1) > noise


def _two_sided(faces: list[PlacedFace]) -> list[PlacedFace]:
    """Give the faces without the bounds that a move may leave."""
    return [
        (columns, replace(face, normals=face.normals[np.flatnonzero(~face.one_sided)]))
        for columns, face in faces
    ]


def _flat_off_the_face(geometry: Geometry, faces: list[PlacedFace]) -> Floats:
    """Give the directions that leave a bound at no cost, as one of two equal columns can."""
    none = np.empty((geometry.problem.loss.n_params, 0))
    n_bounds = sum(face.one_sided.sum() for _, face in faces)
    if n_bounds == 0 or (n_bounds > plan.MOST_RELEASED and not geometry.dense):
        return none
    basis = _unresisted(geometry, _two_sided(faces))
    split = Split.of(geometry, basis)
    if prior := split and Absorption.of(split, split.weights("prior")):
        flat = _flat_beside(prior).directions
    elif _too_many(geometry, basis) or (basis.shape[1] > plan.MOST_RELEASED and not geometry.dense):
        return none
    else:
        flat = _flat(geometry, basis, "prior").directions
    if flat.shape[1] == 0:
        return none
    sizes = geometry.column_sizes
    outward = np.vstack(
        [
            (normals @ (flat / sizes[:, None])[columns])
            / positive(abs(normals) @ (1 / sizes[columns]))[:, None]
            for columns, face in faces
            for normals in [face.normals[np.flatnonzero(face.one_sided)]]
        ]
    )
    outward[np.abs(outward) < 1e-9] = 0.0
    # Find the bounds that some flat direction leaves, without crossing any other.
    n_bounds, n_flat = outward.shape
    left = linprog(
        np.r_[np.zeros(n_flat), -np.ones(n_bounds)],
        A_ub=np.hstack([outward, np.eye(n_bounds)]),
        b_ub=np.zeros(n_bounds),
        bounds=[(None, None)] * n_flat + [(0, 1)] * n_bounds,
    )
    return flat @ null_space(outward[left.x[n_flat:] < 0.5]) if left.success else none
