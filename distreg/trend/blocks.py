"""Means of the adjusted data over runs of times, which unlike the fit's levels are unbiased."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distreg.arrays import Floats, Indices, to_dense
from distreg.likelihood.links import TINY
from distreg.linalg.square_root import positive
from distreg.trend.growth import rate_ratios
from distreg.trend.noise import Noise
from distreg.trend.plateaus import Plateaus


def _sums(values: Floats, starts: Indices, sizes: Indices | int) -> Floats:
    """Add up so many rows from each start, without the cancellation of a running sum."""
    edges = np.column_stack([starts, starts + sizes]).ravel()
    return np.add.reduceat(np.concatenate([values, values[:1]]), edges)[::2]


class Runs(NamedTuple):
    """The `means` of some runs, with their `variances` as multiples of the variance function.

    Of those, `rate_shares` go with the square of the mean, and `shared` is a root of the slopes'
    part.
    """

    means: Floats
    variances: Floats
    rate_shares: Floats
    shared: Floats


@dataclass(frozen=True, eq=False)
class BlockMeans:
    """A fit with the noise of its series, and a square root of its slopes' covariance."""

    plateaus: Plateaus
    noise: Noise
    slope_root: Floats

    @property
    def n_times(self) -> int:
        """The number of times."""
        return self.plateaus.factor.n_levels

    @cached_property
    def _loadings(self) -> Floats:
        """For each time, how its weighted mean moves with the errors of the slopes."""
        factor, plateaus = self.plateaus.factor, self.plateaus
        if len(factor.others) == 0:
            return np.empty((self.n_times, 0))
        means = to_dense(factor.sums(factor.sample.weights)) / positive(factor.weights)[:, None]
        return (means - plateaus.shown_at) @ self.slope_root * plateaus.adjusted[1][:, None]

    def of(self, starts: Indices, size: Indices | int) -> Runs:
        """Average the runs of some `size` from each start."""
        mean_model, (values, weights) = self.plateaus.factor.mean_model, self.plateaus.adjusted
        totals = np.maximum(_sums(weights, starts, size), TINY)
        means = np.clip(_sums(values * weights, starts, size) / totals, *mean_model.means)
        shared = _sums(self._loadings, starts, size) / totals[:, None]
        if shared.size:
            with np.errstate(all="ignore"):
                information = np.nan_to_num(
                    mean_model.information(mean_model.link.predictor(means)), posinf=0
                )
            shared = shared * np.sqrt(information)[:, None]
        noise = self.noise
        ratios = rate_ratios(mean_model, means, _sums(weights**2, starts, size) / totals)
        inflation = noise.inflation(np.broadcast_to(size, len(starts)))
        variances = noise.dispersion * inflation * noise.factors(ratios) / totals
        variances += np.nan if self.plateaus.confounded.any() else np.sum(shared**2, axis=1)
        return Runs(means, variances, noise.rate_shares(ratios), shared)
