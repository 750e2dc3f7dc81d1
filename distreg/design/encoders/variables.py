"""A formula's variables, and the design when some of them are set to chosen values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.formulas.parser import FormulaFactor, Product
from distreg.design.formulas.values import Value
from distreg.design.matrices.base import Design
from distreg.design.tables.levels import Labels, Levels
from distreg.design.tables.table import Table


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

    A column that enters only through computed factors gives way to those, each by its own name
    unless it is the only one.
    """
    expressions = {factor: encoder.scope.compile(factor) for factor in encoder.coders}
    found: dict[str, Variable] = {}
    for name in dict.fromkeys(name for each in expressions.values() for name in each.columns):
        factors = [factor for factor, each in expressions.items() if name in each.columns]
        labelled = [f for f in factors if isinstance(encoder.coders[f], Levels)]
        direct = [f for f in labelled if expressions[f].code is None or _is_direct(expressions[f])]
        terms = tuple(term for term in encoder.terms if set(term.factors) & set(factors))
        if direct:
            found[name] = Variable(name, terms, *_levels(encoder.coders[direct[0]]))
        elif name in encoder.binary:
            found[name] = Variable(name, terms, pd.Index([0, 1]), 0, (0.0, 1.0))
        elif len(labelled) < len(factors):
            found[name] = Variable(name, terms, span=encoder.ranges.get(name))
        else:
            for factor in labelled:
                alone = len(labelled) == 1 and len(expressions[factor].columns) == 1
                own = tuple(term for term in terms if factor in term.factors)
                label, levels = name if alone else factor.text, _levels(encoder.coders[factor])
                found[label] = Variable(label, own, *levels, factor=factor)
    return found


def _is_direct(expression: Any) -> bool:
    return expression.direct and expression.outer in ("C", "steps") and len(expression.columns) == 1


def _levels(coder: Any) -> tuple[pd.Index, Any]:
    labels = coder.effects(reduced=False).labels
    return labels, labels[0] if coder.reference is None else coder.levels[coder.reference]


def partners(variable: Variable, encoder: FormulaEncoder) -> list[Variable]:
    """List the other variables in the terms that a variable enters."""
    others = variables_of(encoder).values()
    return [v for v in others if v.name != variable.name and set(v.terms) & set(variable.terms)]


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
            labels = Labels.of(table.conform(values, variable.name), variable.name)
            fixed[variable.factor] = Value(labels.codes < 0, labels=labels)
    return encoder.encode_terms(terms, table, fixed)
