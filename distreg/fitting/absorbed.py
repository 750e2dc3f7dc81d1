"""Turn a model whose formula has a ``|`` into one of the other coefficients."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from distreg.arrays import Mask
from distreg.design.dataset import Dataset
from distreg.design.formulas.parser import as_dummies
from distreg.errors import DistregError
from distreg.fitting.specification import Specification
from distreg.likelihood.absorbed import AbsorbedLikelihood, can_absorb
from distreg.likelihood.separation import separated_by_levels, separated_zeros, singletons


def with_absorbed(specification: Specification) -> Specification:
    """Profile out any absorbed factors, and leave out the rows that they fit perfectly.

    Singletons go first, and then separated rows, as in pyfixest. A coefficient that is constrained
    or smoothed is not free to separate rows.
    """
    dataset, likelihood = specification.dataset, specification.likelihood
    if not (terms := [each.term for each in dataset.encoder.absorbed]):
        return specification
    remedy = f"Write {as_dummies(terms)} among the predictors, in place of the part after the '|'."
    if not likelihood.single_index:
        likelihood.refuse("single linear predictor, which absorbing factors needs", remedy)
    if not can_absorb(likelihood, dataset.rows.in_memory("Absorbing factors").counted):
        raise DistregError(
            f"Under the {likelihood.link_name} link a mean may lie on the boundary of its range, "
            f"so no factor can be absorbed. {remedy}"
        )
    free = ~dataset.layout.in_smooths
    try:
        for selection, _ in specification.bound:
            free[selection.columns] = False
    except DistregError as error:
        names = {name for term in terms for name in re.findall(r"\w+", term.name)} - {"C"}
        if names.isdisjoint(re.findall(r"\w+", str(error))):
            raise
        raise DistregError(f"An absorbed factor cannot be constrained. {remedy} {error}") from None

    model = likelihood.require_mean_model("")
    dataset, n_singletons = _without(dataset, singletons)
    dataset, n_separated = _without(dataset, separated_by_levels, model)
    while (found := _without(dataset, separated_zeros, model, np.flatnonzero(free)))[1]:
        dataset, n_separated = found[0], n_separated + found[1]
    dataset = replace(dataset, n_singletons=n_singletons, n_separated=n_separated)
    return replace(
        specification, dataset=dataset, likelihood=AbsorbedLikelihood(likelihood, dataset.rows)
    )


def _without(dataset: Dataset, find: Callable[..., Mask], *args: Any) -> tuple[Dataset, int]:
    """Leave out the rows that a function marks, and count them."""
    marks = find(dataset.rows.in_memory("Absorbing factors").counted, *args)
    if marks.all():
        raise DistregError(
            "No rows are left to fit: the absorbed factors fit each one perfectly, because it is "
            "alone in its level or its level's responses are all at one extreme. Absorb coarser "
            "factors."
        )
    return dataset.without(marks), int(marks.sum())
