"""Control points for all the functions of one variable that a formula uses.

A spline lies in the convex hull of its control points, and inherits their order and convexity (de
Boor 2001, chapter 11). Where a variable enters in several ways, as in ``s(x) + x:g``, each is
rewritten in one B-spline basis that holds them all.
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BSpline

from distreg.arrays import Floats
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.formulas.arguments import movement
from distreg.design.formulas.expression import Expression
from distreg.design.formulas.knots import Margin
from distreg.design.formulas.parser import FormulaFactor
from distreg.design.formulas.syntax import tree_of
from distreg.design.formulas.values import Columns, SmoothColumns, as_rows
from distreg.design.layout import Argument, Effects, TermKind
from distreg.design.tables.levels import Levels
from distreg.design.tables.table import Table, as_numbers
from distreg.errors import DistregError, list_names

_GRID, _HIGHEST_DEGREE = 1025, 8
# A polynomial is cut into this many pieces, whose control points then lie close to it.
_PIECES = 32


@dataclass(frozen=True)
class Slot:
    """A factor of the formula, or one margin of a smooth, with the `code` that it reads."""

    factor: FormulaFactor
    code: Expression
    margin: Margin | None = None
    axis: int = 0


def slots_of(encoder: FormulaEncoder, factor: FormulaFactor) -> list[Slot]:
    """List a factor's slots."""
    coder, compile_ = encoder.coders[factor], encoder.scope.compile
    if not isinstance(coder, SmoothColumns):
        return [Slot(factor, compile_(factor))]
    call = tree_of(factor.text)
    assert isinstance(call, ast.Call)
    return [
        Slot(factor, compile_(FormulaFactor(ast.unparse(node), is_code=True)), margin, axis)
        for axis, (margin, node) in enumerate(zip(coder.smooth.margins, call.args, strict=False))
    ]


@dataclass(frozen=True, eq=False)
class Frame:
    """For each slot of a variable, its level codes or its columns at every control point.

    `effects` describes those points, which are levels unless `kind` is "spline".
    """

    values: dict[Slot, Any]
    effects: Effects
    kind: TermKind = "spline"

    def __len__(self) -> int:
        return len(self.effects.labels)


def _points(positions: Floats, argument: Argument | None = None) -> Effects:
    size = len(positions)
    return Effects(
        sparse.eye_array(size, format="csr"), pd.RangeIndex(size), positions, True, argument
    )


def _inner(encoder: FormulaEncoder, slot: Slot, table: Table) -> Floats:
    result = slot.code.evaluate(table, encoder.scope, encoder.states)
    return as_numbers(as_rows(result, slot.code, table), slot.code.text)


def _evaluate(encoder: FormulaEncoder, slot: Slot, name: str, points: Any) -> Any:
    if slot.factor.text in encoder.pooling or slot.code.looks_at_neighbours:
        raise DistregError(
            f"{slot.factor.text} depends on other rows than its own, so it has no shape in "
            f"{name!r}. Make it a column of the data."
        )
    table = Table({name: points})
    if slot.margin is None:
        return encoder.encode_factor(slot.factor, table)
    return slot.margin.basis(_inner(encoder, slot, table), extend=False).toarray()


def frame_at(encoder: FormulaEncoder, name: str, slots: Sequence[Slot], points: pd.Index) -> Frame:
    """Give the frame of some chosen values of a column."""
    values = {slot: _evaluate(encoder, slot, name, points) for slot in slots}
    return Frame(values, _points(np.arange(len(points), dtype=float)), "factor")


def frame_of(
    encoder: FormulaEncoder, name: str, slots: Sequence[Slot], *, shaped: bool, bends: bool = False
) -> Frame:
    """Give the control points of a variable. Only those of a `shaped` one need be in its order."""
    coders = [encoder.coders[slot.factor] for slot in slots]
    for slot, coder in zip(slots, coders, strict=True):
        if isinstance(coder, Levels) and (len(slots) == 1 or slot.code.gives_own_levels):
            effects = replace(coder.effects(False), argument=encoder.arguments.get(slot.factor))
            others = frame_at(encoder, name, [s for s in slots if s != slot], effects.labels)
            values = others.values | {slot: coder.levels.get_indexer(effects.labels)}
            return Frame(values, effects, "steps" if coder.is_steps else "factor")
    if len(slots) == 1 and isinstance(coders[0], Columns):
        own = _own_frame(encoder, name, slots[0], coders[0], shaped=shaped)
        if own and not (bends and len(own) == 2 and own.effects.argument):
            return own
    if name in encoder.ranges and not any(isinstance(coder, Levels) for coder in coders):
        for degree in range(1, _HIGHEST_DEGREE + 1):
            if found := _common_frame(encoder, name, slots, degree):
                return found
    raise DistregError(
        f"No shape can be guaranteed through {list_names([slot.factor.text for slot in slots])}. "
        f"Use s({name}) or bs({name}) for a curve, or list the coefficients that are meant in on=."
    )


