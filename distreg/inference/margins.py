"""Marginal effects on the mean, with errors by the delta method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.variables import Variable, computed, design_at, own_values
from distreg.design.matrices.base import DenseDesign, Design
from distreg.design.matrices.blocks import SparseDesign
from distreg.design.tables.table import Table
from distreg.errors import DistregError, suggest
from distreg.fitting.geometry import place
from distreg.inference.contrasts import Hypothesis
from distreg.inference.curves import all_variables, columns_of, main_effect
from distreg.inference.effects import warn_of_left_out
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Contrasts, Method, known_covariance, reference_df

_PLACES = ("overall", "mean", "median", "zero")
_KINDS = ("dydx", "eyex", "dyex", "eydx")


@dataclass(frozen=True, eq=False)
class _Averager:
    """Averages effects over the rows, or takes them at one typical row."""

    fit: Fitted
    at: str
    kind: str
    weights: Floats
    offset: Floats
    separated: Mask

    def of_columns(self, columns: Indices) -> "_Averager":
        """Give the averager for a change in some columns.

        Unless their own coefficients diverge, the mean of a separated row stays at the end of its
        range, and adds nothing to the effect or its gradient.
        """
        settled = not self.fit.identification.undetermined[columns].any()
        if settled and self.at == "overall" and self.kind.startswith("dy"):
            return replace(self, weights=np.where(self.separated, 0.0, self.weights))
        return self

    def rows(self, design: Design) -> Design:
        """Give the rows at which effects are taken. Away from "overall", that is their mean."""
        return design if self.at == "overall" else DenseDesign(design.rmatvec(self.weights)[None])

    def _response(self, rows: Design, shift: float = 0.0) -> tuple[Floats, Floats, Floats, Floats]:
        """Give the rows' weights, and the mean or its logarithm with two derivatives."""
        overall = self.at == "overall"
        link = self.fit.specification.likelihood.require_mean_model("a marginal effect").link
        eta = (
            shift
            + rows.matvec(self.fit.params)
            + (self.offset if overall else self.weights @ self.offset)
        )
        mean, (first, second) = link.mean(eta), link.derivatives(eta)
        weights = self.weights if overall else np.ones(1)
        if self.kind.startswith("dy"):
            return weights, mean, first, second
        with np.errstate(all="ignore"):
            return weights, np.log(mean), first / mean, second / mean - (first / mean) ** 2

    def slope(self, rows: Design, change: Design, values: Floats) -> tuple[float, Floats]:
        """Give a derivative and its gradient, from that of the rows and the variable's values."""
        weights, _, first, second = self._response(rows)
        weights = weights * (values if self.kind.endswith("ex") else 1.0)
        rate = change.matvec(self.fit.params)
        gradient = rows.rmatvec(weights * second * rate) + change.rmatvec(weights * first)
        return float(weights @ (first * rate)), gradient

    def level(self, rows: Design, move: Floats | None = None) -> Floats:
        """Give the average response and then its gradient, with any `move` added to every row."""
        move = np.zeros(rows.shape[1]) if move is None else move
        weights, value, first, _ = self._response(rows, float(move @ self.fit.params))
        return np.r_[weights @ value, rows.rmatvec(weights * first) + (weights @ first) * move]

    def typical(self, values: Floats) -> Floats:
        """Put one typical value in the place of a column's own, unless effects are "overall"."""
        if self.at == "overall":
            return values
        known = ~np.isnan(values)
        present, weights = values[known], self.weights[known] / self.weights[known].sum()
        if self.at == "median":
            order = np.argsort(present)
            shares = np.cumsum(weights[order])
            middle = present[order][np.searchsorted(shares, [0.5 - 1e-12, 0.5 + 1e-12])].mean()
        else:
            middle = weights @ present if self.at == "mean" else 0.0
        return np.where(known, middle, np.nan)


_Effect = tuple[str, float, Floats]


