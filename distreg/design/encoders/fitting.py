"""Fit a formula's levels and transforms to data in one part or in many."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from distreg.arrays import Floats, Mask
from distreg.design.encoders.absorbed import AbsorbedTerm
from distreg.design.encoders.formula import FormulaEncoder, TimeRange, opened
from distreg.design.formulas.arguments import argument_of, reads_as_clock
from distreg.design.formulas.assembly import Coder, with_levels_alike
from distreg.design.formulas.calendar import holds_times, local, places_of, read_dates
from distreg.design.formulas.distributed_column import DistributedColumn
from distreg.design.formulas.expression import Expression, Scope
from distreg.design.formulas.parser import FormulaFactor, Parsed, factors_of
from distreg.design.formulas.rowwise import pools_rows
from distreg.design.formulas.transforms import State, Transform
from distreg.design.formulas.values import Columns, Value, as_rows, input_gaps, read_value
from distreg.design.packing import Unstorable, zone_name
from distreg.design.sample import Sample
from distreg.design.tables.levels import Labels, Levels
from distreg.design.tables.outcomes import Options, Outcomes, no_rows, refuse_infinite
from distreg.design.tables.packed import PACKED
from distreg.design.tables.table import Table, as_numbers, is_numeric, missing_rows, unusable_rows
from distreg.errors import DistregError, warn


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that the user asked for, apart from the data."""

    formula: Parsed
    scope: Scope
    options: Options


@dataclass(frozen=True, eq=False)
class Survey:
    """What one part says about the factors. Its size does not grow with the rows."""

    n_rows: int
    n_complete: int
    n_counted: int
    gaps: dict[str, int]
    undefined: dict[str, int]
    factors: dict[FormulaFactor, Labels | Columns]
    classes: Labels | None
    ranges: dict[str, tuple[float, float]]
    binary: set[str]
    times: dict[str, TimeRange]


@dataclass(frozen=True, eq=False)
class FittedEncoder:
    """What all parts agree on, and how many complete rows each has."""

    encoder: FormulaEncoder
    classes: Levels | None
    n_complete: list[int]
    n_dropped: int


