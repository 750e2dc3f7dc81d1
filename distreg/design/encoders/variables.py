"""A formula's variables, and the design when some of them are set to chosen values."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Indices
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.formulas.arguments import reads_as_clock
from distreg.design.formulas.calendar import clock, holds_times, local, times_at
from distreg.design.formulas.parser import FormulaFactor, Product
from distreg.design.formulas.syntax import new_tree, tree_of
from distreg.design.formulas.values import Value, read_value
from distreg.design.matrices.base import Design
from distreg.design.tables.levels import Levels
from distreg.design.tables.packed import PACKED
from distreg.design.tables.table import Table, as_numbers
from distreg.errors import DistregError


@dataclass(frozen=True, eq=False)
class Variable:
    """A column of the data, or a computed factor that stands for one.

    Attributes
    ----------
    terms
        The terms that it enters.
    levels, reference
        Its levels in their natural order, and the one that its coding leaves out, or the first.
    span
        The least and greatest value of a number. With no `levels` either, it has no default values.
    factor
        The computed factor, such as ``C(age // 10)``, whose levels are set in place of the column.
    is_argument
        Whether it is the argument of that factor, as ``date.dt.dayofyear`` is of a smooth.
    time_kind
        "M" for dates and "m" for durations that the terms read as days. The `span` is in days.
    spelling
        How its column spells dates, as "YYYYMM" does.
    """

    name: str
    terms: tuple[Product, ...]
    levels: pd.Index | None = None
    reference: Any = None
    span: tuple[float, float] | None = None
    factor: FormulaFactor | None = None
    is_argument: bool = False
    time_kind: str | None = None
    spelling: str | None = None

    def values_at(self, places: Floats) -> pd.Index:
        """Give numbers as values of the variable."""
        if self.levels is not None and holds_times(self.levels):
            return times_at(places, local(self.levels).dtype.kind)
        return pd.Index(places) if self.time_kind is None else times_at(places, self.time_kind)

    def grid(self, count: int) -> pd.Index:
        """Give even values over the span. Many days are kept whole."""
        assert self.span is not None
        places = np.linspace(*self.span, count)
        if self.time_kind and places[-1] - places[0] >= 2 * count:
            places[1:-1] = np.rint(places[1:-1])
        return self.values_at(places)

    @property
    def has_numeric_levels(self) -> bool:
        """Whether it has levels that are numbers or times."""
        levels = self.levels
        return levels is not None and (levels.dtype.kind in "iuf" or holds_times(levels))


def _readers(encoder: FormulaEncoder) -> dict[str, list[FormulaFactor]]:
    """List the factors that read each column."""
    found: dict[str, list[FormulaFactor]] = {}
    for factor in encoder.coders:
        for name in encoder.scope.compile(factor).columns:
            found.setdefault(name, []).append(factor)
    return found


def _terms_of(encoder: FormulaEncoder, factors: Sequence[FormulaFactor]) -> tuple[Product, ...]:
    places = {place for factor in factors for place in encoder.term_places[factor]}
    return tuple(encoder.terms[place] for place in sorted(places))


def variables_of(encoder: FormulaEncoder) -> dict[str, Variable]:
    """Describe the variables, in the formula's order.

    A column that is no number, or that enters only through computed factors, gives way to those
    factors. Each has its own name, unless it is the only one and has levels. A curve in a column of
    times keeps the column's name, beside any such factors of the calendar.
    """
    found: dict[str, Variable] = {}
    for name, factors in _readers(encoder).items():
        labelled = [f for f in factors if isinstance(encoder.coders[f], Levels)]
        direct = [f for f in labelled if encoder.scope.compile(f).gives_own_levels]
        terms = _terms_of(encoder, factors)
        if direct:
            found[name] = Variable(name, terms, *_levels(encoder.coders[direct[0]]))
        elif name in encoder.binary:
            found[name] = Variable(name, terms, pd.Index([0, 1]), 0, (0.0, 1.0))
        elif name in encoder.ranges:
            found[name] = Variable(name, terms, span=encoder.ranges[name])
        else:
            found |= {each.name: each for each in _in_place_of(encoder, name, factors)}
    return found


def _in_place_of(
    encoder: FormulaEncoder, name: str, factors: list[FormulaFactor]
) -> list[Variable]:
    """Give the variables that stand for a column which is neither a number nor a factor."""
    parts, first = [computed(encoder, factor) for factor in factors], factors[0]
    if parts[0] and factors == [first] and isinstance(encoder.coders[first], Levels):
        alone = len(encoder.scope.compile(first).columns) == 1
        return [replace(parts[0], name=name) if alone else parts[0]]
    if not all(parts):
        clocked = _clocked(encoder, name)
        parts = [computed(encoder, f) or _argument(encoder, f) for f in factors if f not in clocked]
        if clocked:
            parts.insert(0, column_itself(encoder, name))
    if all(parts):
        return list(filter(None, parts))
    return [Variable(name, _terms_of(encoder, factors))]


def _clocked(encoder: FormulaEncoder, name: str) -> list[FormulaFactor]:
    """List the factors that read a column of times as days."""
    factors = _readers(encoder)[name] if name in encoder.times else []
    return [f for f in factors if reads_as_clock(encoder.scope.compile(f), name)]


def column_itself(encoder: FormulaEncoder, name: str) -> Variable | None:
    """Describe a column that has given way to its factors, if it has a curve of its own."""
    factors = _readers(encoder).get(name, [])
    if clocked := _clocked(encoder, name):
        low, high, kind, _ = encoder.times[name]
        terms, spelling = _terms_of(encoder, clocked), encoder.scope.spellings.get(name)
        return Variable(name, terms, span=(low, high), time_kind=kind, spelling=spelling)
    if all(computed(encoder, factor) for factor in factors):
        return None
    return Variable(name, _terms_of(encoder, factors))


def _argument(encoder: FormulaEncoder, factor: FormulaFactor) -> Variable | None:
    """Describe the computed argument of a smooth or a spline as a variable of its own."""
    expression = encoder.scope.compile(factor)
    if expression.outer not in ("s", "bs", "cr", "cs", "cc") or len(expression.calls) != 1:
        return None
    state, call = encoder.states[expression.calls[0][0]], tree_of(factor.text)
    if expression.outer in encoder.scope.context or not isinstance(call, ast.Call):
        return None
    if "smooth" in state:
        ends = state["smooth"].margins[0].lower, state["smooth"].margins[0].upper
    else:
        ends = (state["lower"], state["upper"]) if "lower" in state else state["knots"][[0, -1]]
    name, span = ast.unparse(call.args[0]), (float(ends[0]), float(ends[1]))
    # Two curves in one argument could not be set apart.
    others = (each.text for each in encoder.coders if each != factor and each.is_code)
    if any(name in ast.unparse(tree_of(text)) for text in others):
        return None
    return Variable(name, _terms_of(encoder, [factor]), span=span, factor=factor, is_argument=True)


def computed(encoder: FormulaEncoder, factor: FormulaFactor) -> Variable | None:
    """Describe a computed factor as a variable of its own, if it has levels or is one number."""
    coder, text = encoder.coders[factor], factor.text
    terms = _terms_of(encoder, [factor])
    if encoder.scope.compile(factor).gives_own_levels:
        return None
    if isinstance(coder, Levels):
        return Variable(text, terms, *_levels(coder), factor=factor)
    if text not in encoder.ranges:
        return None
    levels, reference = (pd.Index([0, 1]), 0) if text in encoder.binary else (None, None)
    return Variable(text, terms, levels, reference, encoder.ranges[text], factor)


def _levels(coder: Any) -> tuple[pd.Index, Any]:
    labels = coder.effects(reduced=False).labels
    return labels, labels[0] if coder.reference is None else coder.levels[coder.reference]


def factors_of_variable(encoder: FormulaEncoder, variable: Variable) -> list[FormulaFactor]:
    """List the factors that change with a variable."""
    if variable.factor is not None:
        return [variable.factor]
    if variable.time_kind:
        return _clocked(encoder, variable.name)
    factors = dict.fromkeys(factor for term in variable.terms for factor in term.factors)
    return [f for f in factors if variable.name in encoder.scope.compile(f).columns]


def partners(variable: Variable, encoder: FormulaEncoder) -> list[Variable]:
    """List the other variables in the terms that a variable enters."""
    own, terms = factors_of_variable(encoder, variable), set(variable.terms)
    factors = {factor for term in terms for factor in term.factors}
    if factors == set(own) and all(len(encoder.scope.compile(f).columns) == 1 for f in own):
        return []
    others = (v for v in variables_of(encoder).values() if v.factor not in own)
    return [v for v in others if v.name != variable.name and terms.intersection(v.terms)]


def jointly(pair: Sequence[Variable]) -> Variable:
    """Give the first of two variables, with the terms of both."""
    return replace(pair[0], terms=tuple(dict.fromkeys(pair[0].terms + pair[1].terms)))


def own_values(encoder: FormulaEncoder, variable: Variable, table: Table) -> Floats:
    """Give a numeric variable's values in the rows of a table, with times in days."""
    if variable.factor is None:
        column = table[variable.name]
        if variable.time_kind:
            return clock(column, variable.spelling)
        return as_numbers(column, variable.name)
    expression = encoder.scope.compile(variable.factor)
    if variable.is_argument:
        key = expression.calls[0][0]
        return expression.argument(key, table, encoder.scope, encoder.states)[1].ravel()
    return read_value(
        expression.evaluate(table, encoder.scope, encoder.states), expression, table
    ).numbers


def level_positions(encoder: FormulaEncoder, variable: Variable, table: Table) -> Indices:
    """Give the position among a variable's levels of each row of a table."""
    assert variable.levels is not None
    if variable.span is not None:
        return (own_values(encoder, variable, table) == 1).astype(np.intp)
    factors = factors_of_variable(encoder, variable)
    factor = variable.factor or next(
        f for f in factors if encoder.scope.compile(f).gives_own_levels
    )
    coder = encoder.coders[factor]
    assert isinstance(coder, Levels)
    return variable.levels.get_indexer(coder.levels)[encoder.encode_factor(factor, table)]


def _at_argument(encoder: FormulaEncoder, factor: FormulaFactor, values: Any) -> Value:
    """Evaluate a smooth or a spline at some values of its argument."""
    original, call = encoder.scope.compile(factor), new_tree(factor.text)
    assert isinstance(call, ast.Call)
    name = original.columns[0]
    call.args[0] = ast.Call(ast.Name("Q"), [ast.Constant(name)], [])
    expression = encoder.scope.compile(FormulaFactor(ast.unparse(call), is_code=True))
    table, state = Table({name: values}), encoder.states[original.calls[0][0]]
    result = expression.evaluate(table, encoder.scope, {expression.calls[0][0]: state})
    return read_value(result, expression, table)


def design_at(
    encoder: FormulaEncoder,
    settings: Mapping[Variable, Any],
    terms: Sequence[Product],
    base: Table | None = None,
) -> Design:
    """Give the columns of some terms, with some variables set and the rest as in `base`."""
    size = len(next(iter(settings.values()))) if base is None else len(base)
    known = () if base is None else (name for name in encoder.scope.columns if name in base)
    columns = {"": np.zeros(size)} | {name: base[name] for name in known if base is not None}
    days: dict[str, Any] = {v.name: clock(values) for v, values in settings.items() if v.time_kind}
    # Bare days would be read in the column's spelling.
    days |= {v.name: times_at(days[v.name], "M") for v in settings if v.spelling in PACKED}
    columns |= {v.name: own for v, own in settings.items() if not (v.factor or v.time_kind)}
    table, on_clock = Table(columns), Table(columns | days)
    table.index = on_clock.index = table.index if base is None else base.index
    needed, fixed = {factor for term in terms for factor in term.factors}, {}
    for factor in needed.intersection(f for name in days for f in _clocked(encoder, name)):
        expression = encoder.scope.compile(factor)
        result = expression.evaluate(on_clock, encoder.scope, encoder.states)
        fixed[factor] = read_value(result, expression, on_clock)
    for variable, values in settings.items():
        if variable.factor is not None and variable.is_argument:
            fixed[variable.factor] = _at_argument(encoder, variable.factor, values)
        elif variable.factor is not None:
            expression = encoder.scope.compile(variable.factor)
            column = table.conform(values, variable.name)
            plain = replace(expression, code=None)
            fixed[variable.factor] = read_value(column, plain, table, variable.span is None)
    for factor in needed - {each.factor for each in settings}:
        if factor.text in encoder.pooling or encoder.scope.compile(factor).looks_at_neighbours:
            raise DistregError(
                f"{factor.text} depends on other rows than its own, so it has no value at a chosen "
                "point. Use center() or scale(), or make it a column of the data, and fit again."
            )
    return encoder.encode_terms(terms, table, fixed)
