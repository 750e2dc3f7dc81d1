"""The change from the start of a series to its end.

Each end is a plain mean of the adjusted data, since a monotone fit overshoots there. Its limits
are by the likelihood ratio, and those of the difference and the ratio are recovered from them (the
MOVER of Zou and Donner 2008), which keeps the skew of small counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from distreg.arrays import Floats
from distreg.inference.intervals import critical_value
from distreg.likelihood.mean import MeanModel
from distreg.trend.band import mean_limits
from distreg.trend.blocks import BlockMeans
from distreg.trend.plateaus import Plateaus
from distreg.trend.seasons import Cycle
from distreg.trend.timeline import Timeline

ROWS, COLUMNS = ("start", "end", "difference", "ratio"), ("estimate", "lower", "upper")
WINDOW, _LARGEST_LOG = 0.1, 100


def window_size(window: float, n_times: int) -> int:
    """Give the number of times in a share of the series."""
    return int(np.clip(round(window * n_times), 1, n_times // 2))


def default_size(line: Timeline, cycles: Sequence[str | float]) -> tuple[int, int]:
    """Give the times at each end, and those in the longest cycle that fits there.

    The former are about a tenth of all, in whole turns of that cycle.
    """
    places, size = line.places, window_size(WINDOW, len(line.places))
    for length in sorted((Cycle.of(name, line).length for name in cycles), reverse=True):
        turns = max(round(WINDOW * (np.ptp(places) + line.step) / length), 1)
        reach = turns * length - line.step / 2
        whole = max(np.sum(places < places[0] + reach), np.sum(places > places[-1] - reach))
        if whole <= len(places) // 2:
            return int(whole), round(whole / turns)
    return size, 1


def _runs(n_times: int, size: int, trim: tuple[int, int]) -> tuple[range, range]:
    kept = range(trim[0], n_times - trim[1])
    return kept[:size], kept[-size:]


def lift_of(plateaus: Plateaus) -> float:
    """Give the mean averaged over the rows' covariates, over the mean at their averages.

    Under the log link that is one factor at all times. The former is the predictive margin, which
    is on the scale of the data; the latter is a geometric mean, and can be far below any of them.
    """
    factor, sample = plateaus.factor, plateaus.factor.sample
    if len(factor.others) == 0 or not factor.likelihood.logarithmic:
        return 1.0
    slopes = factor.split(plateaus.params)[1]
    sizes = sample.weights * (1.0 if sample.exposure is None else sample.exposure)
    effects = factor.covariates @ slopes - plateaus.shown_at @ slopes
    logged = special.logsumexp(effects, b=sizes / sizes.sum())
    return float(np.exp(logged)) if abs(logged) < _LARGEST_LOG else 1.0


@dataclass(frozen=True, eq=False)
class Ends:
    """The means of the first and the last `size` times. The fields are part of the saved format.

    `variances` are multiples of the variance function, and have `df` degrees of freedom. The
    `means` are at average covariates, and are quoted times `lift`, from `lift_of`.
    `rate_shares` are as in `Runs`, and `trim` counts the outliers beyond each run.
    """

    size: int
    means: Floats
    variances: Floats
    correlation: float
    df: float
    lift: float = 1.0
    rate_shares: Floats | float = 0.0
    trim: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, blocks: BlockMeans, size: int) -> "Ends":
        """Average so many times at each end, beginning with the outermost that have any weight."""
        n_times, counted = blocks.n_times, np.flatnonzero(blocks.plateaus.factor.weights)
        trim = int(counted[0]), int(n_times - 1 - counted[-1])
        size = min(size, (n_times - sum(trim)) // 2)
        return replace(cls.between(blocks, *_runs(n_times, size, trim)), trim=trim)

    @classmethod
    def between(cls, blocks: BlockMeans, start: range, end: range) -> "Ends":
        """Average two runs of times. The `size` is that of the first."""
        both = blocks.of(np.array([start.start, end.start]), np.array([len(start), len(end)]))
        means, variances, shares, shared = both
        with np.errstate(all="ignore"):
            correlation = np.nan_to_num(shared[0] @ shared[1] / np.sqrt(variances.prod()))
        correlation, lift = float(np.clip(correlation, -1, 1)), lift_of(blocks.plateaus)
        return cls(len(start), means, variances, correlation, blocks.noise.df, lift, shares)

    def runs(self, n_times: int, size: int | None = None) -> tuple[range, range]:
        """Give the positions of the first and the last times, by default of those averaged."""
        return _runs(n_times, min(size or self.size, (n_times - sum(self.trim)) // 2), self.trim)

    def quoted(self, table: Floats) -> Floats:
        """Give a `table` with its levels averaged over the rows' covariates."""
        return table * np.array([self.lift, self.lift, self.lift, 1.0])[:, None]

    @np.errstate(all="ignore")
    def table(self, mean_model: MeanModel, alpha: float) -> Floats:
        """Give the estimate and the limits of each of `ROWS`."""
        quantile = critical_value(alpha, max(self.df, 1.0))
        lower, upper = mean_limits(
            mean_model, self.means, self.variances, quantile, alpha, self.rate_shares
        )
        (start, end), r = self.means, self.correlation
        # For the lower limit of a change, the end lies low and the start high; and the reverse.
        of_end, of_start = np.abs([lower[1], upper[1]] - end), np.abs([upper[0], lower[0]] - start)
        reach = np.sqrt(of_end**2 + of_start**2 - 2 * r * of_end * of_start)
        # The ratios R at which ``end - R * start`` is as far from zero as its own reach.
        a, b, c = start**2 - of_start**2, end * start - r * of_end * of_start, end**2 - of_end**2
        sums = b + np.sqrt(np.maximum(b**2 - a * c, 0.0))
        ratio = [end / start, np.fmax(c[0] / sums[0], 0.0), sums[1] / a[1] if a[1] > 0 else np.inf]
        if not (start >= 0 and end >= 0 and start + end > 0):
            ratio = [np.nan] * 3
        elif np.isnan(reach).any():
            ratio[1:] = np.nan, np.nan
        ends = np.column_stack([self.means, lower, upper])
        return np.vstack([ends, end - start + np.r_[0, -reach[0], reach[1]], ratio])
