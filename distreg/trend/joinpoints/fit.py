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
from distreg.trend.joinpoints.choice import Choice, noise_of, overdispersion, seasons_of
from distreg.trend.joinpoints.hinges import Hinges, linearised, whitened

# The autocorrelations that are averaged over, and their chances before the data.
_CORRELATIONS = np.array([0.0, 0.15, 0.3, 0.45, 0.6, 0.72, 0.82, 0.9, 0.96])
_PRIORS = np.array([0.6, 0.1, 0.09, 0.07, 0.05, 0.04, 0.025, 0.015, 0.01])
_BAND_POINTS, _HALVINGS = 80, 26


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
        dispersion = noise_of(lines, line, 0.0).dispersion
        if least:
            factors = lines.weights / choice.lines.weights
            factors = overdispersion(lines, line) if choice.lines is lines else factors
            lines, least = replace(lines, weights=lines.weights / factors), 1 / factors.mean()
        tried, priors = _CORRELATIONS, _PRIORS
        if correlation is not None:
            tried, priors, least = np.array([correlation]), np.ones(1), least * (1 - correlation**2)
        hinges = Hinges(lines, line, len(choice.fits[-1].joins), tried)
        draws = placed = hinges.sample(line.joins, priors, least or 1e-300, fixed=True)
        if len(choice.fits) > 1:
            draws = hinges.sample(line.joins, priors, least or 1e-300, fixed=False)
        counts = np.sum(placed.T[1:, :, None] == np.arange(len(lines.x)), axis=1)
        draws, repeats = np.unique(draws.astype(np.int16), axis=0, return_counts=True)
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

    @cached_property
    def _fits(self) -> tuple[Floats, Floats, Floats]:
        """Each draw's heights at its knots, their covariance, and its degrees of freedom."""
        (y, weights), size, parts = linearised(self.lines, self.line), self.draws.shape[1] + 1, []
        for rows in slices(len(self.draws), max(20_000 // len(y), 1)):
            joins, correlations = self.draws[rows, 1:], self.correlations[self.draws[rows, 0], None]
            design = whitened(self.lines.design(joins), correlations[:, None], weights)
            target = whitened(np.tile(y, (len(joins), 1)), correlations, weights)
            inverses = np.linalg.inv(regular(design @ design.transpose(0, 2, 1)))
            slopes = (inverses @ (design @ target[:, :, None]))[:, :, 0]
            df = len(y) - design.any(axis=2).sum(axis=1)
            squares = np.sum((target - (slopes[:, None] @ design)[:, 0]) ** 2, axis=1)
            dispersions = np.maximum(squares / df, self.least)[:, None, None]
            parts.append((slopes[:, :size], dispersions * inverses[:, :size, :size], df))
        heights, covariances, dfs = map(np.concatenate, zip(*parts, strict=True))
        return heights, covariances, dfs

    def _limits(self, contrasts: Floats, estimates: Floats, alpha: float) -> Floats:
        """Give a row of estimates with limits for contrasts by draw, knot and estimate."""
        normal, (heights, covariances, dfs) = critical_value(alpha), self._fits
        means = (heights[:, None] @ contrasts)[:, 0]
        errors = np.sqrt(np.abs(np.sum(contrasts * (covariances @ contrasts), axis=1))) + 1e-100
        distinct, codes = np.unique(dfs, return_inverse=True)
        errors *= -special.stdtrit(distinct, alpha / 2)[codes, None] / normal
        shares, limits = self.repeats / self.repeats.sum(), []
        for sign in (1, -1):
            own = sign * means - normal * errors
            low, high = own.min(axis=0), own.max(axis=0)
            # A few lines may be far less sure than the rest, so the halving is on a scale like log.
            centre, unit = sign * estimates, errors.min(axis=0)
            low, high = np.arcsinh((low - centre) / unit), np.arcsinh((high - centre) / unit)
            for _ in range(_HALVINGS):
                point = centre + unit * np.sinh(middle := (low + high) / 2)
                below = shares @ special.ndtr((point - sign * means) / errors) < alpha / 2
                low, high = np.where(below, middle, low), np.where(below, high, middle)
            limits.append(sign * np.minimum(point, centre))
        return np.array([estimates, *limits])

    def slopes(self, starts: Indices, ends: Indices, alpha: float) -> Floats:
        """Give rows of the mean slopes between pairs of times, and of their two limits."""
        x, joins = self.lines.x, self.draws[:, 1:]
        spans, rises = x[ends] - x[starts], self.logs[ends] - self.logs[starts]
        contrasts = (hats(x, joins, ends) - hats(x, joins, starts)) / spans
        table = self._limits(contrasts, rises / spans, alpha)
        # What is only rounding must not pass for a trend.
        return np.where(abs(table * spans) < 1e-9, 0.0, table)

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
        return np.array([both[0, 0], both[1].min(axis=0), both[2].max(axis=0)])

    def join_limits(self, alpha: float) -> Indices:
        """Give a row of the earliest positions of the joins, and one of the latest."""
        shares = np.cumsum(self.join_counts, axis=1) / self.join_counts.sum(axis=1)[:, None]
        first, last = np.argmax(shares > alpha / 2, axis=1), np.argmax(shares >= 1 - alpha / 2, 1)
        return np.array([np.minimum(first, self.line.joins), np.maximum(last, self.line.joins)])

    def band(self, alpha: float) -> Floats:
        """Give a row of the trend at each time, and rows of its pointwise limits."""
        x, logs = self.lines.x, self.logs
        at = np.union1d(np.linspace(0, len(x) - 1, _BAND_POINTS).round().astype(int), self.edges)
        table = self._limits(hats(x, self.draws[:, 1:], at), logs[at] - self._seasons[1], alpha)
        gaps = [np.interp(x, x[at], row - table[0]) for row in table]
        return np.exp(np.minimum(logs + gaps, 300))
