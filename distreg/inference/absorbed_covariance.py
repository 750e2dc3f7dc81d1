"""The covariance beside large factors, in space and time linear in their levels.

The basis has the levels first, and then the rest with the levels following. The information has no
block between the two, so the rest have the usual covariance and sandwich on a small matrix, and a
level's own error is the sum of its rows' scores over its information.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Mask, Matrix, to_dense
from distreg.design.matrices.base import DenseDesign, Design
from distreg.design.matrices.blocks import SparseDesign
from distreg.design.matrices.columns import constant_column
from distreg.design.memory import require_memory
from distreg.fitting.geometry import MAX_DIRECTIONS, Geometry
from distreg.inference.absorption import Absorption, Split, at_random
from distreg.inference.covariance import Covariance, Sensitivity, runs, sensitivity_along
from distreg.inference.identification import Identification
from distreg.inference.sandwich import Sandwich, covariance_of, in_one_cluster
from distreg.linalg.square_root import SquareRoot, triangle

_NESTED = (
    "Each level of the large factor lies in one cluster, so the errors of its levels and of the "
    "intercept leave out the levels' own noise. The other errors are valid."
)
_MANY_FACTORS = (
    "Overlaps between the large factors are counted in pairs. If three overlap as age, period and "
    "cohort do, Df Model is too high."
)
_NO_LEVELS = "The levels of the large factors have no standard errors."


@dataclass(frozen=True, eq=False)
class AbsorbedCovariance(Covariance):
    """A covariance whose root is sparse in its first `n_levels` rows, and dense in the others."""

    n_levels: int = 0

    @cached_property
    def _parts(self) -> tuple[Matrix, Floats, Floats]:
        """The levels' root, their covariance with the rest, and a square root for the rest."""
        levels, rest = self.root[: self.n_levels], to_dense(self.root[self.n_levels :])
        return levels, levels @ rest.T, triangle(rest.T).T

    def variances(self) -> Floats:
        return self.of_rows(SparseDesign(sparse.eye_array(self.basis.shape[0])))

    def of_rows(self, design: Design) -> Floats:
        (levels, between, rest), variances = self._parts, np.zeros(design.shape[0])
        own, moves = self.basis[:, : self.n_levels], self.basis[:, self.n_levels :].toarray()
        width = len(rest) + np.diff(levels.indptr).max()
        for run in runs(
            design.shape[0], design.shape[1] if isinstance(design, DenseDesign) else width
        ):
            rows = design.take_rows(run).tosparse()
            on_levels, on_rest = rows @ own, rows @ moves
            spread = on_levels @ levels
            variances[run] = (spread * spread).sum(axis=1) + np.sum((on_rest @ rest) ** 2, axis=1)
            variances[run] += 2 * np.einsum("ij,ij->i", on_levels @ between, on_rest)
        return np.where(self.unknown_rows(design), np.nan, np.maximum(variances, 0.0))

    def toarray(self) -> Floats:
        n_params = self.basis.shape[0]
        require_memory(
            32 * n_params**2, f"The covariance of {n_params:,} coefficients", "Use bse instead."
        )
        levels, between, rest = self._parts
        own, moves = self.basis[:, : self.n_levels], self.basis[:, self.n_levels :].toarray()
        spread, root, mixed = own @ levels, moves @ rest, own @ between @ moves.T
        matrix = to_dense(spread @ spread.T) + root @ root.T + mixed + mixed.T
        if self.unknown is not None:
            matrix[self.unknown.any(axis=1)] = matrix[:, self.unknown.any(axis=1)] = np.nan
        return matrix


