"""The covariance beside large factors, in space and time linear in their levels.

The basis has the levels first, and then the rest with the levels following. The Hessian has no
block between the two, so the rest have the usual covariance and sandwich on a small matrix. The
levels' own part of a sandwich is sparse, since each row's score moves only its own level.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Matrix
from distreg.design.matrices.blocks import cross
from distreg.design.matrices.columns import constant_column
from distreg.design.sample import Sample
from distreg.fitting.geometry import Geometry
from distreg.inference.absorption import Absorption, Split, at_random
from distreg.inference.covariance import AbsorbedCovariance, Covariance
from distreg.inference.identification import Identification
from distreg.inference.notes import (
    LeverageOne,
    Remark,
)
from distreg.inference.sandwich import LEVERAGE_POWERS, Leverages, Sandwich, in_one_cluster
from distreg.inference.sensitivity import Sensitivity, sensitivity, sensitivity_along
from distreg.linalg.factorisation import BlockDiagonal
from distreg.solvers.plan import MAX_DIRECTIONS


def sensitivity_for(
    geometry: Geometry, identification: Identification, kind: str, settings: Mapping[str, Any]
) -> Sensitivity:
    """Eliminate a fit's large factors, unless that loses errors which a dense matrix could give."""
    affordable = geometry.basis.shape[1] <= MAX_DIRECTIONS
    split = Split.of(geometry, geometry.basis, crossed=not affordable)
    if split and affordable and not _covers_levels(split, kind, settings):
        # A level that lies in one cluster has no error to lose.
        nested = (in_one_cluster(split.dummies, each).all() for each in settings.get("groups", ()))
        split = split if not split.ridge.any() and any(nested) else None
    if split is None:
        return sensitivity(geometry, identification)
    return AbsorbedSensitivity.of(split, identification)


def _covers_levels(split: Split, kind: str, settings: Mapping[str, Any]) -> bool:
    """Tell whether the levels' part of a covariance is sparse, so that it can be given."""
    return split.single and kind != "HAC" and len(settings.get("groups", ())) < 2


def _along_moves(own: Absorption, identification: Identification) -> Sensitivity:
    """Give the sensitivity of the rest, with the levels' ridge counted as information."""
    geometry = own.split.geometry
    hessians = own.split.without_ridge(geometry.penalty_hessians)
    return sensitivity_along(geometry, identification, own.moves, own.factorisation.schur, hessians)


def _rank(own: Absorption, rest: Sensitivity) -> int:
    assert rest.bread is not None
    return own.rank + rest.bread.shape[1]


@dataclass(frozen=True, eq=False)
class AbsorbedSensitivity(Sensitivity):
    """The sensitivity of the levels of an `absorption`, and of the `rest` beside them."""

    absorption: Absorption = field(kw_only=True)
    rest: Sensitivity = field(kw_only=True)
    identification: Identification = field(kw_only=True)

    @classmethod
    def of(cls, split: Split, identification: Identification) -> "AbsorbedSensitivity":
        """Eliminate the levels under the expected information."""
        own = Absorption.of(split, split.weights("expected", identification.closeness))
        rest, n_obs = _along_moves(own, identification), split.geometry.problem.loss.totals.n_obs
        assert rest.unit_covariance is not None and rest.bread is not None
        unit, n_effective = rest.unit_covariance, rest.n_effective + own.rank
        levels = sparse.csr_array((split.levels.shape[1], 0))
        if split.single:
            levels = own.factorisation.blocks.inverse_root
        bread = sparse.block_diag([levels, sparse.csr_array(rest.bread)], format="csr")
        root = sparse.block_diag([levels / np.sqrt(n_obs), sparse.csr_array(unit.root)])
        if split.ridge.any():
            shrunk, own_part = own.moves @ rest.bread, split.levels @ levels
            shrinkage = shrunk.T @ (split.ridge[:, None] * shrunk)
            n_effective -= np.trace(shrinkage) + split.ridge @ (own_part * own_part).sum(axis=1)
            spread = _whitened_spread(rest.bread, unit.root) - shrinkage / n_obs
            root = _root_of_gram(own, own.weights / n_obs, rest.bread, spread)
        spent = 0
        if identification.closeness is not None:
            # Directions that took a mean to the edge of its range were fitted too.
            crossed = Split.of(split.geometry, split.geometry.basis)
            quick = (
                crossed if crossed and (crossed.single or crossed.crossed.rank_is_exact) else split
            )
            prior = Absorption.of(quick, split.weights("prior"))
            spent = _rank(prior, _along_moves(prior, identification)) - _rank(own, rest)
        return cls(
            split.geometry,
            _joined(split, unit, root),
            float(n_effective + spent),
            bread,
            n_at_edge=spent,
            absorption=own,
            rest=replace(rest, n_effective=n_effective + spent, n_at_edge=spent),
            identification=identification,
        )

    def free_shares(self) -> Floats:
        split, unit = self.absorption.split, Covariance(self.absorption.split.rest, np.empty(0))
        shares = replace(self.rest, unit_covariance=unit).free_shares()
        if split.single:
            levels = split.levels @ self.absorption.factorisation.blocks.inverse_root
            levels = levels @ BlockDiagonal.of(levels.T @ levels).inverse_root
            shares += (levels * levels).sum(axis=1)
        return shares

    @property
    def leverages(self) -> Leverages | None:
        split, rest = self.absorption.split, replace(self.rest, geometry=self.geometry)
        if not split.single:
            return None

        def with_levels(sample: Sample) -> Floats:
            levels = split.dummies.tosparse() @ self.absorption.factorisation.blocks.inverse_root
            return rest.sandwich("HC0", {}).rows.leverages(sample, (levels * levels).sum(axis=1))

        return with_levels

    def covariance(self, scale: float, kind: str, settings: Mapping[str, Any]) -> Covariance | None:
        own, split = self.absorption, self.absorption.split
        rest, covered = (
            replace(self.rest, geometry=self.geometry),
            _covers_levels(split, kind, settings),
        )
        if kind == "nonrobust" or self.saturated:
            if covered:
                return super().covariance(scale if kind == "nonrobust" else np.nan, "nonrobust", {})
            return _without_levels(own, rest.covariance(scale, kind, settings))
        leverages = self.given_leverages or self.leverages
        here = replace(split, geometry=self.geometry)
        if kind in LEVERAGE_POWERS and not split.single:
            return None
        # The observed information is the expected one under a canonical link.
        surplus = np.where(own.weights > 0, here.weights("observed") - here.weights("expected"), 0)
        if np.any(np.abs(surplus) > 1e-9 * own.weights):
            own = Absorption.of(split, own.weights + surplus)
            found = _along_moves(own, self.identification)
            rest = replace(rest, unit_covariance=found.unit_covariance, bread=found.bread)
        sandwich = replace(rest.sandwich(kind, settings), leverages=leverages, observed=True)
        if not covered:
            return _without_levels(own, sandwich.covariance())
        return (_clustered if kind == "cluster" else _independent)(sandwich, own)


