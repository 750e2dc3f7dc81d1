"""Everything that a model needs from its data."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from distreg.arrays import Mask
from distreg.design.encoders.base import Encoder
from distreg.design.layout import Layout
from distreg.design.sample import Rows
from distreg.design.tables.source_rows import SourceRows


@dataclass(frozen=True, eq=False)
class Dataset:
    """Rows of numbers, what their columns mean, and how to encode more of them.

    Attributes
    ----------
    response_levels
        The classes of a categorical response, whose rows then hold class numbers.
    n_dropped
        How many rows were left out for a missing value.
    source
        Where the rows came from; None unless they are in memory.
    n_singletons, n_separated
        How many rows were left out because the absorbed factors fit them perfectly.
    """

    rows: Rows
    layout: Layout
    encoder: Encoder
    response_name: str
    response_levels: pd.Index | None
    n_dropped: int
    has_exposure: bool
    source: SourceRows | None = None
    n_singletons: int = 0
    n_separated: int = 0

    def without(self, marks: Mask) -> "Dataset":
        """Leave out some of the rows of positive weight, as if they were incomplete."""
        if not marks.any():
            return self
        sample = self.rows.in_memory("Leaving out rows")
        kept = np.ones(len(sample.response), dtype=bool)
        kept[sample.weights > 0] = ~marks
        assert self.source is not None
        complete = self.source.complete.copy()
        complete[complete] = kept
        source = replace(self.source, complete=complete)
        return replace(self, rows=sample.take(np.flatnonzero(kept)), source=source)
