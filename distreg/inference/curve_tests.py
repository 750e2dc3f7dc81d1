"""Tests of one penalised curve."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.optimize import nnls

from distreg.arrays import Floats, Matrix, to_dense
from distreg.design.layout import Curve
from distreg.fitting.geometry import place
from distreg.inference.sensitivity import Sensitivity
from distreg.inference.smooths import Smoother
from distreg.linalg.square_root import positive, triangle, unit_rows

_N_CANDIDATES, _N_DRAWS = 40, 20_000


@dataclass(frozen=True, eq=False)
class CurveTests:
    """Tests that a curve is flat, by the greatest of many contrasts (Bretz et al. 2005).

    Each contrast is the score for one candidate curve, over its standard error. The candidates are
    fixed beforehand, have the curve's shape, and are marked down for their roughness. The curve's
    own weight cancels from the scores, so that its choice does not distort the test.

    Attributes
    ----------
    response
        The sensitivity of the `smoother`'s fit.
    errors
        The dispersion, and the kind and the settings of the covariance.
    df
        The degrees of freedom of the dispersion.
    """

    smoother: Smoother
    response: Sensitivity
    errors: tuple[float, str, Mapping[str, Any]]
    df: float

    @cached_property
    def _estimate(self) -> Floats:
        """The coefficients after one Newton step that the shapes no longer stop."""
        smoother = self.smoother
        root = self.response.inverse_root
        press = self.smoother.eased.copy()
        for shape, multiplier in smoother.shapes:
            press[shape.columns] += multiplier
        return smoother.geometry.solution.params + root @ (press @ root)

    @cached_property
    def _bias_root(self) -> Matrix:
        return self.smoother.bias_root(self.response, self.errors[0])

    def pvalue(self, curve: Curve) -> float:
        """Test one curve."""
        response, columns, unit = self.response, curve.columns, self.response.unit_covariance
        assert unit is not None
        own, whitened = unit.basis[columns], to_dense(response.inverse_root[columns])
        if not whitened.any() or (unit.unknown is not None and unit.unknown[columns].any()):
            return np.nan
        sizes = positive(np.linalg.norm(whitened, axis=1))[:, None]
        spread = whitened / sizes
        precision = np.linalg.pinv(spread @ spread.T, hermitian=True) / sizes / sizes.T
        scores, model_based = precision @ self._estimate[columns], to_dense(own @ unit.root)
        if self.errors[1] == "nonrobust":
            sampling = model_based * np.sqrt(self.errors[0])
        else:
            # A curve's residuals hide the noise that it has fitted, so a sandwich takes the null's.
            null = self._estimate - response.inverse_root @ (scores @ whitened)
            there = replace(
                response.geometry, solution=replace(response.geometry.solution, params=null)
            )
            if (covariance := replace(response, geometry=there).covariance(*self.errors)) is None:
                return np.nan
            sampling = to_dense(covariance.basis[columns] @ covariance.root)
        others = ~np.isin(np.flatnonzero(self.smoother.penalty), columns)
        noise = precision @ np.hstack([sampling, to_dense(own @ self._bias_root)[:, others]])
        if not (np.isfinite(noise).all() and sampling.any()):
            return np.nan
        root = triangle(noise.T)
        candidates, costs = self._candidates(curve, precision @ model_based)
        loadings = candidates @ root.T * np.copysign(1, root.diagonal())
        errors = np.linalg.norm(loadings, axis=1)
        if not (seen := errors > 1e-6 * errors.max(initial=0.0)).any():
            return np.nan
        ratios = (candidates @ scores)[seen] / errors[seen]
        observed = float(np.max(ratios * np.abs(ratios) - costs[seen]))
        return self._tail(observed, unit_rows(loadings[seen]), costs[seen])

    def _candidates(self, curve: Curve, information: Floats) -> tuple[Floats, Floats]:
        """Give rows of coefficients that have the curve's shape, and the cost of each.

        They are some smooth curves at random, and those that are uncorrelated at the data, from the
        smoothest on (Demmler and Reinsch 1975). `information` is a root of that of the scores.
        """
        roughness = curve.roughness.sum(axis=0)
        least = roughness[roughness > 0].min(initial=1.0)
        spread = 1 / np.sqrt(roughness + least)
        natural = np.linalg.svd(information * spread[:, None], full_matrices=False)[0].T
        draws = np.random.default_rng(0).normal(size=(_N_CANDIDATES, len(roughness)))
        rows = unit_rows(np.vstack([natural, draws]) * spread)
        ranks = np.r_[1 + np.arange(len(natural)), np.full(len(draws), np.inf)]
        rows, ranks = np.vstack([rows, -rows]), np.tile(ranks, 2)
        if len(normals := self._normals(curve)):
            # The projection onto a cone is what is left of that onto its polar cone.
            rows = np.array(
                [row - nnls(normals.T, row, maxiter=10_000)[0] @ normals for row in rows]
            )
            left = np.linalg.norm(rows, axis=1) > 1e-6
            rows, ranks = unit_rows(rows[left]), ranks[left]
        return rows, np.minimum(np.log1p(rows**2 @ roughness / least), 3 * np.log(ranks))

    @cached_property
    def _conditions(self) -> sparse.csr_array:
        """The rows with ``rows @ params <= 0`` that the hard shapes impose."""
        size = len(self.smoother.penalty)
        found = [sparse.csr_array((0, size))]
        for shape, _ in self.smoother.shapes:
            if shape.hard and (polyhedron := shape.region.plain.polyhedron) is not None:
                rows = place(polyhedron.rows, shape.columns, size)
                found += [rows[polyhedron.upper < np.inf], -rows[polyhedron.lower > -np.inf]]
        return sparse.vstack(found, format="csr")

    def _normals(self, curve: Curve) -> Floats:
        """Give those of the conditions that bind one curve alone, in its own coefficients."""
        own = self._conditions[:, curve.columns]
        alone = np.diff(own.indptr) == np.diff(self._conditions.indptr)
        return unit_rows(own[alone].toarray())

    def _tail(self, observed: float, loadings: Floats, costs: Floats) -> float:
        """Give the chance of a greater statistic: simulated, or Bonferroni's bound if less."""
        needed = np.sign(observed + costs) * np.sqrt(np.abs(observed + costs))
        tails = special.ndtr(-needed) if np.isinf(self.df) else special.stdtr(self.df, -needed)
        count = 0
        if tails.sum() > 1 / (_N_DRAWS + 1):
            count = int(
                np.any(
                    loadings @ _draws(loadings.shape[1], self.df) >= needed[:, None], axis=0
                ).sum()
            )
        return float(min((count + 1) / (_N_DRAWS + 1), tails.sum()))


@lru_cache(maxsize=1)
def _draws(size: int, df: float) -> Floats:
    """Give seeded columns from the multivariate t distribution, which curves of one size share."""
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(_N_DRAWS, size))
    if np.isfinite(df):
        draws /= np.sqrt(rng.chisquare(df, (_N_DRAWS, 1)) / df)
    return draws.T
