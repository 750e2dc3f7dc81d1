"""A constrained fit, seen as a normal estimate that ignores the inequalities.

That estimate is one Newton step from the fit, along the equalities, and its covariance is the one
that the user asked for, with the scores and the information taken at the fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distreg.arrays import Floats, Indices, to_dense
from distreg.constraints.linear import PolyhedralSet
from distreg.constraints.polyhedron import Polyhedron
from distreg.design.matrices.base import DenseDesign
from distreg.fitting.geometry import Geometry
from distreg.inference.covariance import changes_along
from distreg.inference.identification import Identification, identify
from distreg.inference.inequalities import System
from distreg.inference.notes import (
    Obstacle,
)
from distreg.inference.sandwich import Leverages
from distreg.inference.sensitivity import sensitivity
from distreg.inference.smooths import Smoother
from distreg.penalties.distance import Distance


@dataclass(frozen=True, eq=False)
class NormalModel:
    """``estimate ~ N(params, root @ root.T)``, where ``rows @ params <= limits``.

    That holds for the functions that do not change along the `flat` directions, which no
    inequality sees, and no row but those that are separated.
    """

    estimate: Floats
    root: Floats
    rows: Floats
    limits: Floats
    flat: Floats | None = None

    def determines(self, function: Floats) -> bool:
        """Tell whether ``function @ params`` is identified."""
        return not changes_along(DenseDesign(function[None]), self.flat)[0]


class IrregularError(Exception):
    """The estimate without the inequalities is not roughly normal. An `Obstacle` says why."""


def normal_model(
    geometry: Geometry,
    scale: float,
    kind: str,
    settings: Mapping[str, Any],
    smoother: Smoother | None = None,
    leverages: Leverages | None = None,
) -> NormalModel:
    """Build the model of a fit whose constraints are all hard and polyhedral.

    `kind` and `settings` describe the covariance, as `read_covariance` gives them. Smooth terms
    take the penalty of a `smoother`, and allow for its bias. `leverages` are then the fit's own.
    """
    problem, params, system = geometry.problem, geometry.solution.params, System.of(geometry)
    if geometry.boundary[0]:
        raise IrregularError(Obstacle.ON_BOUNDARY)
    rows, limits = system.rows[system.equality], system.limits[system.equality]
    level = PolyhedralSet(Polyhedron(rows, limits, limits))
    penalties = (Distance(np.arange(len(params)), level, np.inf),) if len(rows) else ()
    solution = replace(geometry.solution, multipliers=[0 * params] * len(penalties), definite=False)
    if smoother is not None:
        problem = smoother.geometry.problem
        solution = replace(solution, root=None, scales=None, evaluated=None)
    free = Geometry(replace(problem, penalties=penalties), solution, geometry.smoothed)
    identification = identify(free)
    kept, flat = _in_reach(geometry, system, identification), identification.directions
    response = replace(sensitivity(free, identification), given_leverages=leverages)
    covariance = response.covariance(scale, kind, settings)
    if smoother is not None:
        covariance = smoother.with_bias(covariance, response, scale, shift=False)
    if covariance is None or response.bread is None or not scale > 0:
        raise IrregularError(Obstacle.NO_RESIDUALS)
    bread, root = free.basis @ response.bread, to_dense(covariance.basis @ covariance.root)
    if covariance.unknown is not flat or not _has_full_rank(response.bread, covariance.root):
        raise IrregularError(Obstacle.SINGULAR)
    gradient = problem.at(params, solution.evaluated).gradient
    return NormalModel(
        params - bread @ (gradient @ bread), root, system.rows[kept], system.limits[kept], flat
    )


def _in_reach(geometry: Geometry, system: System, free: Identification) -> Indices:
    """Choose the inequalities among what the data determine without them.

    One on a diverging effect, as on a first level with no events, is infinitely slack.
    """
    kept = system.inequalities
    if not free.undetermined.any():
        return kept
    if free.directions is None:
        raise IrregularError(Obstacle.NOT_IDENTIFIED)
    lost = changes_along(DenseDesign(system.rows[kept]), free.directions)
    aliased = system.rows[kept[lost]][:, free.aliased].any()
    if aliased or (lost.any() and not identify(geometry).diverging.any()):
        raise IrregularError(Obstacle.NOT_IDENTIFIED)
    return kept[~lost]


def _has_full_rank(bread: Floats, root: Floats) -> bool:
    """Tell whether a covariance is positive definite beside the inverse information."""
    if not np.isfinite(root).all():
        return False
    free = bread.any(axis=1)  # One coordinate is fixed for each flat direction.
    bread, root = bread[free], root[free]
    sizes = np.linalg.norm(bread, axis=1)[:, None]
    values = np.linalg.svd(np.linalg.solve(bread / sizes, root / sizes), compute_uv=False)
    return bool(values.min(initial=np.inf) > 1e-6 * values.max(initial=0.0))
