"""The change from the start of a series to its end.

Each end is a plain mean of the adjusted data, since a monotone fit overshoots there. Its limits
are by the likelihood ratio, and those of the difference and the ratio are recovered from them (the
MOVER of Zou and Donner 2008), which keeps the skew of small counts.
"""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats
from distreg.inference.intervals import critical_value
from distreg.likelihood.mean import MeanModel
from distreg.trend.band import mean_limits
from distreg.trend.blocks import BlockMeans

ROWS, COLUMNS = ("start", "end", "difference", "ratio"), ("estimate", "lower", "upper")
WINDOW = 0.1


def window_size(window: float, n_times: int) -> int:
    """Give the number of times in a share of the series."""
    return int(np.clip(round(window * n_times), 1, n_times // 2))


@dataclass(frozen=True, eq=False)
class Ends:
    """The means of the first and the last `size` times. The fields are part of the saved format.

    `variances` are multiples of the variance function, and have `df` degrees of freedom.
    """

    size: int
    means: Floats
    variances: Floats
    correlation: float
    df: float

    @classmethod
    def of(cls, blocks: BlockMeans, size: int) -> "Ends":
        """Average so many times at each end."""
        means, variances, shared = blocks.of(np.array([0, blocks.n_times - size]), size)
        with np.errstate(all="ignore"):
            correlation = np.nan_to_num(shared[0] @ shared[1] / np.sqrt(variances.prod()))
        return cls(size, means, variances, float(np.clip(correlation, -1, 1)), blocks.noise.df)

    @np.errstate(all="ignore")
    def table(self, mean_model: MeanModel, alpha: float) -> Floats:
        """Give the estimate and the limits of each of `ROWS`."""
        quantile = critical_value(alpha, max(self.df, 1.0))
        lower, upper = mean_limits(mean_model, self.means, self.variances, quantile, alpha)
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