def _own_frame(
    encoder: FormulaEncoder, name: str, slot: Slot, coder: Columns, *, shaped: bool
) -> Frame | None:
    """Give a spline's own control points, or the two ends of one number."""
    if slot.margin is None and (effects := coder.effects(False)):
        effects = replace(effects, argument=encoder.arguments.get(slot.factor))
        return Frame({slot: effects.matrix.toarray()}, effects)
    if slot.margin is None and slot.factor.text not in encoder.ranges:
        return None
    argument = None
    if shaped and not slot.code.is_column and slot.code.text != name:
        if name in encoder.ranges:
            grid = np.linspace(*encoder.ranges[name], _GRID)
            argument = movement(slot.code.text, grid, _inner(encoder, slot, Table({name: grid})))
        elif (argument := encoder.arguments.get(slot.factor)) is None:
            return None
    if slot.margin is None:
        ends = np.array(encoder.ranges[slot.factor.text])
        turns = argument is not None and not argument.direction
        return None if turns else Frame({slot: ends}, _points(np.arange(2.0), argument))
    if shaped and slot.margin.cyclic:
        raise DistregError(
            f"{slot.factor.text} ends where it starts, and no shape can be put on such a curve. "
            "Leave out cyclic=, or the constraint."
        )
    size = slot.margin.size
    return Frame({slot: np.eye(size)}, _points(slot.margin.positions[:size], argument))


def _knots(encoder: FormulaEncoder, slot: Slot) -> tuple[Floats, int]:
    """Give the knots of a slot that is a spline in its column, and its degree."""
    if slot.margin is not None:
        return slot.margin.knots, slot.margin.degree
    state = encoder.states[slot.code.calls[-1][0]] if slot.code.calls else {}
    if "knots" not in state:
        return np.empty(0), 0
    knots = np.asarray(state["knots"])
    return knots, int(np.sum(knots == knots[0])) - 1 if slot.code.outer == "bs" else 3


def _common_frame(
    encoder: FormulaEncoder, name: str, slots: Sequence[Slot], degree: int
) -> Frame | None:
    """Rewrite the slots as splines of one degree on all their knots, if that loses nothing."""
    lower, upper = encoder.ranges[name]
    repeats: dict[float, int] = {}
    for knots, own_degree in (_knots(encoder, slot) for slot in slots):
        for place in (knots - lower) / (upper - lower):
            if 1e-9 < place < 1 - 1e-9:
                place = next((each for each in repeats if abs(each - place) < 1e-13), place)
                # Each repeat of a knot frees one more derivative there.
                repeats[place] = max(repeats.get(place, 1), degree - own_degree + 1)
    if not repeats and degree > 2:
        repeats = dict.fromkeys(np.arange(1, _PIECES) / _PIECES, 1)
    inner = np.sort(np.repeat(list(repeats), list(repeats.values())))
    knots, breaks = np.pad(np.r_[0, inner, 1], degree, "edge"), np.unique(np.r_[0, inner, 1])
    shares = (np.arange(2 * degree + 3) + 0.5) / (2 * degree + 3)
    places = (breaks[:-1, None] + np.diff(breaks)[:, None] * shares).ravel()
    basis, values = BSpline.design_matrix(places, knots, degree).toarray(), {}
    for slot in slots:
        wanted = _evaluate(encoder, slot, name, lower + (upper - lower) * places)
        found, size = np.linalg.lstsq(basis, wanted, rcond=None)[0], np.abs(wanted).max(axis=0)
        if np.any(np.abs(basis @ found - wanted) > 1e-11 * size):
            return None
        values[slot] = np.where(np.abs(found) > 1e-13 * size, found, 0.0)
    greville = np.lib.stride_tricks.sliding_window_view(knots[1:-1], degree).mean(axis=1)
    return Frame(values, _points(greville))
