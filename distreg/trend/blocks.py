"""Means of the adjusted data over runs of times, which unlike the fit's levels are unbiased."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distreg.arrays import Floats, Indices, to_dense
from distreg.likelihood.links import TINY
from distreg.trend.noise import FEWEST_FOR_AUTOCORRELATION, Noise
from distreg.trend.plateaus import Plateaus

_FEW_DF = 3


def _sums(values: Floats, starts: Indices, size: int) -> Floats:
    """Add up `size` rows from each start, without the cancellation of a running sum."""
    edges = np.column_stack([starts, starts + size]).ravel()
    return np.add.reduceat(np.concatenate([values, values[:1]]), edges)[::2]


@dataclass(frozen=True, eq=False)
class BlockMeans:
    """A fit with its noise, and a square root of its slopes' covariance."""

    plateaus: Plateaus
    noise: Noise
    slope_root: Floats

    @classmethod
    def about(cls, plateaus: Plateaus, noise: Noise, slope_root: Floats) -> "BlockMeans":
        """Take a fit. One so steep that it leaves hardly a residual gets its noise from the data.

        That is the estimate by second differences of Gasser, Sroka and Jennen-Steinmetz (1986).
        """
        (values, weights), mean_model = plateaus.adjusted, plateaus.factor.mean_model
        if noise.df < _FEW_DF and len(values) >= FEWEST_FOR_AUTOCORRELATION:
            variances = np.convolve(mean_model.variance(values) / weights, [1, 4, 1], "valid")
            dispersion = float(np.mean(np.diff(values, 2) ** 2 / np.maximum(variances, TINY)))
            noise = Noise(dispersion, dispersion, len(values) / 2 - 1, np.ones(1))
        return cls(plateaus, noise, slope_root)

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
        means = to_dense(factor.sums(factor.sample.weights)) / factor.weights[:, None]
        return (means - plateaus.shown_at) @ self.slope_root * plateaus.adjusted[1][:, None]

    def of(self, starts: Indices, size: int) -> tuple[Floats, Floats, Floats]:
        """Give each run's mean, its relative variance, and a root of the slopes' part of that."""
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
        variances = self.noise.long_run(size) / totals + np.sum(shared**2, axis=1)
        return means, np.where(self.plateaus.confounded.any(), np.nan, variances), shared
