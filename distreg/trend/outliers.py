"""Find the single times that lie far off a series, such as a last month that is not yet complete.

A time is judged against its neighbours and the lines through them, so that neither a step nor a
kink passes for one. It must stand out from the scatter nearby, on the log scale too.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from distreg.arrays import Floats, Indices
from distreg.trend.series import Series

_FEWEST_TIMES, _NEARBY, _WANDERING = 10, 15, 3
# How often normal noise would put an end, or any inner time, so far from its true mean.
_CHANCE = 0.001


@dataclass(frozen=True)
class Outlier:
    """The `value` at a `position`, and the `usual` one beside it. The fields are saved."""

    position: int
    value: float
    usual: float


def find_outliers(series: Series) -> tuple[Outlier, ...]:
    """Give those of the first time, the last, and the one farthest out between, that stand out."""
    if (size := len(series)) < _FEWEST_TIMES:
        return ()
    rises = np.diff(series.logs if _has_logs(series) else series.values)
    spikes = np.minimum(np.abs(rises[1:]), np.abs(rises[:-1])) * (rises[1:] * rises[:-1] < 0)
    inner = 1 + int(np.argmax(spikes * np.sqrt(series.weights[1:-1])))
    found: dict[int, Outlier] = {}
    for at in (inner, 0, size - 1):
        first = int(np.clip(at - _NEARBY, 0, max(size - 2 * _NEARBY, 0)))
        near = np.arange(first, min(first + 2 * _NEARBY, size))
        near = near[~np.isin(near, [at, *found])]
        sides = [each for each in (near[near < at][::-1], near[near > at]) if len(each)]
        usual = float(np.mean([series.values[side[0]] for side in sides]))
        # An end may be an outlier itself, and would hide the other.
        if _stands_out(series, at, usual, sides, near[(near > 0) & (near < size - 1)]):
            found[at] = Outlier(int(series.positions[at]), float(series.values[at]), usual)
    return tuple(found[at] for at in sorted(found))


def _has_logs(series: Series) -> bool:
    return bool(series.assumed.grows and series.values.min() >= 0)


def _stands_out(series: Series, at: int, usual: float, sides: list[Indices], near: Indices) -> bool:
    """Judge a time by the times on its `sides`, nearest first, and by the scatter `near` it."""
    values, assumed = series.values, series.assumed
    at_end = len(sides) == 1
    needed = -special.stdtrit(0.6 * len(near), _CHANCE / (2 if at_end else 2 * len(series)))
    # A low end is so often unfinished that it needs less proof, and skew cannot explain it.
    unfinished = at_end and _has_logs(series) and values[at] < usual
    if at_end and not unfinished:
        # A lone neighbour is as noisy as the time itself.
        needed *= np.sqrt(2)
    if not (distance := _distance(series.places, values, at, sides)) > 0:
        return False
    means = np.convolve(np.pad(values[near], 1, "edge"), [1, 1, 1], "valid") / 3
    means, weights = np.r_[means, (usual + values[at]) / 2], series.weights[np.r_[near, at]]
    variances = series.mean_model.variance(means) / weights
    if not distance > needed * _spread(values[near], variances, assumed.scale or assumed.least):
        return False
    return (
        bool(unfinished)
        or not _has_logs(series)
        or bool(
            _distance(series.places, series.logs, at, sides)
            > needed * _spread(series.logs[near], np.ones(len(means)), 0.0)
        )
    )


def _distance(places: Floats, values: Floats, at: int, sides: list[Indices]) -> float:
    """Give how far a value lies outside its neighbours and the lines that lead to it."""
    # An end's only neighbour may be the one that is off.
    expected = [values[near] for side in sides for near in side[: 3 - len(sides)]]
    for near, far in ((side[0], far) for side in sides for far in side[1:5:3]):
        slope = (values[near] - values[far]) / ((places[near] - places[far]) or np.inf)
        expected.append(values[near] + slope * (places[at] - places[near]))
    return max(values[at] - max(expected), min(expected) - values[at])


def _spread(nearby: Floats, variances: Floats, least: float) -> float:
    """Give the standard deviation of the last of some times, from the values `nearby` before it.

    Second differences measure it, also over a few times, in which a series may wander further.
    """
    dispersion = least
    for lag in (1, _WANDERING) if len(nearby) > 4 * _WANDERING else (1,):
        before, middle, after = slice(-2 * lag), slice(lag, -lag), slice(2 * lag, None)
        spreads = variances[:-1][before] + 4 * variances[:-1][middle] + variances[:-1][after]
        squares = (nearby[before] - 2 * nearby[middle] + nearby[after]) ** 2
        dispersion = max(dispersion, np.mean(squares / np.where(spreads > 0, spreads, np.inf)))
    # Values with no scatter at all give no scale to judge by.
    exact = dispersion * variances[-1] <= (1e-9 * np.abs(nearby).max()) ** 2
    return np.inf if exact else float(np.sqrt(dispersion * variances[-1]))
