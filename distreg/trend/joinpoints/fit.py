"""A joinpoint trend, with intervals that allow for the joins having been searched for.

An interval is the middle of a mixture of the intervals of many lines, over the number of joins,
their places and the autocorrelation (Bayesian model averaging; Hoeting et al. 1999).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from distreg.arrays import Floats, Indices, slices
from distreg.inference.intervals import critical_value
from distreg.linalg.broken_lines import BrokenLines, Line, hats, regular
from distreg.trend.joinpoints.choice import Choice, dispersion_of, overdispersion, seasons_of
from distreg.trend.joinpoints.hinges import Hinges, linearised, linearised_by_row, misfit, whitened

_BAND_POINTS, _HALVINGS, _ROUNDING, _FEW_EVENTS = 80, 26, 1e-9, 0.3
# Runs of so many steps are checked against the draws, at a level that allows for their number.
_RUN, _ASTRAY = 3, 0.002


@dataclass(frozen=True, eq=False)
class JoinFit:
    """The best `line`, and draws of others. The fields are part of the saved format.

    Attributes
    ----------
    lines
        The series, weighted by its overdispersion.
    least
        The least dispersion of the innovations that is believed.
    draws, repeats
        Rows of the number of one of the `correlations` and some joins, and how often each came up.
    join_counts
        For each join and time, how often it lay there among lines with as many joins.
    proved, unsettled
        Whether the joins are the best for their number, and the other numbers not ruled out.
    """

    lines: BrokenLines
    line: Line
    least: float
    dispersion: float
    correlations: Floats
    draws: Indices
    repeats: Indices
    join_counts: Indices
    proved: bool
    unsettled: list[int]

    @classmethod
    def of(
        cls, lines: BrokenLines, choice: Choice, least: float, correlation: float | None
    ) -> "JoinFit":
        """Finish the search, and draw the lines. `lines` has the data's own weights."""
        line, proved, unsettled = choice.searched()
        dispersion = dispersion_of(lines, line)
        if least:
            factors = lines.weights / choice.lines.weights
            factors = overdispersion(lines, line) if choice.lines is lines else factors
            lines, least = replace(lines, weights=lines.weights / factors), 1 / factors.mean()
        least *= 1 - (correlation or 0.0) ** 2
        hinges = Hinges(lines, line, len(choice.fits[-1].joins), correlation)
        draws = placed = hinges.sample(line.joins, least, fixed=True)
        if len(choice.fits) > 1:
            draws = hinges.sample(line.joins, least, fixed=False)
        counts = np.sum(placed.T[1:, :, None] == np.arange(len(lines.x)), axis=1)
        draws, repeats = np.unique(draws.astype(np.int16), axis=0, return_counts=True)
        tried = hinges.correlations
        return cls(lines, line, least, dispersion, tried, draws, repeats, counts, proved, unsettled)

    @property
    def edges(self) -> Indices:
        """The positions of the first time, the joins and the last time."""
        return np.r_[0, self.line.joins, len(self.lines.x) - 1]

    @property
    def autocorrelation(self) -> float:
        """The mean of the autocorrelations drawn."""
        return float(np.average(self.correlations[self.draws[:, 0]], weights=self.repeats))

    @cached_property
    def _seasons(self) -> tuple[Floats, float]:
        """The seasons' part of the predictor, and the log of their average factor."""
        part = seasons_of(self.lines, self.line)
        return part, float(np.log(np.mean(np.exp(part)))) if self.lines.counts else 0.0

    @property
    def logs(self) -> Floats:
        """The log of the trend at each time, averaged over the seasons."""
        return self.line.eta - self._seasons[0] + self._seasons[1]

    @property
    def observed(self) -> Floats:
        """The seasonally adjusted data."""
        values = self.lines.y if self.lines.counts else np.exp(self.lines.y)
        return values * np.exp(self.logs - self.line.eta)

    def _solved(self, rows: slice, design: Floats, y: Floats, weights: Floats) -> list[Floats]:
        """Give the coefficients of some draws, their inverse Gram matrices, and sums of squares."""
        correlations = self.correlations[self.draws[rows, 0], None]
        design = whitened(design, correlations[:, None], weights[..., None, :])
        target = whitened(np.broadcast_to(y, design[:, 0].shape), correlations, weights)
        inverses = np.linalg.inv(regular(design @ design.transpose(0, 2, 1)))
        slopes = (inverses @ (design @ target[:, :, None]))[:, :, 0]
        return [slopes, inverses, np.sum((target - (slopes[:, None] @ design)[:, 0]) ** 2, axis=1)]

    @cached_property
    def _fits(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Each draw's heights at its knots, their covariance, its degrees of freedom and share."""
        lines, size, parts = self.lines, self.draws.shape[1] + 1, []
        common, left = linearised(lines, self.line), len(lines.x) - 2 - len(lines.others)
        for rows in slices(len(self.draws), max(20_000 // len(lines.x), 1)):
            design, shares = lines.design(self.draws[rows, 1:]), 1.0 * self.repeats[rows]
            slopes, inverses, squares = self._solved(
                rows, design, *linearised_by_row(lines, self.line, design)
            )
            if lines.counts and common[1].min() < _FEW_EVENTS:
                # The draws hardly mind passing far above a run of zeros, but their own fits do.
                drawn = self._solved(rows, design, *common)[2]
                excess = misfit(squares, left, self.least) - misfit(drawn, left, self.least)
                shares *= np.exp(-excess.clip(0, 100) / 2)
            df = len(lines.x) - design.any(axis=2).sum(axis=1)
            dispersions = np.maximum(squares / df, self.least)[:, None, None]
            parts.append((slopes[:, :size], dispersions * inverses[:, :size, :size], df, shares))
        heights, covariances, dfs, shares = map(np.concatenate, zip(*parts, strict=True))
        return heights, covariances, dfs, shares / shares.sum()

    def _mixture(self, contrasts: Floats, alpha: float) -> tuple[Floats, Floats]:
        """Give the means and errors of contrasts by draw, knot and estimate.

        The errors are widened so that normal limits are Student's.
        """
        heights, covariances, dfs, _ = self._fits
        errors = np.sqrt(np.abs(np.sum(contrasts * (covariances @ contrasts), axis=1))) + 1e-100
        distinct, codes = np.unique(dfs, return_inverse=True)
        errors *= -special.stdtrit(distinct, alpha / 2)[codes, None] / critical_value(alpha)
        return (heights[:, None] @ contrasts)[:, 0], errors

    def _below(self, points: Floats, means: Floats, errors: Floats) -> Floats:
        return self._fits[3] @ special.ndtr((points - means) / errors)

    def _quantile(self, share: float, centre: Floats, means: Floats, errors: Floats) -> Floats:
        own, unit = means + special.ndtri(share) * errors, errors.min(axis=0)
        # A few lines may be far less sure than the rest, so the halving is on a scale like log.
        low, high = np.arcsinh((np.array([own.min(axis=0), own.max(axis=0)]) - centre) / unit)
        for _ in range(_HALVINGS):
            point = centre + unit * np.sinh(middle := (low + high) / 2)
            below = self._below(point, means, errors) < share
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return point

    def _limits(self, centre: Floats, means: Floats, errors: Floats, alpha: float) -> Floats:
        lower = self._quantile(alpha / 2, centre, means, errors)
        return np.array([lower, -self._quantile(alpha / 2, -centre, -means, errors)])

    def _rises(self, starts: Indices, ends: Indices, alpha: float) -> tuple[Floats, Floats, Floats]:
        """Give estimates of the rises between pairs of times, and their `_mixture`.

        They are the line's, but for one outside its interval where the data too are nearer to the
        median of the draws. That median is then taken.
        """
        x, joins, own = self.lines.x, self.draws[:, 1:], self.logs[ends] - self.logs[starts]
        means, errors = self._mixture(hats(x, joins, ends) - hats(x, joins, starts), alpha)
        out = self._below(own + _ROUNDING, means, errors) < alpha / 2
        out |= self._below(own - _ROUNDING, means, errors) > 1 - alpha / 2
        if out.any():
            residuals = linearised(self.lines, self.line)[0] - self.line.eta
            seen = (residuals[ends] - residuals[starts])[out]
            shifts = self._quantile(0.5, own[out], means[:, out], errors[:, out]) - own[out]
            own[out] += shifts * (abs(seen - shifts) < abs(seen))
        return own, means, errors

    def own_slopes(self, starts: Indices | int, ends: Indices | int) -> Floats:
        """Give the mean slopes of the `line` between pairs of times."""
        rises, x = self.logs[ends] - self.logs[starts], self.lines.x
        return np.where(abs(rises) < _ROUNDING, 0.0, rises) / (x[ends] - x[starts])

    def slopes(self, starts: Indices, ends: Indices, alpha: float) -> Floats:
        """Give rows of the mean slopes between pairs of times, and of their two limits."""
        rises, means, errors = self._rises(starts, ends, alpha)
        lower, upper = self._limits(rises, means, errors, alpha)
        # Where the data side with the line against the draws, the interval must hold for it too.
        margin = critical_value(alpha) * np.median(errors, axis=0)
        lower = np.where(rises < lower, rises - margin, lower)
        table = np.array([rises, lower, np.where(rises > upper, rises + margin, upper)])
        # What is only rounding must not pass for a trend.
        spans = self.lines.x[ends] - self.lines.x[starts]
        return np.where(abs(table) < _ROUNDING, 0.0, table) / spans

    def segments(self, alpha: float) -> Floats:
        """Give `slopes` for the segments.

        The limits hold for the slope at one time, whatever joins the fit has missed: the middle of
        a segment, or the end of the series for the first and the last. They are widened to hold for
        the mean slope over the segment too.
        """
        starts, ends = self.edges[:-1], self.edges[1:]
        at = (starts + ends - 1) // 2
        at[0], at[-1] = 0, ends[-1] - 1
        both = self.slopes(np.r_[starts, at], np.r_[ends, at + 1], alpha).reshape(3, 2, -1)
        both[0] = own = self.own_slopes(starts, ends)
        return np.array([own, both.min(axis=(0, 1)), both.max(axis=(0, 1))])

    def join_limits(self, alpha: float) -> Indices:
        """Give a row of the earliest positions of the joins, and one of the latest."""
        shares = np.cumsum(self.join_counts, axis=1) / self.join_counts.sum(axis=1)[:, None]
        first, last = np.argmax(shares > alpha / 2, axis=1), np.argmax(shares >= 1 - alpha / 2, 1)
        return np.array([np.minimum(first, self.line.joins), np.maximum(last, self.line.joins)])

    def band(self, alpha: float) -> Floats:
        """Give a row of the trend at each time, and rows of pointwise limits that include it."""
        x, logs = self.lines.x, self.logs
        at = np.union1d(np.linspace(0, len(x) - 1, _BAND_POINTS).round().astype(int), self.edges)
        own, mixture = (
            logs[at] - self._seasons[1],
            self._mixture(hats(x, self.draws[:, 1:], at), alpha),
        )
        lower, upper = self._limits(own, *mixture, alpha) - own
        gaps = [np.interp(x, x[at], row) for row in (0 * own, lower.clip(max=0), upper.clip(0))]
        return np.exp(np.minimum(logs + gaps, 300))

    @cached_property
    def astray(self) -> Indices:
        """Rows of the first and last times of stretches that the `line` does not describe.

        These are the segments and the short runs of times whose rise is not taken from it.
        """
        size, edges = len(self.lines.x), self.edges
        at, off = np.r_[0 : size - 1 : 1 + size // _BAND_POINTS, size - 1], np.zeros(size, bool)
        for starts, ends, alpha in (edges[:-1], edges[1:], 0.05), (at[:-_RUN], at[_RUN:], _ASTRAY):
            moved = self._rises(starts, ends, alpha)[0] != self.logs[ends] - self.logs[starts]
            for first, last in zip(starts[moved], ends[moved], strict=True):
                off[first:last] = True
        return np.flatnonzero(np.diff(np.r_[False, off])).reshape(-1, 2)
