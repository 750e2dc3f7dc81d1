"""How much exposure each level of a factor has, read back from the design."""

import numpy as np

from distreg.arrays import Floats
from distreg.design.dataset import Dataset
from distreg.design.layout import Term
from distreg.design.sample import Sample


def level_exposures(dataset: Dataset) -> dict[str, Floats]:
    """Give each main effect's total exposure by level, in the order of its effects.

    Without an exposure, the rows are counted. Frequency weights count either way.
    """
    if dataset.layout.labels:
        return {}
    terms = (term for term in dataset.layout.terms if term.kind in ("factor", "steps"))
    return {term.name: dataset.rows.sum(_by_level, term) for term in terms}


def _by_level(sample: Sample, term: Term) -> Floats:
    # Under any coding, random coefficients give each level a value that no other has.
    assert term.effects is not None
    probe = np.zeros(sample.n_columns)
    probe[term.columns] = np.random.default_rng(0).uniform(1, 2, len(term.columns))
    signatures = term.effects.matrix @ probe[term.columns]
    order = np.argsort(signatures)
    between = (signatures[order][1:] + signatures[order][:-1]) / 2
    levels = order[np.searchsorted(between, sample.design.matvec(probe))]
    exposure = sample.repeats * (1.0 if sample.exposure is None else sample.exposure)
    return np.bincount(levels, exposure, len(order))
