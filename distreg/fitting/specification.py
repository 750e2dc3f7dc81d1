"""Data, family and constraints together: all that is needed to fit, and to fit again."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.constraints.base import Constraint, bind
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set
from distreg.design.dataset import Dataset
from distreg.design.layout import Curve, Layout
from distreg.design.sample import Rows, Sample
from distreg.likelihood.base import Likelihood
from distreg.likelihood.loss import Loss, Totals


def _first_row(sample: Sample, columns: Indices) -> Floats:
    return sample.design.take_rows(slice(1)).rmatvec(np.ones(1))[columns]


@dataclass(frozen=True, eq=False)
class Specification:
    """A model before it is fitted. `formula` is None for arrays.

    `weights` fixes those of all smooths in turn, whatever the formula says of them.
    """

    dataset: Dataset
    likelihood: Likelihood
    constraints: tuple[Constraint, ...]
    formula: str | None = None
    weights: Floats | None = None

    @property
    def layout(self) -> Layout:
        """The coefficients."""
        return self.dataset.layout

    @property
    def curves(self) -> list[Curve]:
        """The curves of the smooths, each with the weights to fit it by."""
        if self.weights is None:
            return self.layout.curves
        weights = iter(self.weights)
        return [
            replace(curve, weights=np.fromiter(weights, float, len(curve.weights)))
            for curve in self.layout.curves
        ]

    @cached_property
    def totals(self) -> Totals:
        """Counts and means of the rows."""
        return Totals.of(self.dataset.rows)

    @cached_property
    def bound(self) -> list[tuple[Selection, Set]]:
        """The coefficients and the set of each constraint."""
        return [bind(each, self.layout, self.dataset.encoder) for each in self.constraints]

    def loss(self, ridge: float) -> Loss:
        """Give the smooth part of the objective."""
        weights = np.full(self.layout.size, ridge)
        weights[self.layout.intercepts] = 0.0
        return Loss(self.dataset.rows, self.likelihood, weights, self.totals)

    @cached_property
    def constant(self) -> Floats:
        """Coefficients that put every mean near the mean response; zeros with no intercept."""
        params, intercepts = np.zeros(self.layout.size), self.layout.intercepts
        if len(intercepts):
            # Thresholds have no column, and an array's constant column need not be one.
            own = self.layout.predictors.intercepts
            column = self.dataset.rows.map(_first_row, own)[0][0] if len(own) else 1.0
            params[intercepts] = self.loss(0.0).intercepts() / column
        return params

    def doubts(self) -> list[str]:
        """Give warnings that the model may not be the one that was meant."""
        pairs = list(zip(self.constraints, self.bound, strict=True))
        found = [doubt for each, (chosen, _) in pairs for doubt in each._doubts(chosen)]
        intercept = self.layout.predictors.intercepts
        # A search ignores the units of columns, so to it any constant is as good as ones.
        by_default = [
            each
            for each, (chosen, region) in pairs
            if chosen.columns is self.layout.slopes and not region.sparsity
        ]
        if by_default and self.formula is None and len(intercept):
            value = self.dataset.rows.map(_first_row, intercept)[0][0]
            if value != 1:
                found.append(
                    f"The column {self.layout.names[intercept[0]]!r} is constant at {value:g}, so "
                    f"it is taken as the intercept, which {by_default[0]!r} leaves out. To include "
                    "it, pass on=slice(None); to keep this, name the others in on=."
                )
        return found

    @property
    def weights_doubt(self) -> str | None:
        """A sentence on frequency weights that are too small to be counts, if they are."""
        n_obs, n_rows, size = self.totals.n_obs, self.totals.n_rows, self.layout.size
        if n_obs >= n_rows or not (n_obs < 1.001 or n_obs <= size < n_rows):
            return None
        return (
            f"The frequency weights add up to {n_obs:.4g}, so the {n_rows:,} rows count as that "
            "many observations, and the standard errors mean nothing. Multiply the weights by the "
            "number of observations, or pass relative weights as var_weights."
        )

    def with_likelihood(self, likelihood: Likelihood) -> "Specification":
        """Give the same model with another value of the family's own parameter."""
        if likelihood is self.likelihood:
            return self
        other = replace(self, likelihood=likelihood)
        vars(other).update(totals=self.totals, bound=self.bound)
        return other

    def with_constraints(self, constraints: tuple[Constraint, ...]) -> "Specification":
        """Give the same model under other constraints, without another pass over the rows."""
        other = replace(self, constraints=constraints)
        vars(other).update(totals=self.totals)
        return other

    def with_weights(self, weights: Floats) -> "Specification":
        """Give the same model with the weights of its smooths fixed."""
        other = replace(self, weights=weights)
        vars(other).update(totals=self.totals, bound=self.bound)
        return other

    def with_rows(self, rows: Rows) -> "Specification":
        """Give the same model for other rows, such as a fold or a resample."""
        return replace(self, dataset=replace(self.dataset, rows=rows))
