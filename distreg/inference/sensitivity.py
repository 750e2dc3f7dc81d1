"""The covariance of the estimator, given which constraints are active.

With H the information and K the Hessian of the penalties and of any curved face, both along
the active face, it is the sandwich ``inv(H + K) H inv(H + K)``, and ``trace(inv(H + K) H)`` counts
the effective parameters. Without K these are the usual inverse and the rank.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from distreg.arrays import Floats, Indices, Matrix, to_dense
from distreg.fitting.geometry import (
    Geometry,
    Hessians,
    flat_directions,
    hessian_rows,
    shared_directions,
)
from distreg.inference.covariance import Covariance
from distreg.inference.identification import Identification
from distreg.inference.sandwich import Leverages, Sandwich, leverages_less
from distreg.linalg.square_root import (
    SquareRoot,
    null_space,
    positive,
    solve_triangle,
    triangle,
    unit_rows,
)
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem
from distreg.solvers import plan


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How the fit at a `geometry` responds to the data.

    Attributes
    ----------
    unit_covariance
        The covariance for a dispersion of one; None if it is too large to compute.
    n_effective
        The effective number of parameters.
    bread
        B with ``B @ B.T == inv(H + K)`` in the coordinates of that covariance's basis, for the mean
        information H; None where the face has more dimensions than there are rows.
    given_leverages
        For HC2 and HC3, those of the fit that left the residuals, if that is another.
    n_at_edge
        How many of the effective parameters only took means to the edge of their range.
    """

    geometry: Geometry
    unit_covariance: Covariance | None
    n_effective: float
    bread: Matrix | None = None
    given_leverages: Leverages | None = None
    n_at_edge: float = 0.0

    @cached_property
    def n_certain(self) -> float:
        """The number of observations at that edge, whose variance vanishes."""
        loss = self.geometry.problem.loss
        return loss.n_certain(self.geometry.solution.params)[1] if self.n_at_edge else 0.0

    @property
    def n_idle(self) -> float:
        """The residual degrees of freedom in those observations."""
        return max(self.n_certain - self.n_at_edge, 0.0)

    @cached_property
    def inverse_root(self) -> Matrix:
        """The `bread` as changes in the coefficients."""
        assert self.unit_covariance is not None and self.bread is not None
        return self.unit_covariance.basis @ self.bread

    @property
    def saturated(self) -> bool:
        """Whether the fit leaves no residual degrees of freedom."""
        loss = self.geometry.problem.loss
        used = self.n_effective + loss.likelihood.n_absorbed + self.n_idle
        return loss.totals.n_obs - used <= 1e-8

    def free_shares(self) -> Floats:
        """Give each coefficient's share of the directions that the fit determines."""
        root = to_dense(self.inverse_root)
        return np.sum(np.linalg.qr(root / positive(np.linalg.norm(root, axis=0)))[0] ** 2, axis=1)

    def sandwich(self, kind: str, settings: Mapping[str, Any]) -> Sandwich:
        """Prepare a robust covariance along the same directions."""
        assert self.unit_covariance is not None and self.bread is not None
        unit, bread = self.unit_covariance, self.bread
        used = self.n_effective + self.n_idle - self.n_certain
        return Sandwich(
            self.geometry, unit, bread, used, kind, settings, self.given_leverages, self.n_certain
        )

    @property
    def leverages(self) -> Leverages | None:
        """What gives the rows' leverages in this fit; None if they cannot be had."""
        return None if self.bread is None else self.sandwich("HC0", {}).rows.leverages

    def leverages_without(self, columns: Indices, kept: Floats) -> Leverages | None:
        """Give the `leverages` of the fit in which some coefficients move only along `kept`."""
        if (whole := self.leverages) is None:
            return None
        fixed = null_space(kept.T).T if kept.size else np.eye(len(columns))
        lost = linalg.orth(unit_rows(fixed @ to_dense(self.inverse_root[columns])).T)
        identity = np.eye(lost.shape[1])
        along = Covariance(self.inverse_root @ lost, identity)
        part = Sensitivity(self.geometry, along, np.nan, identity)
        return partial(leverages_less, whole, part.sandwich("HC0", {}).rows.leverages)

    def covariance(self, scale: float, kind: str, settings: Mapping[str, Any]) -> Covariance | None:
        """Give the covariance that `read_covariance` describes; None if it is too large."""
        unit = self.unit_covariance
        if kind == "nonrobust" or unit is None or unit.root.size == 0:
            return unit and replace(unit, root=unit.root * np.sqrt(scale))
        if self.bread is None:
            return None
        if self.saturated:
            return replace(unit, root=unit.root * np.nan)
        return self.sandwich(kind, settings).covariance()


