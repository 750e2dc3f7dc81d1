"""A formula's variables, and the design when some of them are set to chosen values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.formulas.parser import FormulaFactor, Product
from distreg.design.formulas.values import read_value
from distreg.design.matrices.base import Design
from distreg.design.tables.levels import Levels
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
    """

    name: str
    terms: tuple[Product, ...]
    levels: pd.Index | None = None
    reference: Any = None
    span: tuple[float, float] | None = None
    factor: FormulaFactor | None = None


def variables_of(encoder: FormulaEncoder) -> dict[str, Variable]:
    """Describe the variables, in the formula's order.

    A column that is no number, or that enters only through computed factors, gives way to those
    factors. Each has its own name, unless it is the only one and has levels.
    """
    expressions = {factor: encoder.scope.compile(factor) for factor in encoder.coders}
    found: dict[str, Variable] = {}
    for name in dict.fromkeys(name for each in expressions.values() for name in each.columns):
        factors = [factor for factor, each in expressions.items() if name in each.columns]
        labelled = [f for f in factors if isinstance(encoder.coders[f], Levels)]
        direct = [f for f in labelled if expressions[f].gives_own_levels]
        terms = tuple(term for term in encoder.terms if set(term.factors) & set(factors))
        if direct:
            found[name] = Variable(name, terms, *_levels(encoder.coders[direct[0]]))
        elif name in encoder.binary:
            found[name] = Variable(name, terms, pd.Index([0, 1]), 0, (0.0, 1.0))
        elif name in encoder.ranges or not all(computed(encoder, f) for f in factors):
            found[name] = Variable(name, terms, span=encoder.ranges.get(name))
        else:
            for each in filter(None, (computed(encoder, factor) for factor in factors)):
                alone = (
                    factors == labelled == [each.factor]
                    and len(expressions[factors[0]].columns) == 1
                )
                found[name if alone else each.name] = replace(each, name=name) if alone else each
    return found


def computed(encoder: FormulaEncoder, factor: FormulaFactor) -> Variable | None:
    """Describe a computed factor as a variable of its own, if it has levels or is one number."""
    coder, text = encoder.coders[factor], factor.text
    terms = tuple(term for term in encoder.terms if factor in term.factors)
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


def partners(variable: Variable, encoder: FormulaEncoder) -> list[Variable]:
    """List the other variables in the terms that a variable enters."""
    others = variables_of(encoder).values()
    return [v for v in others if v.name != variable.name and set(v.terms) & set(variable.terms)]


def own_values(encoder: FormulaEncoder, variable: Variable, table: Table) -> Floats:
    """Give a numeric variable's values in the rows of a table."""
    if variable.factor is None:
        return as_numbers(table[variable.name], variable.name)
    expression = encoder.scope.compile(variable.factor)
    return read_value(
        expression.evaluate(table, encoder.scope, encoder.states), expression, table
    ).numbers


def design_at(
    encoder: FormulaEncoder,
    settings: Mapping[Variable, Any],
    terms: Sequence[Product],
    base: Table | None = None,
) -> Design:
    """Give the columns of some terms, with some variables set and the rest as in `base`."""
    size = len(next(iter(settings.values()))) if base is None else len(base)
    columns = {} if base is None else {name: base[name] for name in encoder.scope.columns}
    columns |= {each.name: values for each, values in settings.items() if each.factor is None}
    table = Table({"": np.zeros(size)} | columns)
    table.index = table.index if base is None else base.index
    fixed = {}
    for variable, values in settings.items():
        if variable.factor is not None:
            expression = encoder.scope.compile(variable.factor)
            column = table.conform(values, variable.name)
            plain = replace(expression, code=None)
            fixed[variable.factor] = read_value(column, plain, table, variable.span is None)
    for factor in {factor for term in terms for factor in term.factors} - fixed.keys():
        if factor.text in encoder.pooling or encoder.scope.compile(factor).looks_at_neighbours:
            raise DistregError(
                f"{factor.text} depends on other rows than its own, so it has no value at a chosen "
                "point. Use center() or scale(), or make it a column of the data, and fit again."
            )
    return encoder.encode_terms(terms, table, fixed)
