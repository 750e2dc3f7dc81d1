"""Search on one part of the data, and estimate on the rest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Indices
from distreg.constraints.base import number
from distreg.constraints.chosen import Chosen
from distreg.constraints.tunable import Tunable
from distreg.design.sample import Sample
from distreg.errors import DistregError, warn
from distreg.fitting.options import Options
from distreg.fitting.specification import Specification
from distreg.inference.fit import Fit, estimate
from distreg.selection.path import Path
from distreg.selection.tuning import Variant, follow, values_of, vary

# With no more rows than this for each level, a split of the rows would leave levels empty.
_FEW_ROWS = 8


def fit_split(
    specification: Specification,
    options: Options,
    train: Any,
    settings: Mapping[str, Any],
) -> Fit:
    """Give the fit to the rows that the search did not see. `settings` has values to try."""
    if not 0 < (share := number(train, "train")) < 1:
        raise DistregError(f"train must be a share between 0 and 1, not {train!r}.")
    if len(settings) > 1:
        raise DistregError(f"fit_split chooses one setting, not {' and '.join(settings)}.")
    if not settings and all(region.convex for _, region in specification.bound):
        raise DistregError("No constraint calls for a search, so no split is needed. Use fit().")
    rng = np.random.default_rng(options.settings.seed)
    training, rest = _thinned(specification, options, share, rng) or _by_rows(
        specification, options, share, rng
    )

    variants = [
        vary(*training, name, value)
        for name in settings
        for value in values_of(name, settings[name])
    ]
    found, *others = fits = list(follow(variants or [training]))
    if others:
        # The training rows are few, so any setting may buy too many parameters.
        setting = Tunable(next(iter(settings)), saturates=True)
        found = Path(setting, range(len(fits)), fits, lambda fit: fit).best("ebic")
    if not found.solution.converged:
        warn(f"The search on the training rows did not converge. {found.solution.advice}")
    pairs = zip(found.specification.constraints, found.specification.bound, strict=True)
    chosen = tuple(Chosen.at(each, *bound, found.projected) for each, bound in pairs)
    return estimate(replace(rest[0], constraints=chosen), rest[1])


def _thinned(
    specification: Specification, options: Options, share: float, rng: np.random.Generator
) -> list[Variant] | None:
    """Split each row's own events or trials, if a factor has too few rows for each level.

    The parts are independent only without overdispersion.
    """
    sample, likelihood = specification.dataset.rows.in_memory("A split"), specification.likelihood
    widths = (len(term.columns) for term in specification.layout.terms if term.effects)
    trusted = options.scale is None and options.cov_type == "nonrobust"
    unweighted = sample.freq_weights is None and sample.var_weights is None
    if not (trusted and unweighted) or len(sample.response) > _FEW_ROWS * max(widths, default=0):
        return None
    parts = likelihood.thinned(sample, share, rng)
    return [(specification.with_rows(part), options) for part in parts] if parts else None


def _by_rows(
    specification: Specification, options: Options, share: float, rng: np.random.Generator
) -> list[Variant]:
    sample = specification.dataset.rows.in_memory("A split")
    groups = specification.likelihood.sampling_units(sample.counted, "fit_split")
    first = _training_repeats(sample, options, groups, share, rng)
    rest = sample.repeats * (sample.weights > 0) - first
    if not (first.any() and rest.any()):
        raise DistregError(f"train={share:g} leaves one part without a row. Choose another share.")
    return [_part(specification, options, own) for own in (first, rest)]


def _training_repeats(
    sample: Sample, options: Options, groups: Indices | None, share: float, rng: np.random.Generator
) -> Floats:
    """Give how many of each row's observations go to the search, keeping `groups` whole."""
    rows, repeats = np.flatnonzero(sample.weights), np.zeros(len(sample.weights))
    own = sample.repeats[rows]
    if options.cov_type == "cluster":
        groups, *others = options.cov_kwds["groups"]
        if others:
            raise DistregError("Rows that are clustered in two ways cannot be split. Use one way.")
    if options.cov_type == "HAC":
        taken = np.arange(len(rows)) < share * len(rows)
    elif groups is not None:
        taken = (rng.permutation(groups.max() + 1) < round(share * (groups.max() + 1)))[groups]
    elif own.max() > 1 and not (own % 1).any():
        repeats[rows] = rng.binomial(own.astype(np.int64), share)
        return repeats
    else:
        taken = rng.permutation(len(rows)) < round(share * len(rows))
    repeats[rows] = own * taken
    return repeats


def _part(specification: Specification, options: Options, repeats: Floats) -> Variant:
    """Give the model and the options for the rows that have some repeats."""
    dataset, rows = specification.dataset, np.flatnonzero(repeats)
    whole = dataset.rows.in_memory("A split")
    sample = whole.take(rows)
    if sample.freq_weights is not None:
        sample = replace(sample, freq_weights=repeats[rows])
    if options.cov_type == "cluster":
        groups = pd.factorize(options.cov_kwds["groups"][0][repeats[whole.weights > 0] > 0])[0]
        if groups.max() == 0:
            raise DistregError("A part would have one cluster. A split needs at least four.")
        options = replace(options, cov_kwds=options.cov_kwds | {"groups": groups[None]})
    assert dataset.source is not None
    complete = dataset.source.complete.copy()
    complete[complete] = repeats > 0
    dataset = replace(dataset, rows=sample, source=replace(dataset.source, complete=complete))
    return replace(specification, dataset=dataset), options
