"""The rows that a model is fitted to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Indices
from distreg.design.matrices.base import Design
from distreg.design.matrices.blocks import Indicators

T = TypeVar("T")


class Rows(ABC):
    """Rows in one or more parts, in this process or on a cluster."""

    n_columns: int

    @abstractmethod
    def map(self, function: Callable[..., T], *args: Any) -> list[T]:
        """Call ``function(sample, *args)`` on each part's rows of positive weight.

        Parts with no such row are skipped. What the function returns may cross a network, so it
        should not grow with the rows.
        """

    @abstractmethod
    def collect(self, function: Callable[..., Any], *args: Any) -> Any:
        """Join the Series or DataFrames that ``function(sample, *args)`` gives for each part.

        It sees every row, those of zero weight too, and its row-sized results come here.
        """

    @abstractmethod
    def in_memory(self, purpose: str) -> "Sample":
        """Give all rows as one Sample, or raise a DistregError that `purpose` needs them here."""

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        """Add up what `map` gives; tuples are added item by item."""
        first, *rest = self.map(function, *args)
        if isinstance(first, tuple):
            return tuple(sum(items[1:], items[0]) for items in zip(first, *rest, strict=True))
        return sum(rest, first)


@dataclass(frozen=True, eq=False)
class Sample(Rows):
    """Complete rows of finite numbers, in memory. An optional array is None when not given.

    Attributes
    ----------
    response
        A proportion where there are `trials`, and a class number for a categorical response.
    index
        The rows' labels in the user's data.
    offset
        The offset plus the log of the exposure. NaN marks a row of zero weight that cannot be
        encoded, because no other row has its level.
    absorbed
        The factors whose effects are not among the coefficients.
    extras
        Further columns that a likelihood reads, such as strata.
    """

    design: Design
    response: Floats
    index: pd.Index
    offset: Floats | None = None
    freq_weights: Floats | None = None
    var_weights: Floats | None = None
    trials: Floats | None = None
    exposure: Floats | None = None
    absorbed: tuple[Indicators, ...] = ()
    extras: Mapping[str, Any] = field(default_factory=dict)

    @property
    def n_columns(self) -> int:  # type: ignore[override]
        return self.design.shape[1]

    @property
    def repeats(self) -> Floats:
        """The number of observations that each row stands for."""
        return np.ones(len(self.response)) if self.freq_weights is None else self.freq_weights

    @cached_property
    def weights(self) -> Floats:
        """The product of frequency weight, variance weight and trials."""
        product = np.ones(len(self.response))
        for factor in (self.freq_weights, self.var_weights, self.trials):
            if factor is not None:
                product *= factor
        return product

    @property
    def volumes(self) -> Floats:
        """How much experience each row has: its weight times any exposure."""
        return self.weights if self.exposure is None else self.weights * self.exposure

    @cached_property
    def _counted(self) -> "Sample | None":
        # None rather than self, since a cycle would keep the design alive until the next GC.
        return None if self.weights.all() else self.take(np.flatnonzero(self.weights))

    @property
    def counted(self) -> "Sample":
        """The rows of positive weight, which alone enter a fit."""
        return self._counted or self

    def take(self, rows: Indices | slice) -> "Sample":
        """Give some of the rows, in the order given."""
        names = ("response", "index", "offset", "freq_weights", "var_weights", "trials", "exposure")
        arrays = {name: getattr(self, name) for name in names}
        taken = {name: values[rows] for name, values in arrays.items() if values is not None}
        taken["absorbed"] = tuple(each.take_rows(rows) for each in self.absorbed)
        taken["extras"] = {name: values[rows] for name, values in self.extras.items()}
        return replace(self, design=self.design.take_rows(rows), **taken)

    def linear_predictor(self, params: Floats) -> Floats:
        """Give ``X @ params`` plus the offset."""
        eta = self.design.matvec(params)
        if self.offset is not None:
            eta += self.offset
        return eta

    def map(self, function: Callable[..., T], *args: Any) -> list[T]:
        return [function(self.counted, *args)] if len(self.counted.response) else []

    def collect(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(self, *args)

    def in_memory(self, purpose: str) -> "Sample":
        return self
