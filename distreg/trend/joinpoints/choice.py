"""The best joins, their number by the weighted BIC of Kim et al. (2023), and the noise about them.

For k joins and n times the criterion is ``n log(deviance / n) + (2 + R2) k log(n)``, where R2 is
the greatest share that a join explains of what a straight line leaves of its two segments. It
takes the times as independent. Where they are not, the draws of `Hinges` may lower the number.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from distreg.arrays import Floats
from distreg.linalg.broken_lines import BrokenLines, Line
from distreg.trend.growth import estimate_growth
from distreg.trend.joinpoints.hinges import Hinges, misfit
from distreg.trend.noise import FEWEST_FOR_AUTOCORRELATION, lagged_products

# The work allowed for the number that leads, and for each other number.
_CELLS, _RIVAL_CELLS = 3e8, 4e7
# Counts with this dispersion are weighted anew, if it differs between times by the second factor.
_OVERDISPERSED, _UNEVEN = 2.0, 4.0
_LEAST_INFORMATION = 1e-4


def residuals_of(lines: BrokenLines, line: Line) -> Floats:
    """Give the deviance residuals, which are 0 if the fit is exact but for rounding."""
    gaps, scale = lines.y - line.eta, 1.0
    if lines.counts:
        # Pearson's would be ruled by the few small counts that a fit passes far beneath.
        means, scale = np.exp(line.eta), np.sqrt(lines.y.max())
        gaps = np.sign(lines.y - means) * np.sqrt(2 * abs(special.kl_div(lines.y, means)))
    return gaps * np.sqrt(lines.weights) * (abs(gaps).max() > 1e-7 * scale)


def seasons_of(lines: BrokenLines, line: Line) -> Floats:
    """Give the seasons' part of the linear predictor."""
    slopes = np.linalg.lstsq(lines.design(line.joins[None])[0].T, line.eta, rcond=None)[0]
    return slopes[len(line.joins) + 2 :] @ lines.others


def diverges(lines: BrokenLines, line: Line) -> bool:
    """Tell whether counts of 0 leave some height of a line, or a season, without a bound."""
    if not lines.counts or lines.y.all():
        return False
    design = lines.design(line.joins[None])[0] * np.sqrt(lines.working(line.eta)[1])
    return bool(np.linalg.svd(design, compute_uv=False)[-1] ** 2 < _LEAST_INFORMATION)


def overdispersion(lines: BrokenLines, line: Line) -> Floats:
    """Give each time's variance over that of its count or its error, up to one factor for all."""
    # On the log scale a time's weight is its `rate_ratios`.
    weights = lines.working(line.eta)[1]
    basis = np.linalg.qr((lines.design(line.joins[None])[0] * np.sqrt(weights)).T)[0]
    spare = 1 - np.sum(basis**2, axis=1)
    return 1 + weights * estimate_growth(residuals_of(lines, line), spare, weights, 1.0)


def dispersion_of(lines: BrokenLines, line: Line) -> float:
    """Give the deviance for each degree of freedom. A join takes two."""
    used = 2 * len(line.joins) + 2 + len(lines.others)
    return float(np.sum(residuals_of(lines, line) ** 2) / max(len(lines.x) - used, 1))


def _autocorrelated(lines: BrokenLines, line: Line) -> bool:
    """Tell whether the residuals' autocorrelation is two standard errors above 0."""
    size, (total, neighbours) = len(lines.x), lagged_products(residuals_of(lines, line), 1)
    return bool(size >= FEWEST_FOR_AUTOCORRELATION and neighbours > 2 * total / size**0.5)


def _rounding(lines: BrokenLines) -> float:
    """Give a dispersion so small that a fit is exact."""
    return 1e-18 * float(np.mean(lines.weights * (lines.y if lines.counts else 1 + lines.y**2)))


def _greatest_share(lines: BrokenLines, line: Line) -> float:
    (y, weights), shares = lines.working(line.eta), [0.0]
    y, edges = y - seasons_of(lines, line), np.r_[-1, line.joins, len(y) - 1]
    for before, join, after in zip(edges, edges[1:], edges[2:], strict=False):
        own = slice(before + 1, after + 1)
        x = lines.x[own] - lines.x[join]
        columns = np.array([x**0, x, np.maximum(x, 0), y[own]]) * np.sqrt(weights[own])
        parts = np.linalg.qr(columns.T)[1][2:, 3] ** 2
        shares.append(parts[0] / parts.sum() if parts.any() else 0.0)
    return max(shares)


