"""How much exposure each level of a factor has."""

import numpy as np

from distreg.arrays import Floats
from distreg.design.dataset import Dataset
from distreg.design.layout import Term
from distreg.design.matrices.columns import level_codes
from distreg.design.sample import Sample


def level_exposures(dataset: Dataset) -> dict[str, Floats]:
    """Give each main effect's total exposure by level, in the order of its effects.

    Without an exposure, the rows or binomial trials are counted. Weights count either way.
    """
    if dataset.layout.labels:
        return {}
    terms = (term for term in dataset.layout.terms if term.kind in ("factor", "steps"))
    return {term.name: dataset.rows.sum(_by_level, term) for term in terms}


def _by_level(sample: Sample, term: Term) -> Floats:
    assert term.effects is not None
    return np.bincount(level_codes(sample.design, term), sample.volumes, len(term.effects.labels))
