"""Covariances that do not trust the family's variance: HC0 to HC3, cluster and HAC.

Each is ``inv(A) M inv(A)`` along the active face, with A the observed Hessian of the objective and
M the spread of the rows' scores. The sums are taken in coordinates that make the expected Hessian
the identity, so that a badly conditioned design loses no more digits than in the fit.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Matrix
from distreg.design.memory import require_memory
from distreg.design.sample import Sample
from distreg.inference.covariance import Covariance, Sensitivity, products
from distreg.inference.geometry import Geometry
from distreg.likelihood.family import Likelihood

# The power of one less the leverage by which a squared score is divided.
_LEVERAGE_POWERS = {"HC2": 1, "HC3": 2}
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class _Rows:
    """What a part of the data needs to give its rows in the whitened coordinates."""

    likelihood: Likelihood
    params: Floats
    basis: Matrix
    bread: Floats
    n_obs: float

    def blocks(self, sample: Sample) -> Iterator[tuple[slice, Floats, Floats]]:
        """Give runs of design rows, each with the factors that turn them into scores."""
        design, scores = self.likelihood.scores(sample, self.params)
        for run, block in products(design, self.basis, self.bread):
            yield run, block, scores[run] / self.n_obs


def _surplus_curvature(sample: Sample, rows: _Rows) -> Floats:
    """Give the observed Hessian less the expected one, which is zero under a canonical link."""
    design, expected = rows.likelihood.curvature(sample, rows.params, "expected")
    observed = rows.likelihood.curvature(sample, rows.params, "observed")[1]
    surplus = np.where(expected > 0, observed - expected, 0.0)
    total = np.zeros((rows.bread.shape[1],) * 2)
    if np.any(np.abs(surplus) > _NEGLIGIBLE * expected):
        for run, block in products(design, rows.basis, rows.bread):
            total += block.T @ (block * surplus[run, None])
    return total / rows.n_obs


def _independent_spread(sample: Sample, rows: _Rows, power: int) -> tuple[Floats, Floats]:
    """Give M for independent rows, and the Gram matrix of the rows whose leverage is one."""
    repeats = sample.repeats
    spread, pinned = np.zeros((2, rows.bread.shape[1], rows.bread.shape[1]))
    if power:
        information = rows.likelihood.curvature(sample, rows.params, "expected")[1]
        information = information / (rows.n_obs * repeats)
    for run, block, scores in rows.blocks(sample):
        scores = scores / np.sqrt(repeats[run])
        if power:
            left = 1 - information[run] * np.einsum("ij,ij->i", block, block)
            alone = left < _NEGLIGIBLE
            pinned += block[alone].T @ (block[alone] * information[run][alone, None])
            scores = scores / np.where(alone, np.inf, left) ** (power / 2)
        block = block * scores[:, None]
        spread += block.T @ block
    return spread, pinned


def _clustered_spread(sample: Sample, rows: _Rows, groups: Indices, corrected: bool) -> Floats:
    """Give M for clusters; in two ways, the sum for each less that for their intersections."""
    ways = [(1.0, codes) for codes in groups]
    for first, second in combinations(groups, 2):
        ways.append((-1.0, np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]))
    spread = np.zeros((rows.bread.shape[1],) * 2)
    for sign, codes in ways:
        n_clusters = codes.max() + 1
        sums = _room_for(n_clusters, len(spread))
        for run, block, scores in rows.blocks(sample):
            present, position = np.unique(codes[run], return_inverse=True)
            sums[present] += sparse.csr_array((scores, (position, np.arange(len(scores))))) @ block
        spread += sign * (n_clusters / (n_clusters - 1) if corrected else 1.0) * (sums.T @ sums)
    return spread


def _serial_spread(sample: Sample, rows: _Rows, lag_weights: Floats) -> Floats:
    series = _room_for(len(sample.response), rows.bread.shape[1])
    for run, block, scores in rows.blocks(sample):
        series[run] = block * scores[:, None]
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
    covariance: Covariance, directions: Floats, sizes: Floats, note: str
) -> Covariance:
    """Mark the variance as unknown along more directions, given in the face's coordinates."""
    directions = covariance.basis @ directions
    felt = np.abs(directions) * sizes[:, None]
    directions[felt <= 1e-8 * felt.max(axis=0)] = 0.0
    directions /= felt.max(axis=0)
    if covariance.unknown is not None:
        directions = np.hstack([covariance.unknown, directions])
    return replace(covariance, unknown=directions, notes=(*covariance.notes, note))


