"""How the argument of a curve or a factor moves with its variable, as ``1/x`` in ``bs(1/x)``."""

import ast
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from distreg.arrays import Floats
from distreg.design.formulas.calendar import clock, holds_times
from distreg.design.formulas.expression import Expression, Scope
from distreg.design.formulas.parser import FormulaFactor
from distreg.design.formulas.rowwise import PROBE_ROWS
from distreg.design.formulas.syntax import column_name, tree_of
from distreg.design.formulas.transforms import STATEFUL, State
from distreg.design.formulas.values import as_rows
from distreg.design.layout import Argument
from distreg.design.tables.levels import Labels
from distreg.design.tables.table import Table, as_numbers, is_numeric
from distreg.errors import DistregError


def argument_of(
    expression: Expression, table: Table, scope: Scope, states: Mapping[str, State]
) -> Argument | None:
    """Describe a computed first argument of ``s``, ``bs``, ``C`` or ``steps``, for a shape."""
    if expression.direct or expression.outer not in ("s", "bs", "C", "steps"):
        return None
    call, curve = tree_of(expression.text), expression.outer in ("s", "bs")
    assert isinstance(call, ast.Call)
    if expression.outer == "s" and "s" in scope.context:
        return None
    inner = scope.compile(FormulaFactor(ast.unparse(call.args[0]), is_code=True))
    if len(inner.columns) != 1:
        return Argument(inner.text, 0, bent=True) if curve else None
    variable = table[inner.columns[0]]
    if expression.outer == "s" and is_numeric(variable):
        return None  # its range is known, and is searched when a shape needs it
    if holds_times(variable) or (not is_numeric(variable) and "clock" in inner.functions):
        with suppress(DistregError):
            variable = clock(variable)
    values = as_rows(inner.evaluate(table, scope, states), inner, table)
    if isinstance(values, Labels) or not all(
        is_numeric(c) and c.ndim == 1 for c in (variable, values)
    ):
        return None
    x, u = as_numbers(variable, ""), as_numbers(values, "")
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(u))
    rows = np.r_[
        rows[:: len(rows) // (8 * PROBE_ROWS) + 1], rows[[x[rows].argmin(), x[rows].argmax()]]
    ]
    x, first = np.unique(x[rows], return_index=True)
    u = u[rows][first]
    if len(x) < 2:
        return None
    found = movement(inner.text, x, u)
    if curve or (found.direction and np.diff(u).all()):
        return found
    # The levels of a binned or cyclic variable are what is meant, and keep their own spacing.
    return Argument(inner.text, found.direction or 1, bent=False)


def movement(text: str, x: Floats, u: Floats) -> Argument:
    """Describe how the values `u` of some code move with the rising values `x` of its variable."""
    rises = np.diff(u)
    direction = 1 if np.all(rises >= 0) else -1 if np.all(rises <= 0) else 0
    chord = u[0] + (u[-1] - u[0]) * (x - x[0]) / (x[-1] - x[0])
    return Argument(text, direction, not np.allclose(u, chord, rtol=1e-12, atol=1e-9 * np.ptp(u)))


def reads_as_clock(expression: Expression, name: str) -> bool:
    """Tell whether some code takes a column of times only as days, as ``s(date)`` does."""
    if expression.code is None:
        return False
    nodes, readers = list(ast.walk(tree_of(expression.text))), {"clock", *STATEFUL}
    calls = (n for n in nodes if isinstance(n, ast.Call) and getattr(n.func, "id", "") in readers)
    arguments = [argument for call in calls for argument in call.args]
    return all(n in arguments for n in nodes if column_name(n, expression.columns) == name)
