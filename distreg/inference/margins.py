"""Marginal effects on the mean, with errors by the delta method."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats, Mask
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.variables import Variable, computed, design_at, own_values
from distreg.design.formulas.calendar import clock
from distreg.design.matrices.base import DenseDesign, Design
from distreg.design.matrices.blocks import SparseDesign, scale_rows, with_columns
from distreg.design.tables.table import Table
from distreg.errors import DistregError, suggest
from distreg.fitting.geometry import place
from distreg.inference.contrasts import Hypothesis
from distreg.inference.covariance import runs
from distreg.inference.curves import all_variables, columns_of, main_effect
from distreg.inference.effects import warn_of_left_out
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Contrasts, Method, known_covariance, reference_df
from distreg.likelihood.mean import MeanModel

_PLACES = ("overall", "mean", "median", "zero")
_KINDS = ("dydx", "eyex", "dyex", "eydx")


@dataclass(frozen=True, eq=False)
class _Averager:
    """Averages effects over the rows, or takes them at one typical row.

    A separated row's mean counts as at the end of its range while it is within `closeness` of it.
    That is negative for the other rows.
    """

    fit: Fitted
    at: str
    kind: str
    weights: Floats
    offset: Floats
    closeness: Floats

    def rows(self, design: Design) -> Design:
        """Give the rows at which effects are taken. Away from "overall", that is their mean."""
        return design if self.at == "overall" else DenseDesign(design.rmatvec(self.weights)[None])

    @property
    def _model(self) -> MeanModel:
        return self.fit.specification.likelihood.require_mean_model("a marginal effect")

    def _predictor(self, rows: Design) -> tuple[Floats, Floats]:
        """Give the rows' weights and their linear predictor."""
        eta = rows.matvec(self.fit.params)
        if self.at == "overall":
            return self.weights, eta + self.offset
        return np.ones(1), eta + self.weights @ self.offset

    def _at_end(self, mean: Floats) -> Mask:
        if self.at != "overall" or self.closeness.max() < 0:
            return np.zeros(mean.shape, dtype=bool)
        low, high = self._model.means
        return np.minimum(mean - low, high - mean) <= self.closeness

    def _response(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Give the mean or its logarithm, with two derivatives. The rows are the last axis."""
        link = self._model.link
        parts = link.mean(eta.ravel()), *link.derivatives(eta.ravel())
        value, first, second = (each.reshape(eta.shape) for each in parts)
        at_end = self._at_end(value)
        if self.kind.startswith("ey"):
            with np.errstate(all="ignore"):
                value, first, second = np.log(value), first / value, second / value
                second -= first**2
        if at_end.any():
            # There the slope has a limit, which owes nothing to the coefficients that diverge.
            limit = np.round(first) * self.kind.startswith("ey")
            at_end &= (np.abs(first - limit) < 1e-3) | self.kind.startswith("dy")
            first, second = np.where(at_end, limit, first), np.where(at_end, 0.0, second)
        return value, first, second

    def slope(self, rows: Design, change: Design, values: Floats) -> sparse.csr_array:
        """Give a derivative and then its gradient, from the rows' `change` and the `values`."""
        weights, eta = self._predictor(rows)
        _, first, second = self._response(eta)
        weights = weights * (values if self.kind.endswith("ex") else 1.0)
        rate = change.matvec(self.fit.params)
        gradient = rows.rmatvec(weights * second * rate) + change.rmatvec(weights * first)
        return sparse.csr_array(np.r_[weights @ (first * rate), gradient][None])

    def levels(self, rows: Design, moves: sparse.csr_array | None = None) -> sparse.csr_array:
        """Give the average response and then its gradient, with each move added to every row."""
        moves = sparse.csr_array((1, rows.shape[1])) if moves is None else moves
        (weights, eta), shifts, parts = self._predictor(rows), moves @ self.fit.params, []
        # Under the log link a move only scales the means.
        scales = self.fit.specification.likelihood.logarithmic and self.kind.startswith("dy")
        scales = scales and not self._at_end(self._model.link.mean(eta)).any()
        taken = np.zeros(1) if scales else shifts
        for run in runs(len(taken), 8 * max(rows.shape)):
            value, first, _ = self._response(eta + taken[run, None])
            gradients = rows.rmatvec((weights * first).T).T
            parts.append(sparse.csr_array(np.c_[first @ weights, value @ weights, gradients]))
        found = sparse.vstack(parts, format="csr")
        found = sparse.csr_array(np.exp(shifts)[:, None]) @ found if scales else found
        own = found[:, 2:] + scale_rows(moves, found[:, [0]].toarray().ravel())
        return sparse.hstack([found[:, [1]], own], format="csr")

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


# Names, and for each a row of the effect and then its gradient.
_Effects = tuple[list[str], sparse.csr_array]


@dataclass(frozen=True, eq=False)
class Choices:
    """The arguments of ``get_margeff`` that say where and how a variable is changed."""

    atexog: Any
    dummy: bool
    count: bool

    def held(self, columns: pd.Index, known: list[str]) -> dict[str, Any]:
        """Read `atexog` as one value for some `known` names. A position is one of the `columns`."""
        given = self.atexog
        if isinstance(given, Mapping | pd.Series):
            given = dict(given)
        elif np.shape(given) in ((len(columns),), (1, len(columns))):
            given = {k: v for k, v in zip(columns, np.ravel(given), strict=True) if k in known}
        elif given is not None:
            raise DistregError("atexog must be a dict such as {'age': 40}, or one row of exog.")
        found = {}
        for key, value in (given or {}).items():
            placed = isinstance(key, Integral) and -len(columns) <= int(key) < len(columns)
            if (name := columns[key] if placed else key) not in known:
                raise DistregError(f"atexog cannot set {name!r}. {suggest(name, known)}")
            if np.ndim(value) or pd.isna(value):
                raise DistregError(f"atexog takes one value for {name!r}. Call it once for each.")
            found[name] = value
        return found

    def counts(self, values: Floats) -> bool:
        """Tell whether a number moves by whole steps: one of 0, 1, 2, ..., and not just 0 or 1."""
        return self.count and bool(np.all((values >= 0) & (values % 1 == 0)) and values.max() > 1)


def _number(name: str, value: Any) -> float:
    if not (isinstance(value, Real | np.bool_) and np.isfinite(float(value))):
        raise DistregError(f"atexog must give a finite number for {name!r}, not {value!r}.")
    return float(value)


def _by_column(averager: _Averager, design: Design, choices: Choices) -> Iterator[_Effects]:
    layout, rows = averager.fit.specification.layout, averager.rows(design)

    def column_of(whole: Design, at: int) -> Floats:
        return whole.matvec(np.eye(1, layout.size, at)[0])

    if averager.at != "overall":
        typical = rows.toarray().copy()
        for column in layout.slopes:
            typical[0, column] = averager.typical(column_of(design, column))[0]
        rows = DenseDesign(typical)
    for name, value in choices.held(layout.names, layout.names[layout.slopes].tolist()).items():
        values = np.full((rows.shape[0], 1), _number(name, value))
        rows = with_columns(rows, layout.names.get_indexer([name]), values)
    ones = SparseDesign(np.ones((rows.shape[0], 1)))
    for column in layout.slopes:
        names = [str(layout.names[column])]
        if choices.count and choices.counts(column_of(design, column)):
            moves = sparse.eye_array(1, layout.size, k=column, format="csr")
            yield names, (averager.levels(rows, moves) - averager.levels(rows, -moves)) / 2
        elif choices.dummy and np.isin(column_of(design, column), (0, 1)).all():
            ends = (np.full((rows.shape[0], 1), end) for end in (0.0, 1.0))
            low, high = (averager.levels(with_columns(rows, np.r_[column], e)) for e in ends)
            yield names, high - low
        else:
            unit = ones.combine(sparse.eye_array(1, layout.size, k=column, format="csr"))
            yield names, averager.slope(rows, unit, column_of(rows, column))


def _derivative(
    design: Callable[[Floats], Design], values: Floats, span: tuple[float, float]
) -> sparse.csr_array:
    """Differentiate each row of a design, leaving out jumps.

    The slopes on the two sides are averaged. One that changes with the length of the step has met a
    jump, and one that leaves the fitted range may find a curve cut off; neither counts.
    """
    (low, high), centre = span, design(values).tosparse()
    step = 1e-5 * np.minimum(high - low, np.abs(values) + 1e-3 * (high - low))
    step = np.nan_to_num(step + 1e-9 * np.abs(values), nan=1.0)
    slopes = []
    for side in (-step, step):
        leaves = (
            (low <= values) & (values <= high) & ((values + side < low) | (values + side > high))
        )
        far, near = (
            scale_rows(design(np.where(leaves, values, values + own)).tosparse() - centre, 1 / own)
            for own in (side, side / 4)
        )
        unsteady = abs(far - near) > 0.1 * abs(near)
        slopes.append((near - near * unsteady, unsteady, 1.0 * leaves))
    # Where one side does not count, the other stands for both.
    total = sum(
        own + own * unsteady + scale_rows(own, leaves)
        for (own, _, _), (_, unsteady, leaves) in (slopes, slopes[::-1])
    )
    return sparse.csr_array(total / 2)


def _by_variable(
    averager: _Averager, encoder: FormulaEncoder, table: Table, choices: Choices
) -> Iterator[_Effects]:
    variables = list(all_variables(averager.fit).values())
    warn_of_left_out([each.name for each in variables if each.levels is None and not each.span])
    numeric = {
        each: averager.typical(own_values(encoder, each, table))
        for each in variables
        if each.span and each.levels is None
    }

    fit, size = averager.fit, len(averager.fit.params)
    named = {each.name: each for each in variables if each.span or each.levels is not None}
    settings: dict[Variable, Any] = dict(numeric)
    for name, value in choices.held(fit.specification.layout.names, list(named)).items():
        if (each := named[name]).span:
            value = clock([value])[0] if each.time_kind else _number(name, value)
            settings[each] = np.full(len(table), value)
        else:
            settings[each] = pd.Index([value]).repeat(len(table))

    def design(variable: Variable, values: Any, terms: Any = encoder.terms) -> Design:
        return design_at(encoder, settings | {variable: values}, terms, table)

    def at_levels(variable: Variable, levels: pd.Index) -> sparse.csr_array:
        term = main_effect(fit, variable)
        each = (design(variable, pd.Index([at]).repeat(len(table))) for at in levels)
        rows = map(averager.rows, each)
        if not (term and term.effects and len(variable.terms) == 1):
            return sparse.vstack(list(map(averager.levels, rows)), format="csr")
        # Another level moves every row alike, so one design serves for all.
        coding = place(term.effects.matrix, columns_of(fit, variable), size)
        return averager.levels(next(rows), coding - coding[np.zeros(len(levels), dtype=int)])

    def differences(variable: Variable) -> _Effects:
        levels = variable.levels
        assert levels is not None
        means, base = at_levels(variable, levels), levels.get_loc(variable.reference)
        others = np.delete(np.arange(len(levels)), base)
        names = [
            variable.name if variable.span else f"{variable.name}[T.{each}]"
            for each in levels[others]
        ]
        return names, means[others] - means[np.full(len(others), base)]

    jumps: set[str] = set()
    for variable in variables:
        if variable.levels is not None:
            yield differences(variable)
        elif variable.span:
            values = settings[variable]
            columns = columns_of(fit, variable)
            change = _derivative(
                partial(design, variable, terms=variable.terms), values, variable.span
            )
            if not variable.time_kind and choices.counts(own_values(encoder, variable, table)):
                low, high = (averager.rows(design(variable, values + step)) for step in (-1, 1))
                yield [variable.name], (averager.levels(high) - averager.levels(low)) / 2
            elif change.count_nonzero():
                rows, own = averager.rows(design(variable, values)), np.nan_to_num(values)
                own = own if averager.at == "overall" else averager.weights @ own[:, None]
                rates = averager.rows(SparseDesign(place(change, columns, size)))
                yield [variable.name], averager.slope(rows, rates, own)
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
                    yield differences(step)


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
    fit: Fitted, at: Any, kind: Any, choices: Choices, method: Method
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
    likelihood, near = fit.specification.likelihood, np.full(len(offset), -1.0)
    if (closeness := fit.identification.closeness) is not None:
        separated = likelihood.separated(sample, fit.params, closeness)
        near[separated] = 100 * closeness / sample.weights[separated]
    # A share stands for its trials, whether they came as a second column or as var_weights.
    shares = likelihood.require_mean_model("a marginal effect").responses == (0, 1)
    counts = sample.weights if shares else sample.repeats
    averager = _Averager(fit, at, kind, counts / counts.sum(), offset, near)
    terms = [term for term in layout.terms if term.kind != "intercept"]
    used = [name for term in terms for name in term.variables]
    simple = len(set(used)) == len(used) == len(terms) == len(layout.slopes)
    if simple or not isinstance(encoder, FormulaEncoder):
        found = list(_by_column(averager, sample.design, choices))
    elif dataset.source is None or dataset.source.table is None:
        raise DistregError("A model that was pickled no longer has its variables. Fit it again.")
    else:
        rows = np.flatnonzero(dataset.source.complete)[whole.weights > 0]
        table = dataset.source.table.take(rows, encoder.scope.columns)
        found = list(_by_variable(averager, encoder, table, choices))
    if not found:
        raise DistregError("The model has no factor and no number, so it has no marginal effects.")
    names = [name for own, _ in found for name in own]
    stacked = sparse.vstack([rows for _, rows in found], format="csr")
    values, gradients = stacked[:, [0]].toarray().ravel(), stacked[:, 1:]
    errors = Hypothesis(gradients, 0 * values).errors(known_covariance(fit))
    signed = np.isin(names, _signed_effects(fit) if method.needs_rows and kind == "dydx" else [])
    contrasts = _Signed(fit, method, values, errors, gradients, reference_df(fit), signed)
    return names, contrasts
