"""Notice a free effect for every few trials of a binary or categorical response.

With T trials to a level, the other coefficients are too large by about 1 / (T - 1), however many
levels there are (Neyman and Scott 1948; Breslow and Day 1980, section 7.1).
"""

import numpy as np

from distreg.design.sample import Sample
from distreg.fitting.optimum import Optimum
from distreg.inference.notes import IncidentalLevels

# Up to so many trials a level the bias earns a warning, and up to the next a note.
WARNED_TRIALS, _NOTED_TRIALS = 5, 20
_FEW_LEVELS = 10


def _trials(sample: Sample) -> tuple[float, bool]:
    """Count the trials, and tell whether some response is a share that comes from no count."""
    counts = sample.response * sample.weights
    shares = (sample.response % 1 != 0) & (np.abs(counts - np.round(counts)) > 1e-6)
    return float(np.maximum(sample.weights, 1.0).sum()), bool(shares.any())


def incidental_levels(optimum: Optimum) -> IncidentalLevels | None:
    """Give a note if the free levels of factors are many enough to bias the other coefficients."""
    loss, layout = optimum.problem.loss, optimum.specification.layout
    likelihood, absorbed = loss.likelihood, optimum.specification.dataset.encoder.absorbed
    binary = likelihood.mean_model is not None and likelihood.mean_model.responses == (0, 1)
    # The identity and the log link leave no such bias.
    if likelihood.bounded or not (binary or layout.labels):
        return None
    free, predictors = loss.ridge == 0, layout.predictors
    for penalty in optimum.problem.penalties:
        free[penalty.columns] = False
    terms = [each for each in predictors.terms if each.kind in ("factor", "steps", "interaction")]
    # A spline times a factor has many columns too, but its levels are few.
    curves = {name for each in predictors.terms if each.kind == "spline" for name in each.variables}
    runs = [(each.name, each.columns) for each in terms if curves.isdisjoint(each.variables)]
    runs = runs or [(f"{layout.names[own[0]]}, ...", own) for own in optimum.geometry.factors]
    runs = [(name, own) for name, own in runs if len(own) >= _FEW_LEVELS - 1 and free[own].all()]
    n_columns = sum(len(own) for _, own in runs)
    n_levels = max(likelihood.n_absorbed, 1) + n_columns
    if n_levels < _FEW_LEVELS or n_columns >= len(predictors.slopes):
        return None
    n_trials, n_fractional = loss.rows.sum(_trials)
    if n_fractional or n_trials > _NOTED_TRIALS * n_levels:
        return None
    names = (*(each.term.name for each in absorbed), *(name for name, _ in runs))
    return IncidentalLevels(names, n_trials / n_levels)