def _by_column(averager: _Averager, design: Design, dummy: bool) -> Iterator[_Effect]:
    layout, original = averager.fit.specification.layout, design.toarray()
    values = original.copy()
    for column in layout.slopes:
        values[:, column] = averager.typical(original[:, column])
    values = averager.rows(DenseDesign(values)).toarray()
    for column in layout.slopes:
        name, own = str(layout.names[column]), values[:, column].copy()
        mean = averager.of_columns(np.array([column]))
        if dummy and np.isin(original[:, column], (0, 1)).all():
            ends = []
            for end in (0.0, 1.0):
                values[:, column] = end
                ends.append(mean.level(DenseDesign(values)))
            values[:, column], difference = own, ends[1] - ends[0]
            yield name, difference[0], difference[1:]
        else:
            unit = np.broadcast_to(np.eye(1, layout.size, column), values.shape)
            yield name, *mean.slope(DenseDesign(values), DenseDesign(unit), own)


def _derivative(
    design: Callable[[Floats], Design], values: Floats, span: tuple[float, float]
) -> Floats:
    """Differentiate each row of a design, leaving out jumps.

    The slopes on the two sides are averaged. One that changes with the length of the step has met a
    jump, and one that leaves the fitted range may find a curve cut off; neither counts.
    """
    (low, high), centre = span, design(values).toarray()
    step = 1e-5 * np.minimum(high - low, np.abs(values) + 1e-3 * (high - low))
    step = np.nan_to_num(step + 1e-9 * np.abs(values), nan=1.0)
    total, count = np.zeros((2, *centre.shape))
    for side in (-step, step):
        leaves = (
            (low <= values) & (values <= high) & ((values + side < low) | (values + side > high))
        )
        far, near = (
            (design(np.where(leaves, values, values + own)).toarray() - centre) / own[:, None]
            for own in (side, side / 4)
        )
        steady = np.isclose(far, near, rtol=0.1, atol=0) & ~leaves[:, None]
        total, count = total + np.where(steady, near, 0.0), count + steady
    return total / np.maximum(count, 1)


def _by_variable(averager: _Averager, encoder: FormulaEncoder, table: Table) -> Iterator[_Effect]:
    variables = list(all_variables(averager.fit).values())
    warn_of_left_out([each.name for each in variables if each.levels is None and not each.span])
    numeric = {
        each: averager.typical(own_values(encoder, each, table))
        for each in variables
        if each.span and each.levels is None
    }

    fit, size = averager.fit, len(averager.fit.params)

    def design(variable: Variable, values: Any, terms: Any = encoder.terms) -> Design:
        return design_at(encoder, numeric | {variable: values}, terms, table)

    def at_levels(variable: Variable, levels: pd.Index) -> Iterator[Floats]:
        columns = columns_of(fit, variable)
        mean, term = averager.of_columns(columns), main_effect(fit, variable)
        rows = (mean.rows(design(variable, pd.Index([at]).repeat(len(table)))) for at in levels)
        if not (term and term.effects and len(variable.terms) == 1):
            return map(mean.level, rows)
        # Another level moves every row alike, so one design serves for all.
        base, coding = next(rows), place(term.effects.matrix, columns, size)
        moves = ((coding[[at]] - coding[[0]]).toarray()[0] for at in range(len(levels)))
        return (mean.level(base, move) for move in moves)

    def differences(variable: Variable) -> Iterator[_Effect]:
        assert variable.levels is not None
        means = dict(zip(variable.levels, at_levels(variable, variable.levels), strict=True))
        for level in variable.levels.drop(variable.reference):
            difference = means[level] - means[variable.reference]
            name = variable.name if variable.span else f"{variable.name}[T.{level}]"
            yield name, difference[0], difference[1:]

    jumps: set[str] = set()
    for variable in variables:
        if variable.levels is not None:
            yield from differences(variable)
        elif variable.span:
            values = numeric[variable]
            columns = columns_of(fit, variable)
            change = _derivative(
                partial(design, variable, terms=variable.terms), values, variable.span
            )
            if change.any():
                rows, own = averager.rows(design(variable, values)), np.nan_to_num(values)
                own = own if averager.at == "overall" else averager.weights @ own[:, None]
                rates = averager.rows(SparseDesign(place(change, columns, size)))
                yield variable.name, *averager.of_columns(columns).slope(rows, rates, own)
            # What jumps with a number, such as I(age > 50), has a difference of its own.
            for factor in dict.fromkeys(f for term in variable.terms for f in term.factors):
                step, reads = computed(encoder, factor), encoder.scope.compile(factor).columns
                if (
                    step
                    and step.levels is not None
                    and variable.name in reads
                    and step.name not in jumps
                ):
                    jumps.add(step.name)
                    yield from differences(step)