@dataclass(frozen=True, eq=False)
class Choice:
    """The best line found for each number of joins, and any number that the draws `settled`."""

    lines: BrokenLines
    fits: list[Line]
    settled: int | None = None

    @classmethod
    def start(cls, lines: BrokenLines, numbers: range) -> "Choice":
        """Fit each number by local moves, which most often find the optimum."""
        level = np.log(lines.y + 0.5 / lines.weights) if lines.counts else lines.y
        none = np.empty((1, 0), dtype=int)
        fits = [lines.best_of(none, Line(none[0], np.inf, level))]
        for count in range(1, numbers[-1] + 1):
            rows = Hinges(lines, fits[-1], count, 0.0).descents(fits[-1].joins)
            fits.append(lines.polished(lines.best_of(rows, replace(fits[-1], deviance=np.inf))))
        return cls(lines, fits[numbers[0] :])

    def evened(self, numbers: range) -> "Choice":
        """Weight counts by their overdispersion, if the large ones would otherwise take over."""
        lines, choice = self.lines, self
        if dispersion_of(lines, self.best) < _OVERDISPERSED:
            return self
        # A Poisson fit can miss the small counts so far that they look as noisy as the large, so
        # the first weights suppose a noise of about 30% in the rate.
        factors = 1 + 0.1 * lines.weights * (np.exp(self.best.eta) + lines.y) / 2
        for _ in range(3):
            if factors.max() < _UNEVEN * factors.min():
                return self
            choice = self.start(replace(lines, weights=lines.weights / factors), numbers)
            factors = overdispersion(lines, choice.best)
        return choice

    def with_dependence(self, correlation: float | None) -> "Choice":
        """Take no more joins than the median draw has, if the times are dependent.

        The draws weigh joins against autocorrelation. To judge the joins by the residuals of fewer
        would confirm itself, since every join left out makes those more autocorrelated.
        """
        lines, best = self.lines, self.best
        if not (_autocorrelated(lines, best) if correlation is None else correlation):
            return self
        hinges = Hinges(lines, best, len(self.fits) - 1, correlation)
        least = lines.counts * (1 - (correlation or 0.0) ** 2)
        drawn = np.sum(hinges.sample(best.joins, least, fixed=False)[:, 1:] < len(lines.x) - 1, 1)
        return replace(self, settled=min(int(np.median(drawn)), len(best.joins)))

    def _misfit(self, deviance: float) -> float:
        least = 1.0 if self.lines.counts else _rounding(self.lines)
        return float(misfit(deviance, len(self.lines.x), least))

    def score(self, line: Line) -> float:
        """Give n times the weighted BIC, up to a constant."""
        cost = (2 + _greatest_share(self.lines, line)) * np.log(len(self.lines.x))
        return self._misfit(line.deviance) + len(line.joins) * cost

    @property
    def best(self) -> Line:
        """The line of least score, or with the `settled` number of joins."""
        return min(self.fits, key=self.score) if self.settled is None else self.fits[self.settled]

    def _ceiling(self, line: Line, score: float) -> float:
        """Give the deviance above which no line with as many joins can beat a score."""
        room = score - 2 * len(line.joins) * np.log(len(self.lines.x))
        if self._misfit(line.deviance) <= room:
            return np.inf
        if self._misfit(0.0) >= room:
            return 0.0
        return optimize.brentq(lambda d: self._misfit(d) - room, 0, line.deviance, xtol=1e-300)

    def searched(self) -> tuple[Line, bool, list[int]]:
        """Give the best line, whether it is proved for its number, and the numbers left open."""
        leader = self.best
        best, proved = self.lines.search(leader, np.inf, _CELLS)
        score, unsettled = self.score(best), []
        for line in self.fits if self.settled is None else ():
            if line is leader:
                continue
            found, done = self.lines.search(line, self._ceiling(line, score), _RIVAL_CELLS)
            if not done and self.score(found) < score:
                found, done = self.lines.search(found, np.inf, _CELLS)
            if self.score(found) < score:
                (best, found), (proved, done), score = (
                    (found, best),
                    (done, proved),
                    self.score(found),
                )
            if not done:
                unsettled.append(len(found.joins))
        return best, proved, sorted(unsettled)
