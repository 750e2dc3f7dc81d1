"""Estimate a trend's noise from what a fit leaves over, allowing for what the fit took out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from distreg.arrays import EPS, Floats, Indices, run_lengths, run_starts
from distreg.trend.growth import estimate_growth, rate_ratios
from distreg.trend.noise import (
    FEWEST_FOR_AUTOCORRELATION,
    LEAST_DF,
    Noise,
    autoregression,
    lagged_products,
    likely_autocorrelation,
    plausible_autocorrelation,
)
from distreg.trend.plateaus import Plateaus
from distreg.trend.series import Series

# The degrees of freedom that a plateau costs. Along a slope it follows the noise more.
FLAT_COST, SLOPING_COST = 1.0, 1.5
FEWEST_FOR_LOGS = 10
_HIGHEST_ORDER, _FEW_DF = 12, 3
# Rows that scatter otherwise than their times' totals, at this level, say nothing of those.
_UNLIKE = 0.01


def _left_over(count: float, spent: float, cost: float) -> float:
    """Give the residual degrees of freedom once plateaus have taken `spent` at face value."""
    return max(count - cost * spent, (count - spent) / 2)


@dataclass(frozen=True, eq=False)
class Scatter:
    """The scatter of a `series` about a step function, at the times that are not fitted exactly.

    Attributes
    ----------
    positions, means, weights
        Each such time's place among all, its fitted mean and its weight.
    residuals
        Its residual, over its standard deviation under the family.
    within, counts
        Pearson's statistic of its rows about their own mean, and their number.
    sizes
        The number of these times in each plateau.
    spent
        The degrees of freedom that anything but the plateaus takes.
    """

    series: Series
    positions: Indices
    means: Floats
    weights: Floats
    residuals: Floats
    within: Floats
    counts: Floats
    sizes: Indices
    spent: float

    @classmethod
    def of(cls, plateaus: Plateaus, series: Series) -> "Scatter":
        """Take a monotone fit, and the series as it adjusts it."""
        live = plateaus.information > 0
        sizes = np.add.reduceat(live.astype(np.intp), plateaus.starts)
        means, residuals = np.repeat(plateaus.means, plateaus.sizes), plateaus.residuals
        within = np.where(plateaus.counts > 1, plateaus.pearson_chi2 - residuals**2, 0.0).clip(0.0)
        fit = np.flatnonzero(live), means[live], plateaus.adjusted[1][live], residuals[live]
        rows = within[live], plateaus.counts[live]
        return cls(series, *fit, *rows, sizes[sizes > 0], plateaus.n_slopes)

    @classmethod
    def plain(cls, series: Series, means: Floats, spent: float) -> "Scatter":
        """Take some means of a series that is taken to have one row a time."""
        ones = np.ones(len(series))
        rows = series.positions, means, series.weights, ones, 0 * ones, ones
        return cls(series, *rows, np.array([len(series)]), spent).about(means)

    def about(self, means: Floats) -> "Scatter":
        """Give the scatter about other means of the series, with the covariates' effects kept."""
        series, variance = self.series, self.series.mean_model.variance
        live = (variance(means) > 0) & np.isin(series.positions, self.positions)
        kept, means = np.searchsorted(self.positions, series.positions[live]), means[live]
        gaps, weights = series.values[live] - means, series.weights[live]
        gaps[np.abs(gaps) <= 50 * EPS * np.abs(means)] = 0.0
        return Scatter(
            series,
            series.positions[live],
            means,
            weights,
            gaps * np.sqrt(weights / variance(means)),
            self.within[kept] * variance(self.means[kept]) / variance(means),
            self.counts[kept],
            run_lengths(run_starts(np.diff(means) != 0), len(means))[: len(means)],
            self.spent,
        )

    def _df(self, cost: float, count: float | None = None) -> float:
        count = float(self.counts.sum()) if count is None else count
        return _left_over(count - self.spent, len(self.sizes), cost)

    @cached_property
    def _rough(self) -> "Scatter | None":
        """The scatter of each time about its neighbours, which needs no fit."""
        series = self.series
        if len(series) < 3:
            return None
        scales = [False, True] if series.values.min() > 0 else [False]
        found = (series.second_differences(logged=logged) for logged in scales)
        residuals = min(found, key=lambda each: each @ each)
        # Neighbouring differences overlap, so that they are worth half as many.
        inner, size = slice(1, -1), len(residuals)
        own = series.positions[inner], np.convolve(series.values, [1, 2, 1], "valid") / 4
        rows, none = (np.zeros(size), np.ones(size)), np.empty(0, dtype=np.intp)
        return Scatter(
            series, *own, series.weights[inner], residuals / np.sqrt(2), *rows, none, size / 2
        )

    @property
    def _df_within(self) -> float:
        return float(self.counts.sum()) - len(self.counts)

    @cached_property
    def strata_pvalue(self) -> float:
        """The chance that rows of one time, if alike, scatter so much more than the totals do."""
        if self._df_within < 1 or not self.within.any() or (rough := self._rough) is None:
            return 1.0
        df, within = rough._df(0.0), self.within.sum() / self._df_within
        between = rough.residuals @ rough.residuals / df
        return float(special.fdtr(df, self._df_within, between / within))

    @cached_property
    def by_totals(self) -> bool:
        """Whether the noise is the totals' alone: of strata, or of rows that share a shock."""
        size, df_within = len(self.residuals), self._df_within
        if df_within < 1 or self.strata_pvalue < _UNLIKE:
            return df_within >= 1
        within = self.within.sum() / df_within
        between, df = self.residuals @ self.residuals, self._df(FLAT_COST, size)
        if size < FEWEST_FOR_AUTOCORRELATION or df < _FEW_DF or not between > 0:
            return False
        return bool(special.fdtr(df_within, df, within * df / between) < _UNLIKE)

    @property
    def by_rows(self) -> bool:
        """Whether times have several rows, whose scatter tells of the noise."""
        return self._df_within > 0 and not self.by_totals

    @property
    def is_steep(self) -> bool:
        """Whether nearly every time has a level of its own, although there are several."""
        size = len(self.residuals)
        df = self._df(SLOPING_COST, size if self.by_totals else None)
        return df < _FEW_DF and size >= FEWEST_FOR_AUTOCORRELATION

    @cached_property
    def _telling(self) -> "Scatter":
        """The rows' scatter or the totals'; or the rough one, if a steep fit leaves hardly any."""
        if self.is_steep and self._rough:
            return self._rough
        size = len(self.residuals)
        return (
            replace(self, within=np.zeros(size), counts=np.ones(size)) if self.by_totals else self
        )

    @cached_property
    def _ratios(self) -> Floats:
        return rate_ratios(self.series.mean_model, self.means, self.weights)

    @cached_property
    def growth(self) -> float:
        """How the variance grows with the square of the mean; see `distreg.trend.growth`."""
        own, assumed = self._telling, self.series.assumed
        if not assumed.grows or len(own.residuals) == 0:
            return 0.0
        spare = 1 - np.repeat(1 / own.sizes, own.sizes) if len(own.sizes) else 1.0
        spare = spare + own.counts - 1
        if not spare.sum() > own.spent:
            return 0.0
        spare *= 1 - own.spent / spare.sum()
        roots = np.sqrt(own.residuals**2 + own.within)
        if own.counts.sum() - len(roots) >= 1 and own._df(1.0, len(roots)) >= LEAST_DF:
            # Enough totals speak for themselves.
            roots, spare = own.residuals, 1 - np.repeat(1 / own.sizes, own.sizes)
        return estimate_growth(roots, spare, own._ratios, assumed.least)

    @property
    def is_lognormal(self) -> bool:
        """Whether most of the noise is in the rate itself, so that tests are best made on logs."""
        return self._telling._factors(self.growth)[1] > 2 and len(self.series) >= FEWEST_FOR_LOGS

    @property
    def scaled(self) -> Floats:
        """The `residuals`, evened out for the growth of the variance."""
        return self.residuals / np.sqrt(self._factors(self.growth)[0])

    def _factors(self, growth: float) -> tuple[Floats | float, float]:
        """Give the times' values of ``1 + growth * ratio`` over their mean, and that mean."""
        if growth == 0:
            return 1.0, 1.0
        factors = 1 + growth * self._ratios
        return factors / factors.mean(), float(factors.mean())

    def noise(self, cost: float) -> Noise:
        """Estimate the noise, if each plateau takes `cost` degrees of freedom."""
        noise = self._noise(cost)
        # Rows that scatter as much as their totals do are independent.
        own = noise.row_dispersion if self.by_rows else self.series.assumed.least
        return self._at_least(
            noise, cost, likely_autocorrelation(self.scaled, len(self.sizes)), own
        )

    def cautious_noise(self, cost: float, *, turning: bool = False) -> Noise:
        """Estimate it for a test, at the most dependence that a short flat series could hide."""
        correlation = plausible_autocorrelation(self.scaled, turning=turning)
        return self._at_least(self._noise(cost), cost, correlation, self.series.assumed.least)

    def _at_least(self, noise: Noise, cost: float, correlation: float, independent: float) -> Noise:
        """Raise the noise to that of an autocorrelation in all but an `independent` dispersion."""
        if self.series.assumed.autocorrelation is not None or not noise.dispersion > independent:
            return noise
        if (correlation := correlation * (1 - independent / noise.dispersion)) <= 0:
            return noise
        other, size = self._noise(cost, correlation), len(self.series)
        other = replace(other, df=other.df * (1 - correlation**2) / (1 + correlation**2))
        return other if other.long_run(size) > noise.long_run(size) else noise

    def _noise(self, cost: float, autocorrelation: float | None = None) -> Noise:
        own, assumed, growth = self._telling, self.series.assumed, self.growth
        factors, usual = own._factors(growth)
        even = replace(own, residuals=own.residuals / np.sqrt(factors), within=own.within / factors)
        noise = even._constant_noise(cost, autocorrelation or assumed.autocorrelation)
        if self.by_totals and assumed.scale is None:
            by_row = max(self.within.sum() / self._df_within, assumed.least)
            noise = replace(noise, row_dispersion=by_row)
        return replace(noise, growth=growth, usual_factor=usual)

    def _constant_noise(self, cost: float, autocorrelation: float | None) -> Noise:
        """Estimate a noise whose dispersion is the same at all times."""
        residuals, least, scale = (
            self.residuals,
            self.series.assumed.least,
            self.series.assumed.scale,
        )
        n_times, df = len(residuals), self._df(cost)
        pearson_chi2, repeated = (
            residuals @ residuals + self.within.sum(),
            self.counts.sum() > n_times,
        )
        by_row = pearson_chi2 / df if df > 1e-8 else np.nan
        if autocorrelation and len(self.sizes) == 0:
            # That of second differences, which dependence shrinks.
            by_row /= (1 - autocorrelation) * (1 - autocorrelation / 3)
        head = np.array([1.0, autocorrelation] if autocorrelation else [1.0])
        noise = Noise(by_row, by_row, df, head)
        learnable = n_times - self.spent - len(self.sizes) >= LEAST_DF and residuals.any()
        if len(self.sizes) and (learnable or (autocorrelation and not repeated and df > 1e-8)):
            noise = self._between_times(noise, cost, fixed=autocorrelation is not None)
            if repeated:
                dispersion = max(noise.dispersion, by_row)
                noise = replace(noise, dispersion=dispersion, row_dispersion=by_row)
        if scale is not None or (least and not noise.dispersion > least):
            known = least if scale is None else scale
            fixed = autocorrelation is not None or noise.order == 0
            # What the floor adds to the variance is independent from time to time.
            share = noise.dispersion / known if scale is None and not fixed else 1.0
            head = np.r_[1.0, share * noise.head[1:]]
            return Noise(known, known, np.inf if fixed else noise.df, head)
        if least and df < LEAST_DF and special.chdtrc(df, pearson_chi2 / least) > 0.05:
            # Few counts that could well have the family's variance do not call for Student's tails.
            noise = replace(noise, df=np.inf)
        return replace(noise, row_dispersion=max(noise.row_dispersion, least))

    def _between_times(self, noise: Noise, cost: float, *, fixed: bool) -> Noise:
        n_times, sizes = len(self.residuals), self.sizes
        free = n_times - self.spent
        lags = np.arange(1 + (0 if fixed else min(max(n_times // 50, 1), _HIGHEST_ORDER)))
        products = lagged_products(self.residuals, lags[-1])
        lengths, counts = np.unique(sizes, return_counts=True)
        overlap = np.maximum(1 - lags[:, None] / lengths, 0.0)
        # A plateau takes more out of autocorrelated residuals, so the estimate is iterated.
        for _ in range(3):
            taken = overlap @ (counts * np.minimum(noise.inflation(lengths), lengths))
            df = _left_over(free, min(taken[0], max(len(sizes), 0.5 * n_times)), cost)
            dispersion, head = products[0] / df, noise.head
            if not fixed:
                removed = (free - df) * taken / taken[0]
                removed[1:] /= np.sqrt(cost)
                corrected = (products / dispersion + removed) / free
                head = autoregression(np.clip(corrected, -0.99, 0.99) + 0.01 * (lags == 0), df)
            noise = Noise(dispersion, dispersion, df, head)
        if fixed:
            return noise
        long_run = noise.inflation(np.array([n_times]))[0]
        return replace(noise, df=df / (long_run + noise.order) if noise.order else df)
