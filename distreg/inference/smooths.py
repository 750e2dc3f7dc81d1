"""The uncertainty of penalised curves: their covariance and degrees of freedom.

Smoothing biases a curve. Taking the penalty S as a prior on the true curve adds the variance of
that bias, ``inv(H + S) S inv(H + S)``, to the covariance (Nychka 1988; Marra and Wood 2012). That
trusts the weights, and covers too seldom where REML has straightened a curve that bends. So the
covariance averages over their posterior: S is taken at typical weights (`fitting.reml_posterior`),
and the spread of the fits about the chosen one is added.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distreg.arrays import Floats, Matrix, with_more_columns
from distreg.design.layout import Curve
from distreg.design.sample import Sample
from distreg.fitting.geometry import Geometry
from distreg.fitting.reml import Smoothing
from distreg.inference.covariance import Covariance
from distreg.inference.sandwich import Leverages
from distreg.inference.sensitivity import Sensitivity
from distreg.likelihood.loss import Loss
from distreg.linalg.factorisation import diagonal_matrix
from distreg.penalties.base import Penalty
from distreg.solvers.problem import Solution


@dataclass(frozen=True, eq=False)
class Smoother:
    """A fit with its curves' shapes let go, and with the typical penalty of its posterior.

    Attributes
    ----------
    geometry
        That problem, at the coefficients of the fit.
    penalty
        The diagonal of its S.
    eased
        By how much the gradient is lower under that penalty than under the chosen one.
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
        typical = smoothing.averaged.typical
        loose = typical.added_to(replace(problem.only(kept), loss=plain))
        multipliers = [solution.multipliers[at] for at in kept]
        there = Solution(solution.params, multipliers, solution.history, solution.n_iter)
        eased = 2 * (problem.loss.ridge - loose.loss.ridge) * solution.params
        let_go = [(problem.penalties[at], solution.multipliers[at]) for at in shapes]
        return cls(Geometry(loose, there, True), typical.penalty, eased, let_go, smoothing)

    def bias_root(self, response: Sensitivity, scale: float) -> Matrix:
        """Give a root of the bias's covariance, with a column for each penalised coefficient."""
        rough, n_obs = np.flatnonzero(self.penalty), self.geometry.problem.loss.totals.n_obs
        prior = np.sqrt(scale * self.smoothing.inflation * self.penalty[rough]) / n_obs
        return response.bread @ (response.inverse_root[rough].T @ diagonal_matrix(prior))

    def with_bias(
        self, covariance: Covariance | None, response: Sensitivity, scale: float, *, shift: bool
    ) -> Covariance | None:
        """Allow for the bias of smoothing, and for doubt about the weights.

        With `shift`, the errors are those of the chosen fit, and else of that in the `geometry`.
        """
        if covariance is None or response.unit_covariance is None or response.bread is None:
            return None
        (_, mean, spread), n_obs = self.smoothing.averaged, self.geometry.problem.loss.totals.n_obs
        root, force = self.bias_root(response, scale), mean / n_obs
        if spread is not None:
            moves = response.bread @ (response.inverse_root.T @ spread) / n_obs
            root = with_more_columns(root, moves)
        if shift:
            force = force + self.eased
        root = with_more_columns(root, response.bread @ (force @ response.inverse_root)[:, None])
        sampling = replace(covariance, root=covariance.root * np.sqrt(self.smoothing.shortfall))
        return sampling.plus(replace(response.unit_covariance, root=root))


def tempered(leverages: Leverages, sample: Sample) -> Floats:
    """Lower the greatest leverages, so that HC3 weighs no row more than four times as HC2 does.

    The curve runs through an isolated row. Without that row it would be extrapolated, and the error
    of that, which HC3 takes for the row's noise, is counted already as the bias of smoothing.
    """
    rest = 1 - leverages(sample)
    return 1 - np.sqrt(rest * np.maximum(rest, 0.25))


def dependence(
    robust: Covariance, plain: Covariance, sizes: Floats, spent: float
) -> tuple[float, float]:
    """Give the `inflation` and the `shortfall` of a `Smoothing`, from two covariances of its fit.

    `sizes` weigh the coefficients of the curves, which with their level take `spent` degrees of
    freedom. Fitting those uses up as much of the variation between clusters.
    """
    raised, usual = (np.nansum(each.variances() * sizes**2) for each in (robust, plain))
    if not raised > usual > 0:
        return 1.0, 1.0
    ratio = raised / usual
    inflation = 1 + (ratio - 1) / max(1 - spent / (robust.n_clusters or np.inf), 0.25)
    # Once undoes the bias. Twice, as in the jackknife, also allows for the sandwich's own noise.
    return float(inflation), float(inflation / ratio) ** 2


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
