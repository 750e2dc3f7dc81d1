"""Turn a model whose formula has a ``|`` into one of the other coefficients."""

import re
from dataclasses import replace

import numpy as np

from distreg.design.formulas.parser import as_dummies
from distreg.errors import DistregError
from distreg.fitting.specification import Specification
from distreg.likelihood.absorbed import AbsorbedLikelihood, can_absorb
from distreg.likelihood.separation import separated_rows, singletons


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

    single = singletons(dataset.rows.in_memory("Absorbing factors").counted)
    dataset = replace(dataset.without(single), n_singletons=int(single.sum()))
    separated = np.zeros(0, dtype=bool)
    if not single.all():
        sample, model = dataset.rows.in_memory("").counted, likelihood.require_mean_model("")
        separated = separated_rows(sample, model, sample.design.take_columns(np.flatnonzero(free)))
    if separated.all():
        raise DistregError(
            "No rows are left to fit: the absorbed factors fit each one perfectly, because it is "
            "alone in its level or its level's responses are all at one extreme. Absorb coarser "
            "factors."
        )
    dataset = replace(dataset.without(separated), n_separated=int(separated.sum()))
    return replace(
        specification, dataset=dataset, likelihood=AbsorbedLikelihood(likelihood, dataset.rows)
    )