@dataclass(frozen=True, eq=False)
class Absorbed:
    """How a fit responds to the data, with its large factors absorbed."""

    geometry: Geometry
    identification: Identification
    absorption: Absorption

    @classmethod
    def of(cls, geometry: Geometry, identification: Identification) -> "Absorbed | None":
        """Absorb the large factors of a fit, if it has any."""
        split = Split.of(geometry, geometry.basis)
        if split is None:
            return None
        found = Absorption.of(geometry, split, "expected", identification.closeness)
        return None if found is None else cls(geometry, identification, found)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """That of the rest, with the levels counted among the effective parameters."""
        own, geometry = self.absorption, self.geometry
        found = sensitivity_along(geometry, self.identification, own.moves, own.information)
        counted, prior = own, None
        if self.identification.closeness is not None:
            # Directions that took a mean to the edge of its range were fitted too.
            prior = Absorption.of(geometry, own.split, "prior")
        if prior is not None:
            assert found.bread is not None
            whole = sensitivity_along(geometry, self.identification, prior.moves, prior.information)
            assert whole.bread is not None
            spent, counted = whole.bread.shape[1] - found.bread.shape[1], prior
            found = replace(found, n_effective=found.n_effective + spent)
        n_levels = np.count_nonzero(~counted.empty) - counted.redundant[0]
        return replace(found, n_effective=found.n_effective + n_levels)

    def covers_levels(self, kind: str, settings: Mapping[str, Any]) -> bool:
        """Tell whether a covariance of some kind can be given for the levels too."""
        one_way = kind != "HAC" and len(settings.get("groups", ())) < 2
        return one_way and self.absorption.split.single

    def serves(self, kind: str, settings: Mapping[str, Any]) -> bool:
        """Tell whether no dense covariance could give more."""
        if self.covers_levels(kind, settings) or self.geometry.basis.shape[1] > MAX_DIRECTIONS:
            return True
        # A level that lies in one cluster has no error to estimate.
        split = self.absorption.split
        ways = settings.get("groups", ())
        return any(in_one_cluster(split.dummies(), codes).all() for codes in ways)

    def covariance(self, scale: float, kind: str, settings: Mapping[str, Any]) -> Covariance | None:
        """Give the covariance, as `covariance_of` does; None if it cannot be found."""
        own, response = self.absorption, self.sensitivity
        n_obs = self.geometry.problem.loss.totals.n_obs
        if kind == "nonrobust" or n_obs - response.n_effective <= 1e-8:
            rest = covariance_of(self.geometry, response, scale, kind, settings)
            assert rest is not None
            if not self.covers_levels(kind, settings):
                return self._without_levels(rest)
            scale = scale if kind == "nonrobust" else np.nan
            errors = np.sqrt(scale / n_obs * _over_information(own))
            root = sparse.block_diag([sparse.diags_array(errors), sparse.csr_array(rest.root)])
            return self._joined(rest, root)
        observed = self._observed()
        if observed is None or (kind in ("HC2", "HC3") and not own.split.single):
            return None
        sandwich = Sandwich(self.geometry, self._along(observed), kind, settings)
        if kind in ("HC2", "HC3"):
            level = np.r_[_over_information(own), 0.0][own.split.codes[0]]
            plain = Sandwich(self.geometry, response, kind, settings)
            sandwich = replace(sandwich, leverages=plain.rows.leverages(own.split.sample, level))
        if not self.covers_levels(kind, settings):
            return self._without_levels(sandwich.covariance())
        by = _clustered if kind == "cluster" else _independent
        return self._joined(*by(sandwich, observed))

    def _observed(self) -> Absorption | None:
        """Absorb under the observed curvature, which a canonical link makes the expected one."""
        own, loss = self.absorption, self.geometry.problem.loss
        closeness, params = self.identification.closeness, self.geometry.solution.params
        weights = loss.likelihood.curvature(own.split.sample, params, "observed", closeness)[1]
        if np.allclose(weights / loss.totals.n_obs, own.weights, rtol=1e-9, atol=0):
            return own
        return Absorption.of(self.geometry, own.split, "observed", closeness)

    def _along(self, observed: Absorption) -> Sensitivity:
        """Give the sensitivity along the moves of another absorption."""
        own = self.absorption
        if observed is own:
            return self.sensitivity
        apart = own.split.sample.design.combine(own.split.levels @ (observed.means - own.means))
        rows = np.vstack([own.information.rows, apart.triangular_factor(own.weights)])
        root = SquareRoot(rows, own.information.scales)
        found = sensitivity_along(self.geometry, self.identification, observed.moves, root)
        return replace(found, n_effective=self.sensitivity.n_effective)

    def _joined(self, rest: Covariance, root: Matrix) -> Covariance:
        levels = self.absorption.split.levels
        basis = sparse.hstack([levels, sparse.csr_array(rest.basis)], format="csr")
        fields = vars(rest) | {"basis": basis, "root": sparse.csr_array(root)}
        return AbsorbedCovariance(**fields, n_levels=levels.shape[1])

    @cached_property
    def _intercept(self) -> Mask:
        """Marks the one among the rest that is really the reference level."""
        design = self.absorption.split.others
        found = constant_column(design, np.ones(design.shape[1], dtype=bool))
        return np.arange(design.shape[1]) == (-1 if found is None else found[0])

    def _without_levels(self, rest: Covariance) -> Covariance:
        split, size = self.absorption.split, self.absorption.split.levels.shape[1]
        moves = split.levels @ at_random(np.ones(size, dtype=bool)), split.rest @ self._intercept
        rest = rest.with_unknown(np.column_stack(moves), _NO_LEVELS)
        if len(split.codes) > 2:
            rest = replace(rest, notes=(*rest.notes, _MANY_FACTORS))
        nothing = sparse.csr_array((size, rest.root.shape[1]))
        return self._joined(rest, sparse.vstack([nothing, sparse.csr_array(rest.root)]))


