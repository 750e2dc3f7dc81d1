"""Place the few jumps of a factor: the best ones for given slopes, then refit, in turn.

With the slopes held, the rows of a level reduce to one working response and weight, as in IRLS,
and the set's dynamic programme gives the best jumps for those. Each turn is a step of block
coordinate descent, and one is exact where the working data give the loss itself.
"""

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.segments import squared
from distreg.constraints.sets import Divergence, Windows
from distreg.likelihood.factor import FactorDesign
from distreg.solvers.problem import Problem, Settings, Solution, Solver, Start

_MAX_ROUNDS = 20


def working_data(factor: FactorDesign, params: Floats) -> tuple[Floats, Floats, Divergence, bool]:
    """Give each level's working value and weight, their divergence, and whether they rise."""
    (levels, slopes), sample, mean_model = factor.split(params), factor.sample, factor.mean_model
    if factor.bare or not mean_model.bounded:
        response, weights = factor.working_data(levels, slopes)
        return (
            response,
            weights * (factor.weights > 0),
            mean_model.clipped_divergence,
            mean_model.increasing,
        )
    # A level alone need not be a valid linear predictor, so stay on the link's scale.
    eta = factor.predictor(levels, slopes)
    information = mean_model.information(eta)
    # The information of a mean on its boundary is infinite.
    information = np.minimum(information, 1e3 * np.percentile(information, 10))
    weights = factor.total(sample.weights * information)
    score = factor.total(sample.weights * factor.evaluate(eta)[1])
    return levels - score / (weights + 1e-100), weights / 2, squared, True


def solve(
    problem: Problem, factor: FactorDesign, convex: Solver, settings: Settings, start: Start | None
) -> Solution | None:
    """Minimise, locally unless the factor `reduces_exactly`; None if the set has no jumps."""
    position = problem.position(factor.columns)
    if (region := problem.penalties[position].region.segmented) is None:
        return None

    def fit(windows: Windows, start: Start | None) -> Solution:
        return convex(problem.with_sets([position], [region.cover(windows)]), settings, start)

    # The slopes are first those beside no jump, and then those beside any number of them.
    tried: dict[Windows, Solution] = {(): fit((), start)}
    for last in [tried[()]] + ([] if factor.reduces_exactly else [fit(region.windows, start)]):
        for _ in range(1 if factor.reduces_exactly else _MAX_ROUNDS):
            values, weights, divergence, increasing = working_data(factor, last.params)
            if (
                windows := region.place(values, weights, divergence, increasing=increasing)
            ) in tried:
                break
            tried[windows] = last = fit(windows, Start(last.params))
    return min(tried.values(), key=lambda each: each.history[-1])
