"""Variables that stand for groups: the g of ``s(x, by=g)``, and those after a formula's ``|``."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from distreg.design.formulas.functions import MAKES_LEVELS
from distreg.design.formulas.parser import FormulaFactor, Parsed
from distreg.design.formulas.smooths import N_MARGINS
from distreg.design.formulas.syntax import column_name, new_tree, tree_of
from distreg.design.formulas.transforms import STATEFUL
from distreg.design.tables.table import Table, is_numeric, quote
from distreg.errors import DistregError


def with_groups(parsed: Parsed, table: Table, context: Mapping[str, Any]) -> Parsed:
    """Split each smooth that has ``by=`` into two factors, and read absorbed terms as levels.

    The terms keep their names.
    """
    ours = [name for name in N_MARGINS if not callable(context.get(name))]

    def split(factor: FormulaFactor) -> list[FormulaFactor]:
        if not (factor.is_code and factor.text.partition("(")[0] in ours):
            return [factor]
        call = new_tree(factor.text)
        if not isinstance(call, ast.Call) or (by := _take_by(call)) is None:
            return [factor]
        return [FormulaFactor(ast.unparse(call), is_code=True), _as_factor(by, parsed, table)]

    terms = (
        replace(term, factors=tuple(dict.fromkeys(f for each in term.factors for f in split(each))))
        for term in parsed.terms
    )
    absorbed = (
        replace(term, factors=tuple(_as_levels(each, table) for each in term.factors))
        for term in parsed.absorbed
    )
    return replace(parsed, terms=tuple(terms), absorbed=tuple(absorbed))


def _as_levels(factor: FormulaFactor, table: Table) -> FormulaFactor:
    """Give the levels of a column or of some code that stands after the ``|``."""
    text = factor.text if factor.is_code else quote(factor.text)
    function = text.partition("(")[0]
    if function in MAKES_LEVELS:
        return factor
    if factor.is_code and (function in STATEFUL or isinstance(tree_of(text), ast.Subscript)):
        raise DistregError(
            f"Only factors can be absorbed, and {text} is not one. Put a curve before the '|', and "
            "write a slope for each level there as C(firm):x."
        )
    if not factor.is_code and factor.text in table and _has_fractions(table[factor.text]):
        raise DistregError(
            f"Only factors can be absorbed, and {factor.text!r} holds fractions. For a slope, put "
            f"it before the '|'; for a level at each value, write C({text})."
        )
    return FormulaFactor(f"C({text})", is_code=True)


def _has_fractions(column: Any) -> bool:
    return column.dtype.kind == "f" and bool(np.any(column % 1 > 0))


def _take_by(call: ast.Call) -> ast.expr | None:
    """Remove the argument ``by`` from a call, and give it."""
    by = next((each.value for each in call.keywords if each.arg == "by"), None)
    call.keywords = [each for each in call.keywords if each.arg != "by"]
    if by is None and getattr(call.func, "id", "") == "s" and len(call.args) > 2:
        by, call.args[2] = call.args[2], ast.Constant(None)
    return None if isinstance(by, ast.Constant) and by.value is None else by


def _as_factor(by: ast.expr, parsed: Parsed, table: Table) -> FormulaFactor:
    """Give the levels of an expression: as the formula has them already, if it does."""
    if isinstance(by, ast.Call) and getattr(by.func, "id", "") in MAKES_LEVELS:
        return FormulaFactor(ast.unparse(by), is_code=True)
    if isinstance(by, ast.Constant):
        by = new_tree(f"Q({by.value!r})")
    if (name := column_name(by, table)) is not None and name in table:
        for factor in (each for each in parsed.predictors if each.text.startswith("C(")):
            call = tree_of(factor.text) if factor.is_code else None
            if (
                isinstance(call, ast.Call)
                and call.args
                and column_name(call.args[0], table) == name
            ):
                return factor
        if _has_fractions(table[name]):
            raise DistregError(
                f"by= gives a curve for each level, and {name!r} holds fractions. For a slope that "
                f"varies, write {quote(name)} + {quote(name)}:s(x); for levels, "
                f"by=C({quote(name)})."
            )
        if not is_numeric(table[name]) and table[name].dtype.kind not in "mM":
            return FormulaFactor(name, is_code=False)
    return FormulaFactor(f"C({ast.unparse(by)})", is_code=True)
