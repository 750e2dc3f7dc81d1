"""A trend's data as one adjusted mean a time, to which other shapes are fitted at little cost."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from distreg.arrays import Floats, Indices
from distreg.likelihood.choice import likelihood_for
from distreg.likelihood.links import TINY
from distreg.likelihood.mean import MeanModel
from distreg.trend.growth import rate_ratios
from distreg.trend.plateaus import Plateaus

_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True)
class Assumed:
    """What is known of the noise beforehand.

    `least` is the least dispersion that is believed. `scale` and `autocorrelation` are None unless
    the user fixed them, and `grows` allows a variance that grows with the square of the mean.
    """

    least: float
    scale: float | None
    autocorrelation: float | None
    grows: bool


@dataclass(frozen=True, eq=False)
class Series:
    """The `values` and `weights` of the times that say something of the trend.

    Those lie at some `positions` among all times, and at `places` on the clock. Under the family,
    a value's variance is the variance function over its weight.
    """

    mean_model: MeanModel
    assumed: Assumed
    positions: Indices
    places: Floats
    values: Floats
    weights: Floats

    @classmethod
    def of(cls, plateaus: Plateaus, places: Floats, assumed: Assumed) -> "Series":
        """Adjust the data for the covariates of a fit."""
        (values, weights), mean_model = plateaus.adjusted, plateaus.factor.mean_model
        # A time that a covariate alone explains says nothing of the trend.
        own = np.flatnonzero((weights > max(1e-9 * np.median(weights), TINY)) & np.isfinite(values))
        values = np.clip(values[own], *mean_model.responses)
        return cls(mean_model, assumed, own, places[own], values, weights[own])

    def __len__(self) -> int:
        return len(self.values)

    def take(self, own: Indices) -> "Series":
        """Give some of the times."""
        names = "positions", "places", "values", "weights"
        return replace(self, **{name: getattr(self, name)[own] for name in names})

    @cached_property
    def mean(self) -> float:
        """The weighted mean of all times."""
        return float(self.values @ self.weights / self.weights.sum())

    @cached_property
    def logs(self) -> Floats:
        """The logs of the values, or the logits of proportions.

        Half an event is added to counts, which leaves their logs nearly unbiased. For other data a
        zero stands for half of the least value above it.
        """
        values, bounded = self.values, self.mean_model.responses[1] == 1
        sides = [values, 1 - values] if bounded else [values]
        if self.assumed.least:
            logs = [np.log(side + 0.5 / self.weights) for side in sides]
        else:
            logs = [
                np.log(np.maximum(side, side[side > 0].min(initial=2.0 * side.max() or 1.0) / 2))
                for side in sides
            ]
        return logs[0] - logs[1] if bounded else logs[0]

    def logged(self, growth: float, means: Floats | float) -> "Series":
        """Give the `logs` as a Gaussian series, weighted for a `growth` at some true means."""
        means = np.maximum(means, 0.5 / self.weights if self.assumed.least else 0.0)
        ratios = rate_ratios(self.mean_model, np.broadcast_to(means, len(self)), self.weights)
        weights = ratios / (1 + growth * ratios)
        weights = (weights / weights.max()).clip(_LEAST_WEIGHT)
        gaussian, assumed = (
            likelihood_for(None).mean_model,
            replace(self.assumed, least=0.0, grows=False),
        )
        assert gaussian is not None
        return Series(gaussian, assumed, self.positions, self.places, self.logs, weights)

    @np.errstate(all="ignore")
    def deviances(self, values: Floats, means: Floats | float) -> Floats:
        """Give the unit deviances of some values."""
        means = np.broadcast_to(means, len(values))
        return np.where(values == means, 0.0, 2 * self.mean_model.divergence(values, means))

    def monotone(self, *, increasing: bool, own: slice = slice(None)) -> Floats:
        """Give the best monotone means of some of the times, which no variance function alters."""
        values, weights = self.values[own], self.weights[own]
        if len(values) == 0:
            return values
        return isotonic_regression(values, weights=weights, increasing=increasing).x

    def gain(self, means: Floats) -> float:
        """Give the fall in deviance from a flat fit to some `means` of runs of times."""
        return float(self.weights @ self.deviances(means, self.mean))

    @np.errstate(all="ignore")
    def second_differences(self, *, logged: bool) -> Floats:
        """Give each inner time's distance from the line through its neighbours, standardised.

        These are the pseudo-residuals of Gasser, Sroka and Jennen-Steinmetz (1986). If `logged`,
        the line is one on the log scale.
        """
        values, gaps = self.values, np.diff(self.places)
        variances = self.mean_model.variance(values) / self.weights
        if logged:
            values, variances = np.log(values), variances / values**2
        after = np.nan_to_num(gaps[:-1] / (gaps[:-1] + gaps[1:]), nan=0.5)
        distances = values[1:-1] - (1 - after) * values[:-2] - after * values[2:]
        spreads = variances[1:-1] + (1 - after) ** 2 * variances[:-2] + after**2 * variances[2:]
        return np.where(spreads > 0, distances / np.sqrt(spreads), 0.0)
