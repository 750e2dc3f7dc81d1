"""Covariances that do not trust the family's variance: HC0 to HC3, cluster and HAC.

Each is ``inv(A) M inv(A)`` along the active face, with A the observed Hessian of the objective and
M the spread of the rows' scores. The sums are taken in coordinates that make the expected Hessian
the identity, so that a badly conditioned design loses no more digits than in the fit.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from distreg.arrays import Floats, Indices, Mask, Matrix
from distreg.design.matrices.base import Design, grouping
from distreg.design.matrices.blocks import BlockDesign, SparseDesign, as_design
from distreg.design.matrices.columns import constant_column
from distreg.design.memory import require_memory
from distreg.design.sample import Sample
from distreg.fitting.geometry import Geometry
from distreg.inference.covariance import Covariance, products
from distreg.inference.notes import (
    LeverageOne,
    Note,
    Remark,
    RobustErrors,
)
from distreg.likelihood.base import Likelihood
from distreg.linalg.square_root import clipped_root, positive, unit_rows

# The power of one less the leverage by which a squared score is divided.
LEVERAGE_POWERS = {"HC2": 1, "HC3": 2}
_NEGLIGIBLE = 1e-9
# Gives the leverage of each row of a part of the data.
Leverages = Callable[[Sample], Floats]


@dataclass(frozen=True, eq=False)
class _Rows:
    """What a part of the data needs to give its rows in the whitened coordinates."""

    likelihood: Likelihood
    params: Floats
    basis: Matrix
    bread: Floats
    n_obs: float

    def scores(self, sample: Sample) -> tuple[Design, Floats]:
        """Give a design, and the factors that turn its rows into scores."""
        design, scores = self.likelihood.scores(sample, self.params)
        return design, scores / self.n_obs

    def blocks(self, design: Design) -> Iterator[tuple[slice, Floats]]:
        """Give runs of such a design's rows, whitened."""
        return products(design, self.basis, self.bread)

    def gram(self, design: Design, weights: Floats) -> Floats:
        """Give the weighted Gram matrix of such a design, whitened."""
        parts = (block.T @ (block * weights[run, None]) for run, block in self.blocks(design))
        return sum(parts, np.zeros((self.bread.shape[1],) * 2))

    def information(self, sample: Sample) -> Floats:
        """Give the weight of one observation of each row in the mean information."""
        weights = self.likelihood.curvature(sample, self.params, "expected")[1]
        return weights / (self.n_obs * sample.repeats)

    def leverages(self, sample: Sample, absorbed: Floats | float = 0.0) -> Floats:
        """Give each row's leverage, with the `absorbed` part of its squared length added."""
        lengths = np.zeros(len(sample.response)) + absorbed
        for run, block in self.blocks(self.scores(sample)[0]):
            lengths[run] += np.einsum("ij,ij->i", block, block)
        leverages = self.information(sample) * lengths
        return np.where(leverages > 1 - _NEGLIGIBLE, 1.0, leverages)

    def own_scores(
        self, sample: Sample, power: int, leverages: Floats | None
    ) -> tuple[Design, Floats]:
        """Give that design, and the factors whose squares add up to M for independent rows."""
        design, scores = self.scores(sample)
        scores = scores / np.sqrt(sample.repeats)
        if leverages is not None:
            scores /= np.where(leverages == 1, np.inf, 1 - leverages) ** (power / 2)
        return design, scores

    def sums(self, sample: Sample, codes: Indices) -> Floats:
        """Add up the scores by cluster."""
        (design, scores), n_clusters = self.scores(sample), codes.max() + 1
        sums = _room_for(n_clusters, self.bread.shape[1])
        if isinstance(design, BlockDesign | SparseDesign):
            for run, block in self.blocks(as_design(design.sums(codes, n_clusters, scores))):
                sums[run] = block
            return sums
        for run, block in self.blocks(design):
            present, position = np.unique(codes[run], return_inverse=True)
            sums[present] += grouping(position, len(present), scores[run]) @ block
        return sums


def leverages_less(whole: Leverages, part: Leverages, sample: Sample) -> Floats:
    """Give the leverages of a fit that lacks some of the directions of another."""
    return (whole(sample) - part(sample)).clip(0)


def _surplus_curvature(sample: Sample, rows: _Rows) -> Floats:
    """Give the observed Hessian less the expected one, which is zero under a canonical link."""
    design, expected = rows.likelihood.curvature(sample, rows.params, "expected")
    other, observed = rows.likelihood.curvature(sample, rows.params, "observed")
    observed = np.where(expected > 0, observed, 0.0)
    if other is not design:
        return (rows.gram(other, observed) - rows.gram(design, expected)) / rows.n_obs
    if np.all(np.abs(observed - expected) <= _NEGLIGIBLE * expected):
        return np.zeros((rows.bread.shape[1],) * 2)
    return rows.gram(design, observed - expected) / rows.n_obs


