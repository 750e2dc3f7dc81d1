"""Find formula code whose value in one row depends on other rows, such as ``x - x.mean()``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Indices
from distreg.design.formulas.expression import KNOWN_ROW_WISE, Expression, Scope
from distreg.design.formulas.transforms import State
from distreg.design.formulas.values import as_rows, input_gaps
from distreg.design.tables.levels import Labels
from distreg.design.tables.table import Table, as_numbers, is_numeric
from distreg.errors import DistregError

PROBE_ROWS = 512


def pools_rows(
    expression: Expression, table: Table, scope: Scope, states: Mapping[str, State]
) -> bool:
    """Tell whether some rows give other values when they are evaluated without the rest."""
    if expression.functions <= KNOWN_ROW_WISE and not expression.functions & scope.context.keys():
        return False
    rows = np.flatnonzero(~(input_gaps(expression, table) & expression.passes_gaps_on))
    rows = rows[:: len(rows) // PROBE_ROWS + 1]
    if len(rows) < 2:
        return False

    def evaluate(some: Indices) -> Any:
        piece = Table({name: table[name][some] for name in expression.columns})
        result = as_rows(expression.evaluate(piece, scope, states), expression, piece)
        if not isinstance(result, Labels) and is_numeric(result):
            return as_numbers(result, expression.text)
        labels = result if isinstance(result, Labels) else Labels.of(result, expression.text)
        return np.append(labels.distinct.to_numpy(object), np.nan)[labels.codes]

    half = len(rows) // 2
    try:
        whole = evaluate(rows)
        pieces: list[Any] = [slice(half), slice(half, None), slice(1, None, 3)]
        # With repeated values every half has the same extremes, but a row on its own does not.
        kinds = pd.factorize(whole.reshape(len(rows), -1)[:, 0])[0]
        pieces += [[row, row] for row in np.unique(kinds, return_index=True)[1][:3]]
        return not all(_same(whole[piece], evaluate(rows[piece])) for piece in pieces)
    except DistregError:
        return True


def _same(left: Any, right: Any) -> bool:
    if left.shape != right.shape:
        return False
    if object in (left.dtype, right.dtype):
        return bool(np.all((left == right) | ((left != left) | (right != right))))
    return np.allclose(left, right, rtol=1e-12, atol=0, equal_nan=True)
