"""Draw responses from a family, and split counts into independent parts."""

from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np
from numpy.random import Generator

from distreg.arrays import Floats, Indices
from distreg.design.sample import Sample
from distreg.errors import DistregError
from distreg.likelihood.base import Likelihood, Sampler
from distreg.likelihood.links import TINY
from distreg.likelihood.unit import BinomialLoss, NegativeBinomialLoss, UnitLoss


def whole_numbers(values: Floats, name: str) -> Indices:
    """Give counts as integers, or raise a DistregError."""
    if np.any(np.abs(values - np.rint(values)) > 1e-8):
        raise DistregError(
            f"This bootstrap draws whole observations, so {name} must be whole numbers. For "
            "weights of another kind use var_weights and kind='rows'."
        )
    return np.rint(values).astype(np.int64)


def cannot_draw(problem: str) -> NoReturn:
    """Raise the error for a model that has no distribution."""
    raise DistregError(f"{problem}, so responses cannot be drawn. Use kind='rows'.")


def check_dispersion(likelihood: Likelihood, scale: float) -> None:
    """Raise a DistregError unless the family has a distribution of this dispersion."""
    if not scale > 0:
        cannot_draw("The fit has no estimate of the dispersion")
    if likelihood.fixed_scale and scale != 1:
        cannot_draw(f"There is no {likelihood.name} distribution with a dispersion of {scale:.3g}")


def _binomial(mean: Floats, weights: Floats, generator: Generator) -> Floats:
    return generator.binomial(np.rint(weights).astype(np.int64), mean.clip(0, 1)) / np.rint(weights)


def _negative_binomial(alpha: float, mean: Floats, weights: Floats, generator: Generator) -> Floats:
    return generator.poisson(generator.gamma(weights / alpha, alpha * mean)) / weights


def _tweedie(power: float, mean: Floats, weights: Floats, generator: Generator) -> Floats:
    if power == 0:
        return generator.normal(mean, 1 / np.sqrt(weights))
    if power == 1:
        return generator.poisson(mean * weights) / weights
    if power == 2:
        return np.maximum(generator.gamma(weights, mean / weights), TINY * mean)
    if power == 3:
        return generator.wald(mean, weights)
    n_events = generator.poisson(weights * mean ** (2 - power) / (2 - power))
    shape = n_events * (2 - power) / (power - 1)
    return generator.gamma(shape, (power - 1) * mean ** (power - 1) / weights)


def sampler_of(unit: UnitLoss, mean: Floats, weights: Floats, scale: float) -> Sampler:
    """Give the sampler of the distribution behind a loss."""
    if isinstance(unit, BinomialLoss):
        whole_numbers(weights, "the numbers of trials")
        return partial(_binomial, mean, weights / scale)
    if isinstance(unit, NegativeBinomialLoss):
        return partial(_negative_binomial, unit.alpha, mean, weights / scale)
    power = getattr(unit, "power", 0.0)
    if not (power in (0, 3) or 1 <= power <= 2):
        cannot_draw(f"There is no sampler for a Tweedie power of {power:g}")
    return partial(_tweedie, power, mean, weights / scale)


def thin_events(sample: Sample, events: Indices, share: float, rng: Generator) -> list[Sample]:
    """Deal each Poisson event to one of two parts, which share the exposure under the log link."""
    first, offset = rng.binomial(events, share), 0.0 if sample.offset is None else sample.offset
    return [
        replace(
            sample,
            response=own.astype(float),
            offset=offset + np.full(len(own), np.log(part)),
            exposure=None if sample.exposure is None else sample.exposure * part,
        )
        for own, part in ((first, share), (events - first, 1 - share))
    ]


def thin_trials(sample: Sample, outcomes: Indices, share: float, rng: Generator) -> list[Sample]:
    """Deal each trial to one of two parts. `outcomes` has a row of successes and of failures."""
    first = rng.binomial(outcomes, share)
    return [
        replace(sample, response=own[0] / np.maximum(trials, 1), trials=trials)
        for own in (first, outcomes - first)
        for trials in [own.sum(axis=0, dtype=float)]
    ]