def _independent_spread(
    sample: Sample, rows: _Rows, power: int, leverages_of: Leverages
) -> tuple[Floats, Floats]:
    """Give M for independent rows, and the Gram matrix of the rows whose leverage is one."""
    leverages = leverages_of(sample) if power else None
    design, scores = rows.own_scores(sample, power, leverages)
    spread = rows.gram(design, scores**2)
    if leverages is None or len(alone := np.flatnonzero(leverages == 1)) == 0:
        return spread, 0 * spread
    return spread, rows.gram(design.take_rows(alone), rows.information(sample)[alone])


def _squares_and_information(sample: Sample, rows: _Rows) -> Floats:
    weights = rows.likelihood.curvature(sample, rows.params, "expected")[1]
    return np.array([np.sum(rows.own_scores(sample, 0, None)[1] ** 2), weights.sum()])


def _usual_spread(sample: Sample, rows: _Rows) -> float:
    """Give roughly the diagonal of M for independent rows."""
    squares, information = _squares_and_information(sample, rows)
    return float(squares * rows.n_obs / information)


def _clustered_spread(
    sample: Sample, rows: _Rows, groups: Indices, correction: Callable[[Indices], float]
) -> Floats:
    """Give M for clusters; in two ways, the sum for each less that for their intersections."""
    ways = [(1.0, codes) for codes in groups]
    for first, second in combinations(groups, 2):
        ways.append((-1.0, np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]))
    spread = np.zeros((rows.bread.shape[1],) * 2)
    for sign, codes in ways:
        # Beside absorbed factors every way is corrected by the fewest clusters, as in fixest.
        factor = max(map(correction, groups)) if sample.absorbed else correction(codes)
        sums = rows.sums(sample, codes)
        spread += sign * factor * (sums.T @ sums)
    return spread


def _serial_spread(sample: Sample, rows: _Rows, lag_weights: Floats) -> Floats:
    series = _room_for(len(sample.response), rows.bread.shape[1])
    design, scores = rows.scores(sample)
    for run, block in rows.blocks(design):
        series[run] = block * scores[run, None]
    lags, kernel = len(lag_weights) - 1, np.r_[lag_weights[:0:-1], lag_weights]
    spread = np.zeros((series.shape[1],) * 2)
    for start in range(0, len(spread), 32):
        smoothed = [np.convolve(column, kernel) for column in series[:, start : start + 32].T]
        spread[start : start + 32] = np.array(smoothed)[:, lags : lags + len(series)] @ series
    return spread


def _room_for(n_rows: int, n_columns: int) -> Floats:
    what = f"A table of {n_rows:,} x {n_columns:,} scores"
    require_memory(8 * n_rows * n_columns, what, "Use cov_type='HC1'.")
    return np.zeros((n_rows, n_columns))