def _description(kind: str, settings: Mapping[str, Any]) -> str:
    if kind == "cluster":
        counts = " and ".join(f"{codes.max() + 1:,}" for codes in settings["groups"])
        return f"Standard errors allow for correlation within {counts} clusters."
    if kind == "HAC":
        return (
            "Standard errors allow for unequal variances, and for correlation between rows up to "
            f"{len(settings['lag_weights']) - 1:,} apart."
        )
    if kind == "HC0":
        return "Standard errors allow for unequal variances."
    return (
        f"Standard errors allow for unequal variances, with the {kind} correction for small "
        "samples. statsmodels' GLM omits that correction; cov_type='HC0' gives its numbers."
    )


def covariance_of(
    geometry: Geometry,
    sensitivity: Sensitivity,
    scale: float,
    kind: str,
    settings: Mapping[str, Any],
) -> Covariance | None:
    """Give the covariance that `read_covariance` describes; None if it is too large."""
    unit, bread, loss = sensitivity.unit_covariance, sensitivity.bread, geometry.problem.loss
    if kind == "nonrobust" or unit is None or unit.root.size == 0:
        return unit and replace(unit, root=unit.root * np.sqrt(scale))
    if bread is None:
        return None
    n_obs = loss.totals.n_obs
    df_resid = n_obs - sensitivity.n_effective
    if df_resid <= 1e-8:
        return replace(unit, root=unit.root * np.nan)

    covariance = replace(unit, notes=(_description(kind, settings),))
    rows = _Rows(loss.likelihood, geometry.solution.params, unit.basis, bread, n_obs)
    inverse = bread @ np.linalg.inv(
        np.eye(bread.shape[1]) + loss.rows.sum(_surplus_curvature, rows)
    )
    corrected = settings.get("use_correction", kind == "HC1")
    correction = (n_obs - (kind == "cluster")) / df_resid if corrected else 1.0
    if kind == "HAC":
        spread = loss.rows.sum(_serial_spread, rows, settings["lag_weights"])
    else:
        spread, pinned = loss.rows.sum(_independent_spread, rows, _LEVERAGE_POWERS.get(kind, 0))
        if pinned.any():
            values, vectors = np.linalg.eigh(pinned)
            note = f"{kind} is not defined for what a row of leverage one determines."
            covariance = _also_unknown(
                covariance, inverse @ vectors[:, values > 0.5], geometry.column_sizes, note
            )
    if kind == "cluster":
        groups, independent = settings["groups"], np.trace(spread)
        spread = loss.rows.sum(_clustered_spread, rows, groups, corrected)
        covariance = replace(covariance, n_clusters=int(groups.max(axis=1).min()) + 1)
        if np.abs(spread).max() <= _NEGLIGIBLE * independent:
            note = "The model fits each cluster's total exactly, so the clusters show no error."
            covariance = _also_unknown(covariance, inverse, geometry.column_sizes, note)

    values, vectors = np.linalg.eigh(spread * correction)
    notes = covariance.notes
    if values[0] < -_NEGLIGIBLE * values[-1]:
        notes += ("That estimate had negative eigenvalues, which were set to zero.",)
    return replace(covariance, root=inverse @ vectors * np.sqrt(values.clip(0)), notes=notes)
