"""Draw new rows like the fitted ones: by resampling them, or from the fitted model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.design.memory import require_dense
from distreg.design.sample import Sample
from distreg.errors import DistregError
from distreg.likelihood.family import Likelihood
from distreg.likelihood.links import TINY
from distreg.likelihood.unit import BinomialLoss, NegativeBinomialLoss

Generator = np.random.Generator
Draw = Callable[[Generator], Sample]
# Draws responses given the means, and the weights that divide their variances.
_Law = Callable[[Generator, Floats, Floats], Floats]


def _whole(values: Floats, name: str) -> Indices:
    if np.any(np.abs(values - np.rint(values)) > 1e-8):
        raise DistregError(
            f"This bootstrap draws whole observations, so {name} must be whole numbers. For "
            "weights of another kind use var_weights and kind='rows'."
        )
    return np.rint(values).astype(np.int64)


def _repeated(sample: Sample, counts: Floats) -> Sample:
    """Repeat rows through their frequency weights, and leave out those that were not drawn."""
    return replace(sample, freq_weights=counts.astype(float)).counted


def _rows(sample: Sample, repeats: Indices, generator: Generator) -> Sample:
    return _repeated(sample, generator.multinomial(repeats.sum(), repeats / repeats.sum()))


def _clusters(sample: Sample, repeats: Floats, codes: Indices, generator: Generator) -> Sample:
    size = codes.max() + 1
    drawn = np.bincount(generator.integers(size, size=size), minlength=size)
    return _repeated(sample, drawn[codes] * repeats)


def _blocks(sample: Sample, length: int, generator: Generator) -> Sample:
    """Join runs of neighbouring rows, which wrap around so that every row is as likely."""
    size = len(sample.response)
    starts = generator.integers(size, size=-(-size // length))
    rows = (starts[:, None] + np.arange(length)).ravel()[:size] % size
    return _repeated(sample, np.bincount(rows, minlength=size))


def resampler(sample: Sample, settings: Mapping[str, Any]) -> tuple[Draw, str]:
    """Resample whatever the settings of the covariance take to be independent, and name it."""
    repeats = sample.repeats
    if "lag_weights" in settings:
        length = len(settings["lag_weights"])
        return partial(_blocks, sample, length), f"blocks of {length:,} rows"
    if "groups" not in settings:
        return partial(_rows, sample, _whole(repeats, "freq_weights")), "rows"
    if len(settings["groups"]) > 1:
        raise DistregError("Clusters can be resampled in one way only. Refit with one of the two.")
    return partial(_clusters, sample, repeats, settings["groups"][0]), "clusters"


def _classes(generator: Generator, shares: Floats, weights: Floats) -> Floats:
    below = np.cumsum(shares[:, :-1], axis=1) < generator.random((len(shares), 1))
    return below.sum(axis=1).astype(float)


def _binomial(generator: Generator, mean: Floats, weights: Floats) -> Floats:
    return generator.binomial(np.rint(weights).astype(np.int64), mean.clip(0, 1)) / np.rint(weights)


def _negative_binomial(alpha: float, generator: Generator, mean: Floats, weights: Floats) -> Floats:
    return generator.poisson(generator.gamma(weights / alpha, alpha * mean)) / weights


def _tweedie(power: float, generator: Generator, mean: Floats, weights: Floats) -> Floats:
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


def _law(likelihood: Likelihood, weights: Floats, scale: float) -> _Law:
    unit, power = likelihood.unit, getattr(likelihood.unit, "power", 0.0)
    problem = None
    if likelihood.name == "Quasi":
        problem = "A Quasi family has no distribution"
    elif not scale > 0:
        problem = "The fit has no estimate of the dispersion"
    elif likelihood.fixed_scale and scale != 1:
        problem = f"There is no {likelihood.name} distribution with a dispersion of {scale:.3g}"
    elif not (power in (0, 3) or 1 <= power <= 2):
        problem = f"There is no sampler for a Tweedie power of {power:g}"
    elif likelihood.name == "Multinomial" and np.any(weights != 1):
        problem = "There is no Multinomial distribution with var_weights"
    if problem is not None:
        raise DistregError(f"{problem}, so responses cannot be drawn. Use kind='rows'.")
    if likelihood.name == "Multinomial":
        return _classes
    if isinstance(unit, BinomialLoss):
        _whole(weights, "the numbers of trials")
        return _binomial
    if isinstance(unit, NegativeBinomialLoss):
        return partial(_negative_binomial, unit.alpha)
    return partial(_tweedie, power)


def _simulated(
    sample: Sample, law: _Law, mean: Floats, weights: Floats, generator: Generator
) -> Sample:
    return replace(sample, response=law(generator, mean, weights))


def simulator(sample: Sample, likelihood: Likelihood, params: Floats, scale: float) -> Draw:
    """Keep the design, and draw each response from the fitted model."""
    if sample.freq_weights is not None:
        repeats = _whole(sample.freq_weights, "freq_weights")
        require_dense(int(repeats.sum()), sample.n_columns)
        rows = np.repeat(np.arange(len(repeats)), repeats)
        sample = replace(sample, freq_weights=None).take(rows)
    law = _law(likelihood, sample.weights, scale)
    mean = likelihood.mean(likelihood.predictor(sample, params))
    return partial(_simulated, sample, law, mean, sample.weights / scale)