def _also_unknown(
    covariance: Covariance, directions: Floats, sizes: Floats, note: Note
) -> Covariance:
    """Mark the variance as unknown along more directions, given in the face's coordinates."""
    directions = covariance.basis @ directions
    scaled = np.abs(directions) * sizes[:, None]
    directions[scaled <= 1e-8 * scaled.max(axis=0)] = 0.0
    directions /= positive(scaled.max(axis=0))
    return covariance.with_unknown(directions, note)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A robust covariance along the directions of another, as a `Sensitivity` describes them.

    Attributes
    ----------
    leverages
        Those of the fit that left the residuals, where it has other directions than these.
    n_certain
        The observations whose variance vanishes. The corrections leave them out, and `n_effective`
        lacks the parameters that fit them.
    observed
        Whether the bread is that of the observed Hessian already.
    """

    geometry: Geometry
    unit_covariance: Covariance
    bread: Floats
    n_effective: float
    kind: str
    settings: Mapping[str, Any]
    leverages: Leverages | None = None
    n_certain: float = 0.0
    observed: bool = False

    @cached_property
    def rows(self) -> _Rows:
        """The rows in the whitened coordinates."""
        loss, params = self.geometry.problem.loss, self.geometry.solution.params
        basis = self.unit_covariance.basis
        return _Rows(loss.likelihood, params, basis, self.bread, loss.totals.n_obs)

    @cached_property
    def _inverted(self) -> tuple[Floats, Floats]:
        """The `inverse`, and the moves along which the loss is straight, so that there is none."""
        if self.observed:
            return self.bread, self.bread[:, :0]
        surplus = self.geometry.problem.loss.rows.sum(_surplus_curvature, self.rows)
        if not surplus.any():
            return self.bread, self.bread[:, :0]
        values, vectors = np.linalg.eigh(np.eye(len(surplus)) + surplus)
        curved, moves = np.abs(values) > _NEGLIGIBLE, self.bread @ vectors
        return moves[:, curved] / values[curved] @ vectors[:, curved].T, moves[:, ~curved]

    @property
    def inverse(self) -> Floats:
        """The map from a whitened sum of scores to the move that it causes."""
        return self._inverted[0]

    @cached_property
    def _varying(self) -> Mask | slice:
        if not self.n_certain:
            return slice(None)
        loss = self.geometry.problem.loss
        sample = loss.rows.in_memory("Correlated errors").counted
        return ~loss.likelihood.certain(sample, self.rows.params, loss.closeness)

    def count_clusters(self, codes: Indices) -> int:
        """Count the clusters in which some row can vary."""
        return int(np.count_nonzero(np.bincount(codes[self._varying])))

    def cluster_correction(self, codes: Indices) -> float:
        """Give the factor for the number of clusters."""
        return 1 + self.corrected / max(self.count_clusters(codes) - 1, 1)

    @property
    def corrected(self) -> bool:
        """Whether the corrections for small samples apply."""
        return bool(self.settings.get("use_correction", self.kind == "HC1"))

    @property
    def correction(self) -> float:
        """The factor for the degrees of freedom."""
        n_obs, likelihood = self.rows.n_obs - self.n_certain, self.rows.likelihood
        used = self.n_effective + likelihood.n_absorbed_for_correction(
            self.settings.get("groups", ())
        )
        # That count may include redundant levels.
        used = used if used < n_obs else self.n_effective + likelihood.n_absorbed
        return (n_obs - (self.kind == "cluster")) / (n_obs - used) if self.corrected else 1.0

    @property
    def dispersion(self) -> float:
        """The rows' squared scores over their information, for the degrees of freedom left."""
        n_obs, data = self.rows.n_obs, self.geometry.problem.loss.rows
        left = max(n_obs - self.n_certain - self.n_effective - self.rows.likelihood.n_absorbed, 1.0)
        squares, information = data.sum(_squares_and_information, self.rows)
        return float(squares / information * n_obs**2 * (n_obs - self.n_certain) / left)

    @property
    def inflation(self) -> tuple[int, Leverages]:
        """The power of one less the leverage by which a squared score is divided, and those."""
        return LEVERAGE_POWERS.get(self.kind, 0), self.leverages or self.rows.leverages

    def covariance(self) -> Covariance:
        """Give the covariance."""
        data, unit = self.geometry.problem.loss.rows, self.unit_covariance
        counts = tuple(map(self.count_clusters, self.settings.get("groups", ())))
        n_lags = len(self.settings.get("lag_weights", [1])) - 1
        covariance = replace(unit, notes=(RobustErrors(self.kind, counts, n_lags),))
        unknown = self.inverse[:, :0]
        note: Note = LeverageOne(self.kind)
        if self.kind == "HAC":
            spread = data.sum(_serial_spread, self.rows, self.settings["lag_weights"])
        elif self.kind == "cluster":
            groups = self.settings["groups"]
            spread = data.sum(_clustered_spread, self.rows, groups, self.cluster_correction)
            covariance = replace(covariance, n_clusters=min(counts))
            usual = len(spread) * data.sum(_usual_spread, self.rows)
            if np.abs(spread).max(initial=0.0) <= _NEGLIGIBLE * usual:
                unknown, note = self.inverse, Remark.CLUSTERS_FITTED_EXACTLY
        else:
            spread, pinned = data.sum(_independent_spread, self.rows, *self.inflation)
            values, vectors = np.linalg.eigh(pinned)
            unknown = self.inverse @ vectors[:, values > _NEGLIGIBLE]
        for moves, cause in (unknown, note), (self._inverted[1], Remark.STRAIGHT_LOSS):
            if moves.size:
                covariance = _also_unknown(covariance, moves, self.geometry.column_sizes, cause)

        spread, notes = spread * self.correction, covariance.notes
        values, vectors = np.linalg.eigh(spread)
        root = vectors * np.sqrt(values.clip(0))
        if values.min(initial=0.0) < -_NEGLIGIBLE * values.max(initial=0.0):
            notes += (Remark.NEGATIVE_EIGENVALUES,)
            if (levels := self._levels()).any():
                # The levels cause those, and removing them must not inflate the slopes' errors.
                slopes = unit.basis[np.flatnonzero(~levels)] @ self.inverse
                root = clipped_root(spread, unit_rows(slopes))
        return replace(covariance, root=self.inverse @ root, notes=notes)

    def _levels(self) -> Mask:
        """Mark large factors, columns that lie within one cluster, and with those the intercept."""
        sample = self.geometry.problem.loss.rows.in_memory("Correlated errors").counted
        design = self.rows.scores(sample)[0]
        marks = np.zeros(design.shape[1], dtype=bool)
        for columns in self.geometry.factors:
            marks[columns] = True
        for codes in self.settings.get("groups", ()):
            marks |= in_one_cluster(design, codes)
        if marks.any() and (found := constant_column(design, ~marks)) is not None:
            marks[found[0]] = True
        return marks


def in_one_cluster(design: Design, codes: Indices) -> Mask:
    """Mark the columns that are zero outside one cluster: a random label has no variance there."""
    labels = np.random.default_rng(0).uniform(-1, 1, codes.max() + 1)[codes]
    total, first, second = (design.gram_diagonal(labels**power) for power in range(3))
    return (second - first**2 / positive(total)) <= 1e-12 * total