def _joined(split: Split, rest: Covariance, root: Matrix) -> AbsorbedCovariance:
    """Put the levels before the directions of the rest, under a root for them all."""
    basis = sparse.hstack([split.levels, sparse.csr_array(rest.basis)], format="csr")
    fields = vars(rest) | {"basis": basis, "root": sparse.csr_array(root)}
    return AbsorbedCovariance(**fields, n_levels=split.levels.shape[1])


def _without_levels(own: Absorption, rest: Covariance | None) -> Covariance:
    """Mark the levels as unknown, and the intercept, which is really the reference level."""
    assert rest is not None
    split, (size, n_others) = own.split, own.factorisation.followers.shape
    found = constant_column(split.others, np.ones(n_others, dtype=bool))
    intercept = np.arange(n_others) == (-1 if found is None else found[0])
    moves = split.levels @ at_random(np.ones(size, dtype=bool)), split.rest @ intercept
    rest = rest.with_unknown(np.column_stack(moves), Remark.LEVELS_WITHOUT_ERRORS)
    if not (split.single or split.crossed.rank_is_exact):
        rest = replace(rest, notes=(*rest.notes, Remark.OVERLAPS_UNCOUNTED))
    nothing = sparse.csr_array((size, rest.root.shape[1]))
    return _joined(split, rest, sparse.vstack([nothing, sparse.csr_array(rest.root)]))


def _clustered(sandwich: Sandwich, own: Absorption) -> Covariance:
    """Give the covariance by a root with a column for each cluster."""
    split, groups, found = own.split, sandwich.settings["groups"][0], sandwich.covariance()
    n_clusters, scores = groups.max() + 1, sandwich.rows.scores(split.sample)[1]
    sums = sparse.csr_array(split.dummies.sums(groups, n_clusters, scores).T)
    rest = sandwich.inverse @ sandwich.rows.sums(split.sample, groups).T
    root = sparse.vstack([own.factorisation.blocks.solve(sums), sparse.csr_array(rest)])
    small = sandwich.cluster_correction(groups)
    return _joined(split, found, root * np.sqrt(sandwich.correction * small))


def _independent(sandwich: Sandwich, own: Absorption) -> Covariance:
    """Give the covariance for independent rows of unequal variances."""
    split, found = own.split, sandwich.covariance()
    power, leverages_of = sandwich.inflation
    leverages = leverages_of(split.sample) if power else None
    scores = sandwich.rows.own_scores(split.sample, power, leverages)[1]
    spread = _whitened_spread(sandwich.bread, found.root)
    root = _root_of_gram(own, sandwich.correction * scores**2, sandwich.bread, spread)
    if leverages is not None and (alone := leverages == 1).any():
        marks = split.dummies.gram_diagonal(1.0 * alone) > 0
        found = found.with_unknown(split.levels @ at_random(marks), LeverageOne(sandwich.kind))
    return _joined(split, found, root)


def _whitened_spread(bread: Floats, root: Floats) -> Floats:
    """Give M such that ``bread @ M @ bread.T`` is the covariance that has this root."""
    whitened = np.linalg.lstsq(bread, root, rcond=0)[0]
    return whitened @ whitened.T


def _root_of_gram(own: Absorption, weights: Floats, bread: Floats, spread: Floats) -> Matrix:
    """Give a sparse root of the sandwich whose filling is the Gram matrix under some weights.

    `spread` is the rest's part of that filling, whitened by their `bread`. The root is the
    Cholesky factor that starts with the levels.
    """
    split, factorisation = own.split, own.factorisation
    gram = split.dummies.sparse_gram(weights)
    whitening = BlockDiagonal.of(gram).inverse_root
    between = cross(split.dummies, split.others, weights) - gram @ factorisation.followers
    shared = whitening.T @ between @ bread
    values, vectors = np.linalg.eigh(spread - shared.T @ shared)
    rest = (
        sparse.csr_array(bread @ each) for each in (shared.T, vectors * np.sqrt(values.clip(0)))
    )
    return sparse.block_array([[factorisation.blocks.solve(gram @ whitening), None], [*rest]])
