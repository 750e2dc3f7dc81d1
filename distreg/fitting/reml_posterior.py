"""How far the data leave the weights of smooths in doubt, and the fit with them.

Each weight's posterior is the restricted likelihood along it, with the others at their best, times
a prior that is flat in the effective degrees of freedom and has some mass on the straight line.
Unlike a normal approximation in the log weight, that holds at a line, where the weight is infinite.

The likelihood comes from a quadratic model of the deviance. Far from the fit that can promise much
too much, as from a count whose fitted mean is nearly zero, so distant weights have a limited say.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distreg.arrays import Floats
from distreg.fitting.reml_criterion import Trial
from distreg.linalg.square_root import triangle

_GRID = 150
# The line is as likely beforehand as a range of so many degrees of freedom.
_LINE = 1.25
# A weight fits a curve's mean roughness. Where it bends most, it may be this much rougher. That
# divides the weight, and multiplies the variance of the fits over the weights.
_ROUGHER = 3.0
# So far below its top log weight a curve is still straight, and its bends keep their digits.
_NEARLY_STRAIGHT = 9.0
# Towards low weights, the log-likelihood regains no more than this beyond a dip.
_MOST_REGAINED = 2.0
# A fit counts as lying at most so many standard errors off along each axis.
_FARTHEST = 4.0


class Doubt(NamedTuple):
    """How the fit moves with the weight at a `position`: by ``inv(H + S)`` times a force.

    The force acts on the coefficients that the weight penalises. It has a `mean`, and a covariance
    of ``root @ root.T``.
    """

    position: int
    mean: Floats
    root: Floats


def average(best: Trial, lower: Floats, upper: Floats) -> tuple[Floats, list[Doubt]]:
    """Give the log weights at which to measure errors, and the doubts about the fit at those.

    They spend the posterior mean of the degrees of freedom, and are then lowered as far as the
    curve is likely to bend. The criterion is least at `best`, between `lower` and `upper`.
    """
    logs, posteriors = best.logs.copy(), {}
    for at, grid, edf, mass in _posteriors(best, lower, upper):
        logs[at] = np.interp(-mass @ edf, -edf, grid) - (1 - mass[-1]) * np.log(_ROUGHER)
        posteriors[at] = grid, mass
    doubts = []
    for at, section in best.at(logs).sections():
        if at in posteriors:
            grid, mass = posteriors[at]
            forces = section.forces(grid, _FARTHEST)
            mean = mass @ forces
            spread = np.sqrt(_ROUGHER * mass)[:, None] * (forces - mean)
            doubts.append(Doubt(at, mean, triangle(spread).T))
    return logs, doubts


def _posteriors(
    best: Trial, lower: Floats, upper: Floats
) -> Iterator[tuple[int, Floats, Floats, Floats]]:
    """Give each weight that matters, with a grid, its degrees of freedom and its probabilities."""
    near = best.at(np.minimum(best.logs, upper - _NEARLY_STRAIGHT))
    for at, section in near.sections():
        grid = np.linspace(lower[at], upper[at], _GRID)
        edf, rise = section.edf(grid), section.rise(grid)
        if not edf[0] - edf[-1] > 1e-6:
            continue
        below = rise[np.searchsorted(grid[:-1], near.logs[at]) :: -1]
        np.maximum(below, np.maximum.accumulate(below) - _MOST_REGAINED, out=below)
        prior = -np.gradient(edf).clip(max=0)
        prior[-1] += _LINE
        mass = prior * np.exp(rise.min() - rise)
        yield at, grid, edf, mass / mass.sum()
