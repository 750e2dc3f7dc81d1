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
from distreg.likelihood.base import Likelihood, Sampler
from distreg.likelihood.simulation import whole_numbers

Generator = np.random.Generator
Draw = Callable[[Generator], Sample]


def _repeated(sample: Sample, counts: Floats) -> Sample:
    """Repeat rows through their frequency weights, and leave out those that were not drawn."""
    return replace(sample, freq_weights=counts.astype(float)).counted


def _rows(sample: Sample, repeats: Indices, generator: Generator) -> Sample:
    return _repeated(sample, generator.multinomial(repeats.sum(), repeats / repeats.sum()))


def _clusters(sample: Sample, repeats: Floats, codes: Indices, generator: Generator) -> Sample:
    size = codes.max() + 1
    drawn = np.bincount(generator.integers(size, size=size), minlength=size)
    return _repeated(sample, drawn[codes] * repeats)


def _groups(sample: Sample, groups: Indices, generator: Generator) -> Sample:
    """Draw groups of dependent rows, each of which stands for as many as its frequency weight."""
    repeats = whole_numbers(sample.repeats[np.unique(groups, return_index=True)[1]], "freq_weights")
    drawn = generator.multinomial(repeats.sum(), repeats / repeats.sum())
    return _repeated(sample, drawn[groups] * sample.repeats / repeats[groups])


def _blocks(sample: Sample, length: int, generator: Generator) -> Sample:
    """Join runs of neighbouring rows, which wrap around so that every row is as likely."""
    size = len(sample.response)
    starts = generator.integers(size, size=-(-size // length))
    rows = (starts[:, None] + np.arange(length)).ravel()[:size] % size
    return _repeated(sample, np.bincount(rows, minlength=size))


def resampler(
    sample: Sample, likelihood: Likelihood, settings: Mapping[str, Any]
) -> tuple[Draw, str]:
    """Resample whatever the likelihood and the covariance take to be independent, and name it."""
    repeats = sample.repeats
    if "lag_weights" in settings:
        length = len(settings["lag_weights"])
        return partial(_blocks, sample, length), f"blocks of {length:,} rows"
    if "groups" not in settings:
        if (groups := likelihood.sampling_units(sample, "the bootstrap")) is not None:
            return partial(_groups, sample, groups), "groups of rows"
        return partial(_rows, sample, whole_numbers(repeats, "freq_weights")), "rows"
    if len(settings["groups"]) > 1:
        raise DistregError("Clusters can be resampled in one way only. Refit with one of the two.")
    return partial(_clusters, sample, repeats, settings["groups"][0]), "clusters"


def _simulated(sample: Sample, sampler: Sampler, generator: Generator) -> Sample:
    return replace(sample, response=sampler(generator))


def simulator(sample: Sample, likelihood: Likelihood, params: Floats, scale: float) -> Draw:
    """Keep the design, and draw each response from the fitted model."""
    if sample.freq_weights is not None:
        if not likelihood.independent_responses:
            likelihood.refuse(
                "independent rows, into which to expand freq_weights", "Use kind='rows'."
            )
        repeats = whole_numbers(sample.freq_weights, "freq_weights")
        require_dense(int(repeats.sum()), sample.n_columns)
        rows = np.repeat(np.arange(len(repeats)), repeats)
        sample = replace(sample, freq_weights=None).take(rows)
    return partial(_simulated, sample, likelihood.sampler(sample, params, scale))