def _over_information(own: Absorption) -> Floats:
    return 1 / np.where(own.empty, np.inf, own.diagonal)


def _clustered(sandwich: Sandwich, own: Absorption) -> tuple[Covariance, Matrix]:
    """Give the covariance of the rest, and a root with a column for each cluster."""
    split, groups = own.split, sandwich.settings["groups"][0]
    n_clusters, scores = groups.max() + 1, sandwich.rows.scores(split.sample)[1]
    shape = split.levels.shape[1] + 1, n_clusters
    levels = sparse.csr_array((scores, (split.codes[0], groups)), shape)[:-1]
    rest = sandwich.inverse @ sandwich.rows.sums(split.sample, groups).T
    root = sparse.vstack([levels * _over_information(own)[:, None], sparse.csr_array(rest)])
    small = n_clusters / (n_clusters - 1) if sandwich.corrected else 1.0
    found = sandwich.covariance()
    if np.diff(levels.indptr).max() <= 1:
        found = replace(found, notes=(*found.notes, _NESTED))
    return found, root * np.sqrt(sandwich.correction * small)


def _independent(sandwich: Sandwich, own: Absorption) -> tuple[Covariance, Matrix]:
    """Give the covariance of the rest, and the Cholesky factor that starts with the levels."""
    split, found = own.split, sandwich.covariance()
    scores = sandwich.rows.own_scores(split.sample, *sandwich.inflation)[1]
    squares = sandwich.correction * scores**2
    totals = split.total(squares)
    cross = (split.sums(squares) - totals[:, None] * own.means) @ sandwich.rows.bread
    cross = sandwich.inverse @ cross.T / np.sqrt(np.where(totals > 0, totals, np.inf))
    # What the levels leave of the rest, in coordinates in which the difference keeps its digits.
    whitened = np.linalg.lstsq(sandwich.inverse, np.hstack([found.root, cross]), rcond=0)[0]
    whole, shared = np.split(whitened, [found.root.shape[1]], axis=1)
    values, vectors = np.linalg.eigh(whole @ whole.T - shared @ shared.T)
    rest = np.hstack([cross, sandwich.inverse @ vectors * np.sqrt(values.clip(0))])
    levels = sparse.diags_array(np.sqrt(totals) * _over_information(own))
    levels = sparse.hstack([levels, sparse.csr_array((len(totals), len(values)))])
    if sandwich.leverages is not None and (alone := split.total(sandwich.leverages == 1) > 0).any():
        found = found.with_unknown(split.levels @ at_random(alone), sandwich.leverage_note)
    return found, sparse.vstack([levels, sparse.csr_array(rest)])
