"""Place the few jumps of a long factor: the best ones for given slopes, then refit, in turn."""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.constraints.chain import ChainSet
from distreg.constraints.isotonic import JumpsSet
from distreg.constraints.segments import Segmentation
from distreg.constraints.sets import Set
from distreg.likelihood.links import LogLink, PowerLink
from distreg.likelihood.start import starting_predictor
from distreg.likelihood.unit import PowerLoss, SquaredLoss
from distreg.solvers.branching import Descend, restricted
from distreg.solvers.long_factor import FactorDesign
from distreg.solvers.problem import Problem, Solution, Start

_MAX_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Candidates:
    """The plateaus of a monotone fit, by their first levels, and the best ways to merge them.

    A saving of `segments` is half a deviance.
    """

    starts: Indices
    segments: Segmentation

    @classmethod
    def at(cls, factor: FactorDesign, sign: float, params: Floats) -> "Candidates":
        """Hold the slopes of a fit, and pool what that leaves to the levels."""
        levels, slopes = factor.split(params)
        order, unit = factor.filled(ChainSet(factor.effects, sign)), factor.unit
        if factor.bare or not unit.bounded:
            order = factor.on_means(order)
            response, weights = factor.working_data(levels, slopes)
        else:
            # A level alone need not be a valid linear predictor, so stay on the link's scale.
            unit = SquaredLoss(PowerLink(1.0))
            response, weights = _linearised(factor, levels, slopes)
        pooled, starts = order.pool(response, weights, pinned=False)
        means, weights = np.clip(pooled[starts], *unit.means), np.add.reduceat(weights, starts)
        middle = np.average(means, weights=weights)
        centre = starting_predictor(unit, np.array([middle]), middle)

        def divergence(values: Floats) -> Floats:
            return unit.evaluate(values, np.broadcast_to(centre, len(values)))[0]

        return cls(starts, Segmentation(means, weights, divergence))


def _linearised(factor: FactorDesign, levels: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    sample, unit, eta = factor.sample, factor.unit, factor.predictor(levels, slopes)
    information = unit.information(eta)
    # The information of a mean on its boundary is infinite.
    information = np.minimum(information, 1e3 * np.percentile(information, 10))
    weights = factor.total(sample.weights * information) + 1e-100
    score = factor.total(sample.weights * unit.evaluate(sample.response, eta)[1])
    return levels - score / weights, weights


def is_exact(factor: FactorDesign) -> bool:
    """Tell whether the levels' working data give the loss itself, so that one round is enough."""
    unit = factor.unit
    scales = isinstance(unit, PowerLoss | SquaredLoss) and isinstance(unit.link, LogLink)
    return factor.bare or (len(factor.others) == 0 and (unit.constant_curvature or scales))


def solve(
    problem: Problem, position: int, factor: FactorDesign, descend: Descend, start: Start | None
) -> Solution:
    """Minimise with few jumps in the penalty at `position`; to a local optimum unless exact."""
    region = problem.penalties[position].region
    assert isinstance(region, JumpsSet)

    def fit(cover: Set, start: Start | None) -> Solution:
        return descend(restricted(problem, [position], [cover]), start)

    last, best, tried = fit(region.cover(region.windows), start), None, set()
    if not region.split(region.windows, last.params[factor.columns]):
        return last
    for _ in range(1 if is_exact(factor) else _MAX_ROUNDS):
        candidates = Candidates.at(factor, region.sign, last.params)
        windows = region.before(candidates.starts[candidates.segments.cuts(region.jumps)])
        if windows in tried:
            break
        tried.add(windows)
        last = fit(region.cover(windows), Start(last.params))
        if best is None or last.history[-1] < best.history[-1]:
            best = last
    assert best is not None
    return best