def sensitivity(geometry: Geometry, identification: Identification) -> Sensitivity:
    """Find how a fit responds to the data, with no factor eliminated."""
    problem, basis = geometry.problem, geometry.basis
    n_rows, n_directions = problem.loss.totals.n_rows, basis.shape[1]
    if n_directions == 0:
        nothing = np.empty((0, 0))
        spent = _spent_at_the_edge(geometry, 0) if geometry.boundary[0] else 0
        covariance = Covariance(basis, nothing, identification.directions)
        return Sensitivity(geometry, covariance, float(spent), nothing, n_at_edge=spent)
    wide = n_directions > n_rows and not geometry.dense and sparse.issparse(basis)
    # A low-rank face mixes every coefficient, but has few enough directions for the dense way.
    few = n_directions <= plan.MAX_DIRECTIONS
    mixed = wide and few and np.sum((basis != 0).sum(axis=1) > 1) > 10
    if wide and not mixed and n_rows * n_directions <= plan.WIDE_CELLS:
        return _wide(geometry, identification)
    unexamined = identification.undetermined.any() and identification.directions is None
    if not few or unexamined:
        used = np.nan if geometry.penalty_hessians else min(n_directions, n_rows)
        return Sensitivity(geometry, None, used, n_at_edge=float(identification.diverging.sum()))

    information = geometry.information(basis, closeness=identification.closeness)
    found = sensitivity_along(
        geometry, identification, basis, information, geometry.penalty_hessians
    )
    if identification.closeness is None and not geometry.boundary[0]:
        return found
    assert found.bread is not None
    spent = _spent_at_the_edge(geometry, found.bread.shape[1])
    return replace(found, n_effective=found.n_effective + spent, n_at_edge=spent)


def sensitivity_along(
    geometry: Geometry,
    identification: Identification,
    basis: Matrix,
    information: SquareRoot,
    hessians: Hessians,
) -> Sensitivity:
    """Give the sensitivity along some directions, from their information and penalty Hessians."""
    n_directions = basis.shape[1]
    penalty, kept = hessian_rows(hessians, basis), np.arange(n_directions)
    if identification.undetermined.any() or len(information.rows) < information.rows.shape[1]:
        flat = flat_directions(information, penalty)
        if flat.shape[1]:
            # Fixing one coordinate for each flat direction leaves what is determined as it is.
            kept = np.sort(linalg.qr(flat.T, mode="r", pivoting=True)[1][flat.shape[1] :])
    scales = information.scales[kept]
    upper = triangle(np.vstack([information.rows, penalty])[:, kept] / scales)
    bread = np.zeros((n_directions, len(kept)))
    bread[kept] = solve_triangle(upper, np.eye(len(kept))) / scales[:, None]

    softening = hessian_rows(geometry.softening, basis) @ bread
    if softening.any():
        values, vectors = np.linalg.eigh(np.eye(len(kept)) - softening.T @ softening)
        # Only a fit that stopped short of a minimum has a direction of negative curvature.
        bread = bread @ vectors / np.sqrt(np.where(values > 0, values, 1.0))

    root, n_effective = bread, float(len(kept))
    if penalty.any() or softening.any():
        response = information.rows @ bread
        root, n_effective = bread @ response.T, float(np.sum(response**2))
    root = root / np.sqrt(geometry.problem.loss.totals.n_obs)
    return Sensitivity(
        geometry, Covariance(basis, root, identification.directions), n_effective, bread
    )


def _spent_at_the_edge(geometry: Geometry, n_counted: int) -> int:
    """Count directions that took a mean to the edge of its range: they were fitted too."""
    basis = shared_directions(geometry.hard_faces, geometry.scales)
    information = geometry.information(basis, "prior")
    flat = flat_directions(information, hessian_rows(geometry.penalty_hessians, basis))
    return basis.shape[1] - flat.shape[1] - n_counted


def _wide(geometry: Geometry, identification: Identification) -> Sensitivity:
    """Solve for the response to each row, of which there are fewer than directions."""
    loss, basis = geometry.problem.loss, geometry.basis
    if identification.undetermined.any():
        return Sensitivity(geometry, None, float(loss.totals.n_rows))
    penalty = Symmetric.from_diagonal(np.zeros(loss.n_params))
    for columns, part in geometry.penalty_hessians:
        penalty += part.embed(columns, loss.n_params)
    design, weights = loss.curvature(geometry.solution.params, "expected")
    design = design.combine(basis)
    rows = to_dense(design.toarray()).T * np.sqrt(weights)
    response = NormalSystem(design, weights, penalty.restrict(basis)).solve(rows)
    covariance = Covariance(basis, response / np.sqrt(loss.totals.n_obs))
    return Sensitivity(geometry, covariance, float(np.einsum("ij,ij->", rows, response)))
