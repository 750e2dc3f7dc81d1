"""Everything that a model needs from its data."""

from dataclasses import dataclass

import pandas as pd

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
    """

    rows: Rows
    layout: Layout
    encoder: Encoder
    response_name: str
    response_levels: pd.Index | None
    n_dropped: int
    has_exposure: bool
    source: SourceRows | None = None
