"""Test the premise of a monotone trend against a series that turns once.

The statistic is the likelihood ratio of the best valley or peak against the best monotone fit, on
stretches of times so that no one spike counts for much. Among monotone series it is largest for
those with long flat parts. There it is close to chi-square, with degrees of freedom and a scale for
dependent times that were found by simulation; `examples/trend_simulation.py` measures the size.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.inference.chibar import chi_bar_tail
from distreg.trend.noise import Noise
from distreg.trend.scatter import FLAT_COST, SLOPING_COST, Scatter
from distreg.trend.series import Series

LEVEL = 0.05
# The most stretches of times: to place the turn, and to test it.
_FEWEST_TIMES, _FINE, _COARSE = 4, 400, 24
# Without its most telling time, a series must keep this share of the statistic.
_LEAST_SHARE = 0.4
_FEW = 4
_MOST_DF, _ARMS = 5.6, 12


def _stretches(size: int, count: int) -> Indices:
    """Give the starts of at most `count` stretches of times, which are shortest at the ends."""
    if size <= count:
        return np.arange(size)
    shares = np.sin(np.pi / 2 * np.arange(count) / count) ** 2
    return np.arange(count) + np.rint((size - count) * shares).astype(np.intp)


def _prefix_gains(series: Series, values: Floats, weights: Floats, sign: float) -> Floats:
    """Give the gain of the best fit to the first 0, 1, 2, ... values that moves with `sign`.

    One pass of pooling adjacent violators gives them all (Stout 2008).
    """
    stack: list[tuple[float, float, int]] = []
    last = []
    for start, (mean, weight) in enumerate(zip(values.tolist(), weights.tolist(), strict=True)):
        while stack and sign * (stack[-1][0] - mean) >= 0:
            before, more, start = stack.pop()
            weight += more
            mean += (before - mean) * more / weight
        stack.append((mean, weight, start))
        last.append(stack[-1])
    means, totals, starts = zip(*last, strict=True)
    gains = [0.0]
    for own, start in zip(
        totals * series.deviances(np.array(means), series.mean), starts, strict=True
    ):
        gains.append(gains[start] + own)
    return np.array(gains)


@dataclass(frozen=True, eq=False)
class _Search:
    """The best `valley` or peak: its `gain` over a monotone fit, and the `losses` of other turns.

    Those have their second arm begin at each of the `edges`.
    """

    series: Series
    valley: bool
    gain: float
    edges: Indices
    losses: Floats

    @classmethod
    def of(cls, series: Series, count: int = _FINE) -> "_Search":
        size, starts = len(series), _stretches(len(series), count)
        weights = np.add.reduceat(series.weights, starts)
        values = np.add.reduceat(series.values * series.weights, starts) / weights
        values = values.clip(series.values.min(), series.values.max())
        peak, valley = (
            _prefix_gains(series, values, weights, sign)
            + _prefix_gains(series, values[::-1], weights[::-1], sign)[::-1]
            for sign in (1.0, -1.0)
        )
        best = valley if valley.max() >= peak.max() else peak
        gain = best.max() - max(best[0], best[-1])
        gain = float(gain) if gain > 1e-10 * best.max() else 0.0
        return cls(series, best is valley, gain, np.append(starts, size), best.max() - best)

    def edge(self, dispersion: float) -> int:
        """Give the median of the turns by their likelihood, which a spike of noise moves little."""
        chances = np.cumsum(
            np.exp(-self.losses / (2 * dispersion)) if dispersion > 0 else self.losses == 0
        )
        return int(self.edges[np.searchsorted(chances, chances[-1] / 2)])

    def means(self, series: Series, edge: int | None = None) -> Floats:
        """Fit two arms to the series on any scale, by default at the best turn."""
        edge = self.edge(0.0) if edge is None else edge
        first = series.monotone(increasing=not self.valley, own=slice(edge))
        return np.r_[first, series.monotone(increasing=self.valley, own=slice(edge, None))]

    def without_one(self) -> "_Search":
        """Search again without the time that does most for the turn."""
        series = self.series
        fits = (series.monotone(increasing=way) for way in (True, False))
        monotone = series.deviances(series.values, max(fits, key=series.gain))
        gains = series.weights * (monotone - series.deviances(series.values, self.means(series)))
        kept = np.delete(np.arange(len(series)), gains.argmax())
        return _Search.of(series.take(kept), len(self.edges) - 1)


class Reversal(NamedTuple):
    """The test, and the `position` of the turn if one fits better than none. It is saved."""

    statistic: float
    pvalue: float
    position: int | None


@dataclass(frozen=True, eq=False)
class TurningFit:
    """The best fit that turns once, to a series whose scatter about a `monotone` fit is known."""

    monotone: Scatter

    @cached_property
    def _first(self) -> _Search:
        """A search under the variance about the monotone fit, which a turn would exaggerate."""
        scatter, series = self.monotone, self.monotone.series
        return _Search.of(
            series.logged(scatter.growth, series.mean) if scatter.is_lognormal else series
        )

    @cached_property
    def scatter(self) -> Scatter:
        """What the fit leaves over."""
        return self.monotone.about(self.means(self.monotone.series))

    def means(self, series: Series) -> Floats:
        """Fit the two arms to the same times on any scale."""
        return self._first.means(series)

    @cached_property
    def _final(self) -> tuple[_Search, Noise]:
        """The search under the variance about the fit that turns, and the noise on its scale."""
        scatter, series = self.scatter, self.monotone.series
        n_other = np.sum(series.values != np.median(series.values))
        if 2 * n_other < len(series) and (n_other <= _FEW or not series.assumed.least):
            # Most values are one, such as zero. A peak can take up the rest and leave no residual.
            search = _Search.of(series)
            scatter = self.monotone.about(np.full(len(series), series.mean))
        elif scatter.is_lognormal:
            search = _Search.of(series.logged(scatter.growth, self.means(series)))
            scatter = Scatter.plain(search.series, search.means(search.series), scatter.spent)
        else:
            search = self._first if self._first.series is series else _Search.of(series)
        cost = FLAT_COST if series.assumed.autocorrelation is None else SLOPING_COST
        return search, scatter.cautious_noise(cost, turning=True)

    @property
    def _dispersion(self) -> float:
        """The dispersion of a mean over an arm of the length that chance favours."""
        return self._final[1].long_run(-(-len(self.monotone.series) // _ARMS))

    @cached_property
    def test(self) -> tuple[float, float]:
        """The statistic and the p-value."""
        if len(self.monotone.series) < _FEWEST_TIMES or self._first.gain == 0:
            return 0.0, 1.0
        series, noise = self._final[0].series, self._final[1]
        search = _Search.of(series, _COARSE)
        gain = search.gain and min(search.gain, search.without_one().gain / _LEAST_SHARE)
        if gain == 0 or np.isnan(noise.dispersion):
            return (np.nan, np.nan) if gain else (0.0, 1.0)
        statistic = gain / self._dispersion if self._dispersion else np.inf
        df = np.array([min(np.sqrt(len(series)), _MOST_DF)])
        return statistic, chi_bar_tail(statistic, np.ones(1), df, noise.df)

    @property
    def is_clear(self) -> bool:
        """Whether the test finds a turn."""
        return self.test[1] < LEVEL

    @cached_property
    def likeliest(self) -> tuple[int, bool, Floats]:
        """The position of the likeliest turn, whether it is a valley, and the means of its fit."""
        series, search = self.monotone.series, self._final[0]
        edge = int(np.clip(search.edge(self._dispersion), 1, len(series) - 1))
        means, sign = search.means(series, edge), 1 if search.valley else -1
        at = np.clip(edge - (sign * means[edge - 1] < sign * means[edge]), 1, len(series) - 2)
        return int(series.positions[at]), search.valley, means

    @property
    def reversal(self) -> Reversal:
        """The test with the place of the turn."""
        return Reversal(*self.test, self.likeliest[0] if self.test[0] > 0 else None)
