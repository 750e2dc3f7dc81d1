"""Search on some of the rows, and estimate on the rest (Cox 1975)."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.constraints.base import number
from distreg.constraints.chosen import Chosen
from distreg.design.sample import Sample
from distreg.errors import DistregError, warn
from distreg.results.estimates import Estimates
from distreg.results.fit import Fit, estimate
from distreg.results.options import Options
from distreg.results.path import Path
from distreg.results.specification import Specification
from distreg.results.tuning import Variant, follow, values_of, vary


def fit_split(
    specification: Specification,
    options: Options,
    train: Any,
    settings: Mapping[str, Any],
    wrap: Callable[[Fit], Estimates],
) -> Fit:
    """Give the fit to the rows that the search did not see. `settings` has values to try."""
    if not 0 < (share := number(train, "train")) < 1:
        raise DistregError(f"train must be a share between 0 and 1, not {train!r}.")
    if len(settings) > 1:
        raise DistregError(f"fit_split chooses one setting, not {' and '.join(settings)}.")
    if not settings and all(region.convex for _, region in specification.bound):
        raise DistregError("No constraint calls for a search, so no split is needed. Use fit().")
    sample = specification.dataset.rows.in_memory("A split")
    repeats = sample.repeats * (sample.weights > 0)
    first = _training_repeats(sample, options, share, np.random.default_rng(options.settings.seed))
    if not (first.any() and (repeats - first).any()):
        raise DistregError(f"train={share:g} leaves one part without a row. Choose another share.")
    training, rest = (_part(specification, options, own) for own in (first, repeats - first))

    variants = [
        vary(*training, name, v) for name in settings for v in values_of(name, settings[name])
    ]
    fits = list(follow(variants or [training]))
    found = fits[0]
    if len(fits) > 1:
        found = Path("k", range(len(fits)), list(map(wrap, fits))).best("ebic")._fit
    if not found.solution.converged:
        warn(f"The search on the training rows did not converge. {found.solution.advice}")
    pairs = zip(found.specification.constraints, found.specification.bound, strict=True)
    chosen = tuple(Chosen.at(each, *bound, found.projected) for each, bound in pairs)
    return estimate(replace(rest[0], constraints=chosen), rest[1])


def _training_repeats(
    sample: Sample, options: Options, share: float, rng: np.random.Generator
) -> Floats:
    """Give how many of each row's observations go to the search."""
    rows, repeats = np.flatnonzero(sample.weights), np.zeros(len(sample.weights))
    own = sample.repeats[rows]
    if options.cov_type == "HAC":
        taken = np.arange(len(rows)) < share * len(rows)
    elif options.cov_type == "cluster":
        groups = options.cov_kwds["groups"]
        if len(groups) > 1:
            raise DistregError("Rows that are clustered in two ways cannot be split. Use one way.")
        taken = (rng.permutation(groups.max() + 1) < round(share * (groups.max() + 1)))[groups[0]]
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
