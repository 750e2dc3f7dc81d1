"""The uncertainty of penalised curves: their covariance, degrees of freedom and tests.

Smoothing biases a curve. Taking the penalty S as a prior on the true curve adds the variance of
that bias, ``inv(H + S) S inv(H + S)``, to the covariance (Nychka 1988; Marra and Wood 2012). That
trusts the weights, and covers too seldom where REML has straightened a curve that bends. So S is
taken at the least weights that the data allow, and the distance to the fit at those counts too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.optimize import nnls

from distreg.arrays import Floats, Matrix, to_dense, with_more_columns
from distreg.design.layout import Curve
from distreg.fitting.geometry import Geometry, place
from distreg.fitting.reml import Smoothing
from distreg.inference.covariance import Covariance
from distreg.inference.sensitivity import Sensitivity
from distreg.likelihood.loss import Loss
from distreg.linalg.factorisation import diagonal_matrix
from distreg.linalg.square_root import positive, triangle, unit_rows
from distreg.penalties.base import Penalty
from distreg.solvers.problem import Solution

_N_CANDIDATES, _N_DRAWS = 40, 20_000


@dataclass(frozen=True, eq=False)
class Smoother:
    """A fit with its curves' shapes let go, and with the least penalty that the data allow.

    Attributes
    ----------
    geometry
        That problem, at the coefficients of the fit.
    penalty
        The diagonal of its S.
    eased
        By how much the gradient is lower for the lesser penalty.
    shapes
        The penalties that were let go, each with its multiplier.
    """

    geometry: Geometry
    penalty: Floats
    eased: Floats
    shapes: Sequence[tuple[Penalty, Floats]]
    smoothing: Smoothing

    @classmethod
    def of(
        cls, fitted: Geometry, smoothing: Smoothing, plain: Loss, shapes: list[int]
    ) -> "Smoother":
        """Loosen a fit. `plain` is its loss without smoothing, and `shapes` are positions."""
        problem, solution = fitted.problem, fitted.solution
        kept = [at for at in range(len(problem.penalties)) if at not in shapes]
        loose = smoothing.least.added_to(replace(problem.only(kept), loss=plain))
        multipliers = [solution.multipliers[at] for at in kept]
        there = Solution(solution.params, multipliers, solution.history, solution.n_iter)
        eased = 2 * (problem.loss.ridge - loose.loss.ridge) * solution.params
        let_go = [(problem.penalties[at], solution.multipliers[at]) for at in shapes]
        return cls(Geometry(loose, there, True), smoothing.least.penalty, eased, let_go, smoothing)

    def bias_root(self, response: Sensitivity, scale: float) -> Matrix:
        """Give a root of the bias's covariance, with a column for each penalised coefficient."""
        rough, n_obs = np.flatnonzero(self.penalty), self.geometry.problem.loss.totals.n_obs
        prior = np.sqrt(scale * self.smoothing.inflation * self.penalty[rough]) / n_obs
        return response.bread @ (response.inverse_root[rough].T @ diagonal_matrix(prior))

    def with_bias(
        self, covariance: Covariance | None, response: Sensitivity, scale: float, *, shift: bool
    ) -> Covariance | None:
        """Allow for the bias of smoothing; with `shift`, for that of the greater weights too."""
        if covariance is None or response.unit_covariance is None or response.bread is None:
            return None
        root = self.bias_root(response, scale)
        if shift:
            root = with_more_columns(
                root, response.bread @ (self.eased @ response.inverse_root)[:, None]
            )
        sampling = replace(covariance, root=covariance.root * np.sqrt(self.smoothing.shortfall))
        return sampling.plus(replace(response.unit_covariance, root=root))


def dependence(
    robust: Covariance, plain: Covariance, sizes: Floats, spent: float
) -> tuple[float, float]:
    """Give the `inflation` and the `shortfall` of a `Smoothing`, from two covariances of its fit.

    `sizes` weigh the coefficients of the curves, which take `spent` degrees of freedom. Fitting
    those uses up as much of the variation between clusters.
    """
    raised, usual = (np.nansum(each.variances() * sizes**2) for each in (robust, plain))
    if not raised > usual > 0:
        return 1.0, 1.0
    ratio = raised / usual
    inflation = 1 + (ratio - 1) / max(1 - spent / (robust.n_clusters or np.inf), 0.25)
    return float(inflation), float(inflation / ratio)


def effective_df(response: Sensitivity, curves: Sequence[Curve]) -> Floats:
    """Give each curve's share of ``trace(inv(H + K) H)``: its free directions, less K's part."""
    if response.bread is None:
        return np.full(len(curves), np.nan)
    root, shares = response.inverse_root, response.free_shares()
    for columns, part in response.geometry.penalty_hessians:
        own = root[columns]
        shares[columns] -= part.diagonal * (own * own).sum(axis=1)
        shares[columns] -= ((part.vectors * part.weights) * (own @ (own.T @ part.vectors))).sum(
            axis=1
        )
    found = np.array([shares[curve.columns].sum() for curve in curves])
    return np.where(found > 1e-9, found, 0.0)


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
