"""Find formula code whose value in one row depends on other rows, such as ``x - x.mean()``.

The test is by behaviour: some rows are evaluated without the rest, and must give what they gave
beside them. Only code that is made of operators and NumPy's own ufuncs is spared the test.
"""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Indices
from distreg.design.formulas.expression import Expression, Scope
from distreg.design.formulas.functions import BUILT_IN, MAKES_LEVELS
from distreg.design.formulas.smooths import N_MARGINS
from distreg.design.formulas.syntax import column_name, tree_of
from distreg.design.formulas.transforms import STATEFUL, State
from distreg.design.formulas.values import as_rows, input_gaps
from distreg.design.tables.levels import Labels
from distreg.design.tables.table import Table, as_numbers, is_numeric
from distreg.errors import DistregError

PROBE_ROWS = 512


def is_plain(expression: Expression, scope: Scope) -> bool:
    """Tell whether code can be seen, without running it, to treat each row alone."""

    def plain(node: ast.AST) -> bool:
        if column_name(node, expression.columns) is not None:
            return True
        match node:
            case ast.Constant():
                return True
            case ast.Name(id=name):
                return name in scope.context and pd.api.types.is_scalar(scope.context[name])
            case ast.BinOp(left=left, op=operator, right=right):
                return not isinstance(operator, ast.MatMult) and plain(left) and plain(right)
            case ast.UnaryOp(operand=operand):
                return plain(operand)
            case ast.Compare(left=left, ops=[operator], comparators=[right]):
                return not isinstance(operator, ast.In | ast.NotIn) and plain(left) and plain(right)
            case ast.Call(func=ast.Name(id=name), args=[_, *_] as arguments) if (
                name in (*STATEFUL, *MAKES_LEVELS, "I") and name not in scope.context
            ):
                return all(map(plain, arguments[: N_MARGINS.get(name, 1)]))
            case ast.Call(func=function, args=arguments, keywords=[]):
                return _is_ufunc(function, scope) and all(map(plain, arguments))
        return False

    return expression.code is None or plain(tree_of(expression.text))


def _is_ufunc(node: ast.AST, scope: Scope) -> bool:
    known, found = BUILT_IN | scope.context, None
    match node:
        case ast.Name(id=name):
            found = known.get(name)
        case ast.Attribute(value=ast.Name(id=name), attr=attribute) if known.get(name) is np:
            found = getattr(np, attribute, None)
    return isinstance(found, np.ufunc) and found.signature is None


def pools_rows(
    expression: Expression, table: Table, scope: Scope, states: Mapping[str, State]
) -> bool:
    """Tell whether some rows give other values when they are evaluated without the rest."""
    if is_plain(expression, scope):
        return False
    gaps = input_gaps(expression, table)
    rows = np.flatnonzero(~gaps)
    rows = rows[:: len(rows) // PROBE_ROWS + 1]
    if not expression.passes_gaps_on:
        # What fills a gap may be an average.
        rows = np.union1d(rows, np.flatnonzero(gaps)[:8])
    if len(rows) < 2:
        return False
    try:
        whole = _cells(expression, table, scope, states)
        # With repeated values every half has the same extremes, but a row on its own does not.
        kinds = pd.factorize(whole[rows].reshape(len(rows), -1)[:, 0])[0]
        singles = [rows[[at, at]] for at in np.unique(kinds, return_index=True)[1][:3]]
        return not all(
            _same(
                whole, some, _cells(expression, table.take(some, expression.columns), scope, states)
            )
            for some in (*np.array_split(rows, 2), rows[::-3], *singles)
        )
    except DistregError:
        return True


def is_lag(expression: Expression, table: Table, scope: Scope, states: Mapping[str, State]) -> bool:
    """Tell whether a lag or a difference gives, on a run of rows, the same values or else gaps."""
    if not expression.looks_at_neighbours:
        return False
    try:
        whole = _cells(expression, table, scope, states)
        for run in np.array_split(np.arange(len(table)), min(3, len(table))):
            own = _cells(expression, table.take(run, expression.columns), scope, states)
            known = ~pd.isna(own).reshape(len(run), -1).any(axis=1)
            if not _same(whole, run[known], own[known]):
                return False
    except DistregError:
        return False
    return True


def _cells(expression: Expression, table: Table, scope: Scope, states: Mapping[str, State]) -> Any:
    """Evaluate a factor to an array of numbers or of labels."""
    result = as_rows(expression.evaluate(table, scope, states), expression, table)
    if not isinstance(result, Labels) and is_numeric(result):
        return as_numbers(result, expression.text)
    labels = result if isinstance(result, Labels) else Labels.of(result, expression.text)
    return np.append(labels.distinct.to_numpy(object), np.nan)[labels.codes]


def _same(whole: Any, rows: Indices, alone: Any) -> bool:
    beside = whole[rows]
    if beside.shape != alone.shape:
        return False
    if object in (beside.dtype, alone.dtype):
        return bool(np.all((beside == alone) | ((beside != beside) & (alone != alone))))
    # A product of matrices is rounded differently for another number of rows.
    size = np.median(np.abs(beside[np.isfinite(beside)])) if np.isfinite(beside).any() else 0.0
    return np.allclose(beside, alone, rtol=1e-12, atol=1e-12 * size, equal_nan=True)