class Part:
    """A formula on one table. A factor is evaluated once, when all it needs has been fitted."""

    def __init__(self, recipe: Recipe, table: Table) -> None:
        self.recipe, self.table = recipe, table
        compile_ = recipe.scope.compile
        self.predictors = {f: compile_(f) for f in recipe.formula.predictors}
        self.responses = {factor: compile_(factor) for factor in recipe.formula.responses}
        self._values: dict[FormulaFactor, Value] = {}
        self._outcomes: Outcomes | None = None

    def call(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Act as the only part of the data."""
        return [function(self, *args)]

    def value(self, factor: FormulaFactor, states: Mapping[str, State]) -> Value:
        """Evaluate a predictor."""
        if factor not in self._values:
            expression = self.predictors[factor]
            result = expression.evaluate(self.table, self.recipe.scope, states)
            self._values[factor] = read_value(result, expression, self.table)
        return self._values[factor]

    def outcomes(self, states: Mapping[str, State]) -> Outcomes:
        """Evaluate the response, and read the weights."""
        if self._outcomes is None:
            columns = {}
            for expression in self.responses.values():
                result = expression.evaluate(self.table, self.recipe.scope, states)
                columns[expression.text] = as_rows(result, expression, self.table)
            self._outcomes = self._read_outcomes(columns)
        return self._outcomes

    def on_argument(
        self,
        factor: FormulaFactor,
        key: str,
        states: Mapping[str, State],
        function: Callable[..., Any] | None,
        *args: Any,
    ) -> Any:
        """Call a function on what a transform is fitted to; with None, give the transform."""
        expression = self.predictors.get(factor) or self.responses[factor]
        transform, values = expression.argument(key, self.table, self.recipe.scope, states)
        missing, infinite = unusable_rows(values)
        rows = (self._teaching_counts > 0) & ~missing
        refuse_infinite(infinite & rows, self.table.index, f"The argument of {key}")
        if not rows.any():
            return None
        return (
            transform
            if function is None
            else function(values[rows], self._teaching_counts[rows], *args)
        )

    def survey(self, states: Mapping[str, State]) -> Survey:
        """Sum up the complete rows of positive weight."""
        outcomes = self.outcomes(states)
        values = {factor: self.value(factor, states) for factor in self.predictors}
        gaps = {factor.text: value.gaps for factor, value in values.items()}
        complete = outcomes.complete(gaps)
        counted = complete & outcomes.weighted
        factors: dict[FormulaFactor, Any] = {
            factor: value.columns if value.labels is None else value.labels.present(counted)
            for factor, value in values.items()
        }
        undefined = {f.text: v.undefined for f, v in values.items() if v.undefined is not None}
        response, *others = self.responses.values()
        if response.passes_gaps_on and not others:
            undefined[outcomes.name] = outcomes.gaps[outcomes.name] & ~input_gaps(
                response, self.table
            )
        return Survey(
            len(self.table),
            int(np.count_nonzero(complete)),
            int(np.count_nonzero(counted)),
            {name: int(np.count_nonzero(rows)) for name, rows in (outcomes.gaps | gaps).items()},
            {name: int(np.sum(rows & outcomes.weighted)) for name, rows in undefined.items()},
            factors,
            None if outcomes.classes is None else outcomes.classes.present(counted),
            *(self._ranges(counted) if counted.any() else ({}, set())),
            self._times(counted) if counted.any() else {},
        )

    def column_gaps(self) -> tuple[int, Counter[str]]:
        """Count the rows, and the gaps in each column that the model reads."""
        names = sorted({*self.recipe.scope.columns, *self.recipe.options.columns})
        gaps = {name: int(missing_rows(self.table[name]).sum()) for name in names}
        return len(self.table), Counter(gaps)

    def pooling(self, states: Mapping[str, State]) -> list[Expression]:
        """List the factors whose value in one row depends on the other rows."""
        expressions = (self.predictors | self.responses).values()
        return [e for e in expressions if pools_rows(e, self.table, self.recipe.scope, states)]

    def complete(self, states: Mapping[str, State]) -> Mask:
        """Mark the rows that lack nothing."""
        gaps = {factor.text: self.value(factor, states).gaps for factor in self.predictors}
        return self.outcomes(states).complete(gaps)

    def sample(self, fitted: FittedEncoder) -> Sample:
        """Encode the complete rows."""
        states = fitted.encoder.states
        outcomes = self.outcomes(states)
        values = {factor: self.value(factor, states) for factor in self.predictors}
        complete = self.complete(states)
        needed = complete & outcomes.weighted
        design, encoded = fitted.encoder.design(values, self.table.index, needed, complete)
        absorbed = [each.locate(values) for each in fitted.encoder.absorbed]
        for each in absorbed:
            encoded &= each.codes >= 0
        sample = outcomes.sample(design, complete, encoded, fitted.classes)
        rows = np.flatnonzero(complete)
        return replace(sample, absorbed=tuple(each.take_rows(rows) for each in absorbed))

    def absorbed(
        self, coders: Mapping[FormulaFactor, Any], states: Mapping[str, State]
    ) -> tuple[AbsorbedTerm, ...]:
        """Find the levels of the absorbed terms among the complete rows of positive weight."""
        counted = self.complete(states) & self.outcomes(states).weighted
        return tuple(
            AbsorbedTerm.fit(term, tuple(coders[f] for f in term.factors), self._values, counted)
            for term in self.recipe.formula.absorbed
        )

    @cached_property
    def _teaching_counts(self) -> Floats:
        """How many times each row will count, as far as can be told before anything is fitted."""
        if any(expression.calls for expression in self.responses.values()):
            outcomes = self._read_outcomes({"the response": np.zeros(len(self.table))})
        else:
            outcomes = self.outcomes({})
        gaps = {}
        for factor, expression in (self.predictors | self.responses).items():
            if expression.calls:
                gaps[factor.text] = self._argument_gaps(expression)
            elif factor in self.predictors:
                gaps[factor.text] = self.value(factor, {}).gaps
        return np.where(outcomes.complete(gaps) & outcomes.weighted, outcomes.repeats, 0.0)

    def _argument_gaps(self, expression: Expression) -> Mask:
        gaps = input_gaps(expression, self.table) & expression.passes_gaps_on
        for key in expression.innermost:
            gaps |= unusable_rows(expression.argument(key, self.table, self.recipe.scope, {})[1])[0]
        return gaps

    def _read_outcomes(self, columns: Mapping[str, Any]) -> Outcomes:
        outcomes = Outcomes(self.table, columns, self.recipe.options)
        for expression in self.responses.values():
            if expression.passes_gaps_on:
                outcomes.gaps[outcomes.name] |= input_gaps(expression, self.table)
        return outcomes

    def _is_quantity(self, name: str, column: Any) -> bool:
        return is_numeric(column) and self.recipe.scope.spellings.get(name) not in PACKED

    def _ranges(self, counted: Mask) -> tuple[dict[str, tuple[float, float]], set[str]]:
        """Give the range of each numeric column and computed number, and those of only 0 and 1."""
        ranges, binary, rows = {}, set(), slice(None) if counted.all() else counted
        numeric = {f: e for f, e in self.predictors.items() if self._values[f].labels is None}
        columns = {name: self.table[name] for each in numeric.values() for name in each.columns}
        columns |= {
            factor.text: self._values[factor].numbers for factor in numeric if factor.is_code
        }
        for name, column in columns.items():
            if column.ndim == 1 and self._is_quantity(name, column):
                values: Floats = as_numbers(column, name)[rows]
                ranges[name] = (float(np.fmin.reduce(values)), float(np.fmax.reduce(values)))
                if {*ranges[name]} <= {0, 1} and not np.any((values > 0) & (values < 1)):
                    binary.add(name)
        return ranges, binary

    def _times(self, counted: Mask) -> dict[str, TimeRange]:
        """Give the range in days of each column of times that is read as a number, and its kind."""
        numeric = [e for f, e in self.predictors.items() if self._values[f].labels is None]
        others = [
            (e, name)
            for e in numeric
            for name in e.columns
            if not self._is_quantity(name, self.table[name])
        ]
        found = {}
        for name in dict.fromkeys(name for e, name in others if reads_as_clock(e, name)):
            # Text may be readable only in a spelling that the formula gives.
            with suppress(DistregError):
                spelling, zone = self.recipe.scope.spellings.get(name), None
                times = read_dates(self.table[name][counted], name, spelling)
                if getattr(times, "tz", None) is not None:
                    with suppress(Unstorable):
                        zone = zone_name(times)
                if holds_times(times):
                    days, kind = places_of(times), local(times).dtype.kind
                    found[name] = float(np.nanmin(days)), float(np.nanmax(days)), kind, zone
        return found


class Parts(Protocol):
    """Data in one or more parts."""

    def call(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """List ``function(part, *args)`` for each Part."""


def fit_encoder(recipe: Recipe, parts: Parts) -> FittedEncoder:
    """Fit the levels and transforms to the complete rows of positive weight."""
    formula, scope = recipe.formula, recipe.scope
    predictors = formula.predictors
    states: dict[str, State] = {}
    for factor in formula.factors:
        for key, _ in scope.compile(factor).calls:
            if key not in states:
                states[key] = _fit_transform_state(
                    parts, scope.compile(factor), factor, key, states
                )

    surveys: list[Survey] = parts.call(Part.survey, states)
    n_rows, n_complete = sum(s.n_rows for s in surveys), [s.n_complete for s in surveys]
    telling = [survey for survey in surveys if survey.n_counted]
    if not telling:
        raise no_rows(n_rows, sum((Counter(survey.gaps) for survey in surveys), Counter()))
    for name, count in sum((Counter(survey.undefined) for survey in surveys), Counter()).items():
        warn(f"{name} is NaN in {count:,} rows whose inputs are not. They are dropped as missing.")

    coders = {
        factor: _agree(scope.compile(factor), [survey.factors[factor] for survey in telling])
        for factor in predictors
    }
    ranges = dict(telling[0].ranges)
    for survey in telling[1:]:
        for name, (low, high) in survey.ranges.items():
            ranges[name] = (min(low, ranges[name][0]), max(high, ranges[name][1]))
    times: dict[str, TimeRange] = {}
    for name, (low, high, kind, zone) in (item for each in telling for item in each.times.items()):
        before = times.get(name, (low, high))
        times[name] = (min(low, before[0]), max(high, before[1]), kind, zone)
    kept, shifts = scope.narrowed(predictors), recipe.options.shifts
    binary = tuple(sorted(set.intersection(*(survey.binary for survey in telling))))
    absorbed = parts.call(Part.absorbed, coders, states)[0] if formula.absorbed else ()
    coders = {factor: coders[factor] for factor in factors_of(formula.terms)}
    encoder = FormulaEncoder(
        with_levels_alike(formula.terms, coders),
        kept,
        states,
        coders,
        ranges,
        shifts,
        binary=binary,
        absorbed=absorbed,
        times=times,
    )
    name = formula.responses[0].text
    labels = [survey.classes for survey in telling if survey.classes is not None]
    classes = Levels.fit(name, name, labels) if labels else None
    return FittedEncoder(encoder, classes, n_complete, n_rows - sum(n_complete))


def with_arguments_and_kinds(fitted: FittedEncoder, table: Table) -> FittedEncoder:
    """Record how computed arguments move with their variables, and the types that code reads.

    Any fair sample of the rows shows both.
    """
    encoder, arguments, kinds = fitted.encoder, {}, {}
    for factor in (factor for factor in encoder.coders if factor.is_code):
        expression = encoder.scope.compile(factor)
        if argument := argument_of(expression, table, encoder.scope, encoder.states):
            arguments[factor] = argument
        for name in expression.columns:
            if (kind := table[name].dtype.kind) in "iufb":
                kinds[name] = kind.replace("u", "i")
    return replace(fitted, encoder=replace(encoder, arguments=arguments, kinds=kinds))


def _fit_transform_state(
    parts: Parts, expression: Expression, factor: FormulaFactor, key: str, states: dict[str, State]
) -> State:
    def on_parts(function: Callable[..., Any] | None, *args: Any) -> list[Any]:
        results = parts.call(Part.on_argument, factor, key, states, function, *args)
        return [result for result in results if result is not None]

    transforms: list[Transform] = on_parts(None)
    if not transforms:
        sizes, gaps = zip(*parts.call(Part.column_gaps), strict=True)
        lacking: Counter[str] = sum(gaps, Counter())
        if lacking:
            raise no_rows(sum(sizes), lacking)
        raise DistregError(
            f"No rows are left to fit {key}: each has a missing value or zero weight."
        )
    try:
        return transforms[0].fit(DistributedColumn(on_parts, isinstance(parts, Part)))
    except (TypeError, ValueError, IndexError) as error:
        raise expression.failure(error) from error


def _agree(expression: Expression, found: Sequence[Labels | Columns]) -> Coder:
    labels = [item for item in found if isinstance(item, Labels)]
    if isinstance(found[0], Columns) and not labels:
        return found[0]
    if len(labels) < len(found):
        raise DistregError(
            f"{expression.text} is numbers in some partitions and text in others. Convert it."
        )
    variable = expression.columns[0] if len(expression.columns) == 1 else ""
    return opened(Levels.fit(expression.text, variable, labels), expression)
