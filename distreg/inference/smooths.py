"""The uncertainty of penalised curves: their covariance, degrees of freedom and tests.

Smoothing biases a curve. Taking the penalty S as a prior on the true curve adds the variance of
that bias, ``inv(H + S) S inv(H + S)``, to the covariance (Nychka 1988; Marra and Wood 2012). That
trusts the weights, and covers too seldom where REML has straightened a curve that bends. So S is
taken at the least weights that the data allow, and the distance to the fit at those counts too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import nnls

from distreg.arrays import Floats, Matrix, to_dense
from distreg.design.layout import Curve
from distreg.fitting.geometry import Geometry
from distreg.fitting.reml import Smoothing
from distreg.inference.covariance import Covariance, Sensitivity
from distreg.inference.sandwich import covariance_of
from distreg.likelihood.loss import Loss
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

    def bias_root(self, basis: Matrix, bread: Floats, scale: float) -> Floats:
        """Give a root of the bias's covariance, with a column for each penalised coefficient."""
        rough, n_obs = np.flatnonzero(self.penalty), self.geometry.problem.loss.totals.n_obs
        prior = scale * self.smoothing.inflation * self.penalty[rough]
        return bread @ (basis[rough] @ bread).T * np.sqrt(prior) / n_obs

    def with_bias(
        self, covariance: Covariance | None, bread: Floats | None, scale: float, *, shift: bool
    ) -> Covariance | None:
        """Allow for the bias of smoothing; with `shift`, for that of the greater weights too."""
        if covariance is None or bread is None:
            return None
        sampling = covariance.root * np.sqrt(self.smoothing.shortfall)
        parts = [sampling, self.bias_root(covariance.basis, bread, scale)]
        parts += [bread @ (self.eased @ covariance.basis @ bread)] * shift
        return replace(covariance, root=triangle(np.column_stack(parts).T).T)


def dependence(
    robust: Covariance, plain: Covariance, sizes: Floats, spent: float
) -> tuple[float, float]:
    """Give the `inflation` and the `shortfall` of a `Smoothing`, from two covariances of its fit.

    `sizes` weigh the coefficients of the curves, which take `spent` degrees of freedom. Fitting
    those uses up as much of the variation between clusters.
    """
    ratio = np.nansum(robust.variances() * sizes**2) / np.nansum(plain.variances() * sizes**2)
    if not ratio > 1:
        return 1.0, 1.0
    inflation = 1 + (ratio - 1) / max(1 - spent / (robust.n_clusters or np.inf), 0.25)
    return float(inflation), float(inflation / ratio)


def effective_df(geometry: Geometry, response: Sensitivity, curves: Sequence[Curve]) -> Floats:
    """Give each curve's share of ``trace(inv(H + K) H)``: its free directions, less K's part."""
    if response.bread is None:
        return np.full(len(curves), np.nan)
    root = to_dense(geometry.basis @ response.bread)
    lengths = positive(np.linalg.norm(root, axis=0))
    shares = np.sum(np.linalg.qr(root / lengths)[0] ** 2, axis=1)
    for columns, part in geometry.stiffness:
        shares[columns] -= np.sum((part @ root[columns]) * root[columns], axis=1)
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
        That of the `smoother`.
    errors
        The dispersion, and the kind and settings of the covariance, as for `covariance_of`.
    df
        The degrees of freedom of the dispersion.
    """

    smoother: Smoother
    response: Sensitivity
    errors: tuple[float, str, Mapping[str, Any]]
    df: float

    def pvalue(self, curve: Curve) -> float:
        """Test one curve."""
        smoother, geometry, columns = self.smoother, self.smoother.geometry, curve.columns
        bread, unit, params = (
            self.response.bread,
            self.response.unit_covariance,
            geometry.solution.params,
        )
        assert bread is not None and unit is not None
        own, press = to_dense(unit.basis[columns]), smoother.eased.copy()
        if not own.any() or (unit.unknown is not None and unit.unknown[columns].any()):
            return np.nan
        for shape, multiplier in smoother.shapes:
            press[shape.columns] += multiplier
        # One Newton step, which the shapes no longer stop.
        estimate = params + unit.basis @ (bread @ (press @ unit.basis @ bread))
        sizes = positive(np.linalg.norm(own @ bread, axis=1))[:, None]
        spread = own @ bread / sizes
        precision = np.linalg.pinv(spread @ spread.T, hermitian=True) / sizes / sizes.T
        scores = precision @ estimate[columns]
        # A curve's residuals hide the noise that it has fitted, so a sandwich takes the null's.
        null = estimate - unit.basis @ (bread @ (scores @ own @ bread))
        there = replace(geometry, solution=replace(geometry.solution, params=null))
        covariance = covariance_of(there, self.response, *self.errors)
        assert covariance is not None
        others = ~np.isin(np.flatnonzero(smoother.penalty), columns)
        bias = smoother.bias_root(unit.basis, bread, self.errors[0])[:, others]
        noise = precision @ own @ np.hstack([covariance.root, bias])
        if not (np.isfinite(noise).all() and noise.any()):
            return np.nan
        root = triangle(noise.T)
        candidates, costs = self._candidates(curve, precision @ own @ unit.root)
        loadings = candidates @ root.T * np.copysign(1, root.diagonal())
        errors = np.linalg.norm(loadings, axis=1)
        if not (seen := errors > 1e-6 * errors.max(initial=0.0)).any():
            return np.nan
        observed = float(_greatest((candidates @ scores)[seen] / errors[seen], costs[seen]))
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

    def _normals(self, curve: Curve) -> Floats:
        """Give the conditions ``rows @ coefficients <= 0`` that bind this curve alone."""
        found = [np.empty((0, len(curve.columns)))]
        for shape, _ in self.smoother.shapes:
            if shape.hard and (polyhedron := shape.region.plain.polyhedron) is not None:
                conditions = polyhedron.one_sided()[0]
                rows = np.zeros((len(conditions), len(self.smoother.penalty)))
                rows[:, shape.columns] = conditions
                found.append(rows[~np.delete(rows, curve.columns, 1).any(axis=1)][:, curve.columns])
        return unit_rows(np.vstack(found))

    def _tail(self, observed: float, loadings: Floats, costs: Floats) -> float:
        """Give the chance of a greater statistic: simulated, or Bonferroni's bound if less."""
        rng = np.random.default_rng(0)
        draws = rng.normal(size=(_N_DRAWS, loadings.shape[1]))
        if np.isfinite(self.df):
            draws /= np.sqrt(rng.chisquare(self.df, (_N_DRAWS, 1)) / self.df)
        count = np.sum(_greatest(draws @ loadings.T, costs) >= observed)
        needed = np.sign(observed + costs) * np.sqrt(np.abs(observed + costs))
        tails = special.ndtr(-needed) if np.isinf(self.df) else special.stdtr(self.df, -needed)
        return float(min((count + 1) / (_N_DRAWS + 1), tails.sum()))


def _greatest(ratios: Floats, costs: Floats) -> Floats:
    return np.max(ratios * np.abs(ratios) - costs, axis=-1)
