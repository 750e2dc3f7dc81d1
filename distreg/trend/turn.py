"""A clear turn in a series: when it came, and how far the series went on each side."""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats, Indices, run_lengths, run_starts
from distreg.likelihood.mean import MeanModel
from distreg.trend.band import plateau_limits
from distreg.trend.blocks import BlockMeans
from distreg.trend.change import Ends
from distreg.trend.reversal import LEVEL, TurningFit


@dataclass(frozen=True, eq=False)
class Turn:
    """The turn at a `position`, up from a `valley` or else down. The fields are saved.

    Attributes
    ----------
    windows
        The first and the one-past-last position of the times at the start, the turn and the end.
    legs
        The comparison of each of those with the next.
    starts, means, variances, rate_shares
        The plateaus of the fit that turns, as in `Findings`.
    """

    position: int
    valley: bool
    windows: Indices
    legs: tuple[Ends, ...]
    starts: Indices
    means: Floats
    variances: Floats
    rate_shares: Floats

    @classmethod
    def of(cls, fit: TurningFit, blocks: BlockMeans, ends: Ends, cycle: int) -> "Turn":
        """Describe a fit by runs of times like the `ends`, of which a `cycle` has so many."""
        position, valley, means = fit.likeliest
        firsts = run_starts(np.diff(means) != 0)
        starts = np.r_[0, fit.monotone.series.positions[firsts[1:]]]
        runs = blocks.of(starts, run_lengths(starts, blocks.n_times))
        windows, legs = _legs(blocks, ends, cycle, position, 1 if valley else -1)
        plateaus = starts, means[firsts], runs.variances, runs.rate_shares
        return cls(position, valley, windows, legs, *plateaus)

    def limits(self, mean_model: MeanModel, alpha: float) -> Floats:
        """Give a row of the plateaus' lower limits, and one of their upper limits."""
        means, df = self.means, self.legs[0].df
        edge = 1 + int(means.argmin() if self.valley else means.argmax())
        limits = [
            plateau_limits(
                mean_model, means[arm], self.variances[arm], alpha, df, self.rate_shares[arm]
            )
            for arm in [slice(edge), slice(edge, None)][: 1 + (edge < len(means))]
        ]
        return np.hstack(limits)


def _legs(
    blocks: BlockMeans, ends: Ends, cycle: int, turn: int, sign: int
) -> tuple[Indices, tuple[Ends, ...]]:
    """Compare the start with the times about the turn, and those with the end.

    The runs are as long as the `ends`, where an arm has room, and whole numbers of a `cycle`. They
    are made longer if that is too few times to show both moves, of which the second has the `sign`.
    """

    def whole(size: int) -> int:
        return size - size % cycle or size

    first, last = ends.runs(blocks.n_times)
    before, after = turn - first.start, last.stop - 1 - turn
    tried = []
    for size in (ends.size, 2 * ends.size, 4 * ends.size):
        width = whole(min(size, 2 * (min(before, after) // 3) + 1))
        middle = range(turn - width // 2, turn - width // 2 + width)
        room = middle.start - first.start, last.stop - middle.stop
        early, late = (whole(min(size, (each + 1) // 2)) for each in room)
        runs = range(first.start, first.start + early), middle, range(last.stop - late, last.stop)
        legs = Ends.between(blocks, *runs[:2]), Ends.between(blocks, *runs[1:])
        tried.append((np.array([(run.start, run.stop) for run in runs]), legs))
        moves = (leg.table(blocks.plateaus.factor.mean_model, LEVEL)[2] for leg in legs)
        if all(np.all(way * move > 0) for way, move in zip((-sign, sign), moves, strict=True)):
            return tried[-1]
    return tried[0]
