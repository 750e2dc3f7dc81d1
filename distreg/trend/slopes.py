"""Bounds on the slope of a covariate that drifts with time, valid whatever the monotone trend.

Let e be the covariate less a spline in time and the other covariates. Let r be the residual of e on
those covariates and a rising curve. Then ``r'f <= 0`` for every rising f, so ``r'y / r'x`` errs
only downwards, and is a lower bound up to its noise. A falling curve gives an upper bound. All
products are weighted, and y is the working response.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from distreg.arrays import Floats, Mask, Matrix, to_dense
from distreg.constraints.chain import ChainSet
from distreg.design.formulas.knots import Margin
from distreg.design.matrices.base import DenseDesign
from distreg.design.matrices.blocks import Block, BlockDesign, Indicators
from distreg.design.sample import Sample
from distreg.inference.intervals import Contrasts, critical_value
from distreg.likelihood.choice import likelihood_for
from distreg.likelihood.loss import Loss, Totals
from distreg.penalties.base import Penalty
from distreg.penalties.distance import Distance
from distreg.solvers.dispatch import solve
from distreg.solvers.problem import Problem, Settings
from distreg.trend.noise import Noise
from distreg.trend.plateaus import Plateaus

_SPLINE_SIZES = 4, 10


def _residual(sample: Sample, penalties: tuple[Penalty, ...] = ()) -> Floats:
    """Give the residuals of a weighted least-squares fit."""
    size = sample.n_columns
    loss = Loss(sample, likelihood_for(None), np.zeros(size), Totals.of(sample))
    params = solve(Problem(loss, penalties, np.zeros(size)), Settings()).params
    return sample.response - sample.design.matvec(params)


def slope_bounds(plateaus: Plateaus, noise: Noise, move: Floats, reading: Floats) -> Floats:
    """Give the lower bound of a slope and its standard error, and then those of the upper one.

    It is ``reading @ slopes``, which `move` raises by one. A bound is infinite where a trend could
    imitate the covariate.
    """
    factor, weights = plateaus.factor, plateaus.row_information
    covariates, n_times = to_dense(factor.covariates), factor.n_levels
    x, spare = covariates @ move, int(np.argmax(move * reading))
    others = DenseDesign(np.delete(covariates - np.outer(x, reading), spare, axis=1))
    blocks: list[Block] = [Indicators(factor.codes, n_times), others]

    def beside(times: Matrix, response: Floats) -> Sample:
        coding = sparse.block_diag([times, sparse.eye_array(others.shape[1])], format="csr")
        design = BlockDesign(blocks, coding)
        return Sample(design, response, factor.sample.index, var_weights=weights)

    size = min(int(np.clip(n_times // 10, *_SPLINE_SIZES)), n_times)
    spline = Margin(0, n_times - 1, size).basis(np.arange(n_times), extend=False)
    levels = sparse.eye_array(n_times, format="csr")
    scatter = beside(levels, _residual(beside(spline, x)))
    (fitted, slopes), found = factor.split(plateaus.params), []
    # The working response less the fit's own part in the other covariates, which r does not see.
    working = factor.by_row(fitted - fitted.mean()) + plateaus.working_residuals
    working += x * (reading @ slopes)
    spread = weights @ (x - np.average(x, weights=weights)) ** 2
    for side in (-1, 1):
        order = Distance(np.arange(n_times), ChainSet(levels, -side * plateaus.sign), np.inf)
        contrast = weights * _residual(scatter, (order,))
        if not (along := contrast @ x) > 1e-8 * spread:
            found += [side * np.inf, 0.0]
            continue
        found += [
            contrast @ working / along,
            np.sqrt(plateaus.variance_of(contrast, noise)) / along,
        ]
    return np.array(found)


def limits_of(bounds: Floats, estimates: Floats, alpha: float, df: float) -> Floats:
    """Give a row of limits for each row of `bounds`. They take in the fit's own estimate."""
    quantile = critical_value(alpha, max(df, 1.0))
    lower, upper = bounds[:, 0] - quantile * bounds[:, 1], bounds[:, 2] + quantile * bounds[:, 3]
    return np.column_stack([np.minimum(lower, estimates), np.maximum(upper, estimates)])


@dataclass(frozen=True, eq=False)
class Bounded(Contrasts):
    """Coefficients, of which those marked by `drifts` have `bounds` in place of Wald's interval."""

    drifts: Mask
    bounds: Floats
    bounds_df: float

    def limits(self, alpha: float) -> Floats:
        limits, own = super().limits(alpha), self.estimates[self.drifts]
        limits[self.drifts] = limits_of(self.bounds, own, alpha, self.bounds_df)
        return limits

    @np.errstate(divide="ignore", invalid="ignore")
    def pvalues(self, values: Floats | float = 0.0) -> Floats:
        pvalues, own = super().pvalues(values), self.estimates[self.drifts]
        null = np.broadcast_to(values, len(pvalues))[self.drifts]
        lower, lower_error, upper, upper_error = self.bounds.T
        beyond = np.where(null < own, (lower - null) / lower_error, (null - upper) / upper_error)
        tails = special.stdtr(np.clip(self.bounds_df, 1.0, 1e9), -beyond)
        pvalues[self.drifts] = np.minimum(2 * tails, 1.0)
        return pvalues