@dataclass(frozen=True, eq=False)
class _Signed(Contrasts):
    """Effects of which some are `signed` by the constraints, as their tangents are not."""

    signed: Mask

    def limits(self, alpha: float) -> Floats:
        limits = super().limits(alpha)
        limits[self.signed[:, None] & (limits * self.estimates[:, None] < 0)] = 0.0
        return limits


def _signed_effects(fit: Fitted) -> list[str]:
    """Name the effects that follow one contrast of the coefficients, whose sign is constrained."""
    layout, rows = fit.specification.layout, {}
    if fit.region is None:
        return []
    for variable in (each for each in all_variables(fit).values() if len(each.terms) == 1):
        term, columns = main_effect(fit, variable), columns_of(fit, variable)
        if term and term.effects and variable.levels is not None:
            coding = place(term.effects.matrix, columns, layout.size)
            base = coding[[variable.levels.get_loc(variable.reference)]]
            for at, level in enumerate(variable.levels):
                rows[f"{variable.name}[T.{level}]"] = coding[[at]] - base
    for term in (each for each in layout.terms if each.stop - each.start == 1):
        # With more terms, an effect by the variable of the same name runs through them all.
        if sum(bool({*term.variables} & {*each.variables}) for each in layout.terms) <= 1:
            rows[str(layout.names[term.start])] = sparse.eye_array(1, layout.size, k=term.start)
    if not rows:
        return []
    contrasts = sparse.vstack(list(rows.values()), format="csr")
    values = (contrasts @ fit.params)[:, None]
    ends = fit.region.cut(contrasts, values + (1 + 2 * abs(values)) * [-1, 1], fit.params)
    return [name for name, own in zip(rows, ends, strict=True) if own[0] >= 0 or own[1] <= 0]


def marginal_effects(
    fit: Fitted, at: Any, kind: Any, dummy: bool, method: Method
) -> tuple[list[str], Contrasts]:
    """Name and find the effects: by column where each variable is one, and else by variable."""
    for name, value, known in (("at", at, _PLACES), ("method", kind, _KINDS)):
        if not isinstance(value, str) or value not in known:
            raise DistregError(f"There is no {name}={value!r}. {suggest(value, known)}")
    all_variables(fit)  # Refuses terms that have an effect for each class.
    dataset, layout = fit.specification.dataset, fit.specification.layout
    dataset.encoder.refuse_absorbed("The error of a marginal effect")
    whole = fit.live().rows.in_memory("Marginal effects")
    sample, encoder = whole.counted, dataset.encoder
    offset = np.zeros(len(sample.response)) if sample.offset is None else sample.offset
    separated = np.zeros(len(offset), dtype=bool)
    if (closeness := fit.identification.closeness) is not None:
        separated = fit.specification.likelihood.separated(sample, fit.params, closeness)
    averager = _Averager(fit, at, kind, sample.repeats / sample.repeats.sum(), offset, separated)
    terms = [term for term in layout.terms if term.kind != "intercept"]
    used = [name for term in terms for name in term.variables]
    simple = len(set(used)) == len(used) == len(terms) == len(layout.slopes)
    if simple or not isinstance(encoder, FormulaEncoder):
        found = list(_by_column(averager, sample.design, dummy))
    elif dataset.source is None or dataset.source.table is None:
        raise DistregError("A model that was pickled no longer has its variables. Fit it again.")
    else:
        rows = np.flatnonzero(dataset.source.complete)[whole.weights > 0]
        found = list(
            _by_variable(averager, encoder, dataset.source.table.take(rows, encoder.scope.columns))
        )
    if not found:
        raise DistregError("The model has no factor and no number, so it has no marginal effects.")
    names, values, gradients = (np.array(each) for each in zip(*found, strict=True))
    errors = Hypothesis(gradients, 0 * values).errors(known_covariance(fit))
    signed = np.isin(names, _signed_effects(fit) if method.needs_rows and kind == "dydx" else [])
    contrasts = _Signed(fit, method, values, errors, gradients, reference_df(fit), signed)
    return names.tolist(), contrasts
