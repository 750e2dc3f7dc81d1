"""The linear predictor along one variable, at every setting of those that it interacts with.

Each term is linear in the control points of each variable. So the predictor is a mixture of a few
slices, one for each level of a factor and each control point of a number, and a convex shape that
holds on those holds everywhere between.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Indices
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.frames import Frame, Slot, frame_at, frame_of, slots_of
from distreg.design.formulas.arguments import reads_as_clock
from distreg.design.formulas.assembly import Run, assemble, side_by_side
from distreg.design.formulas.calendar import clock
from distreg.design.formulas.time_columns import IN_DAYS
from distreg.design.formulas.values import Columns, SmoothColumns
from distreg.design.layout import Effects, TermKind
from distreg.design.matrices.blocks import cross_sparse
from distreg.design.tables.packed import PACKED
from distreg.errors import DistregError, list_names

_MOST_POINTS = 20_000


@dataclass(frozen=True, eq=False)
class Slices:
    """The effects of a variable, as functions of the coefficients at `columns`.

    `groups` has an entry for each combination of the other factors' levels. Within one, the
    predictor is a mixture of the slices.
    """

    columns: Indices
    groups: list[list[Effects]]
    kind: TermKind


def smoothed_variables(encoder: FormulaEncoder, term_name: str) -> list[str]:
    """List the columns that the smooth in a term is a function of."""
    factors = next(term for term in encoder.terms if term.name == term_name).factors
    slots = (slot for factor in factors for slot in slots_of(encoder, factor) if slot.margin)
    return [name for slot in slots for name in slot.code.columns]


def smoothed_arguments(encoder: FormulaEncoder) -> dict[str, list[Slot]]:
    """Give the margins of smooths that no one number or clock stands behind, by their code.

    Such are ``a / b`` and ``date.dt.dayofyear``.
    """
    found: dict[str, list[Slot]] = {}
    for factor in encoder.coders:
        for slot in (each for each in slots_of(encoder, factor) if each.margin):
            name, *others = slot.code.columns or ("",)
            timed = name in encoder.times and (
                slot.code.is_column or reads_as_clock(slot.code, name)
            )
            if others or not (timed or name in encoder.ranges):
                found.setdefault(slot.code.text, []).append(slot)
    return found


def _by_variable(encoder: FormulaEncoder, name: str, runs: list[Run]) -> dict[str, list[Slot]]:
    """Sort the slots of some runs by the variable that they are functions of, `name` first."""
    found: dict[str, dict[Slot, None]] = {name: {}}
    for run in runs:
        seen = set()
        for slot in (slot for factor, _ in run.piece for slot in slots_of(encoder, factor)):
            columns = slot.code.columns
            key = columns[0] if len(columns) == 1 and slot.code.text != name else slot.code.text
            if key in seen or (key != name and name in columns):
                raise DistregError(
                    f"No shape in {name!r} can be guaranteed through {run.term.name}. Write a "
                    "product of two variables as x:z and a power as I(x**2), or list the "
                    "coefficients that are meant in on=."
                )
            seen.add(key)
            found.setdefault(key, {})[slot] = None
    return {key: list(slots) for key, slots in found.items()}


def slices_along(
    encoder: FormulaEncoder, name: str, where: Mapping[str, Any], *, bends: bool
) -> Slices:
    """Give the slices along a column or one of the `smoothed_arguments`, limited by `where`."""
    uses = {factor for factor in encoder.coders if name in encoder.scope.compile(factor).columns}
    codes = {factor: encoder.scope.compile(factor) for factor in uses}
    encoder, where = _in_days(encoder, where)
    if name in encoder.times and not any(each.gives_own_levels for each in codes.values()):
        # The shape is that of the curve in time, whatever the calendar adds.
        uses = {factor for factor, each in codes.items() if reads_as_clock(each, name)}
        encoder = replace(encoder, ranges=encoder.ranges | {name: encoder.times[name][:2]})
    uses = uses or {slot.factor for slot in smoothed_arguments(encoder)[name]}
    runs = [run for run in encoder.runs if uses & {factor for factor, _ in run.piece}]
    (_, own), *others = _by_variable(encoder, name, runs).items()
    if unknown := [key for key in where if key not in dict(others)]:
        partners = f"Choose from {list_names(list(dict(others)))}." if others else "Leave it out."
        raise DistregError(
            f"where= names {unknown[0]!r}, which does not interact with {name!r}. {partners}"
        )
    along = frame_of(encoder, name, own, shaped=True, bends=bends)
    frames = [
        frame_at(encoder, key, slots, _chosen(encoder, key, slots, where[key]))
        if key in where
        else frame_of(encoder, key, slots, shaped=False)
        for key, slots in others
    ]
    frames.sort(key=lambda frame: frame.kind == "spline")
    n_groups = prod(len(frame) for frame in frames if frame.kind != "spline")
    values = _design(encoder, runs, [*frames, along])
    firsts = np.arange(values.shape[0]) // len(along) * len(along)
    varies = np.unique((values - values[firsts]).nonzero()[1])
    if len(varies) == 0:
        raise DistregError(f"The model does not change with {name!r} there. Drop the constraint.")
    values = values[:, varies]
    groups = [
        [replace(along.effects, matrix=values[first : first + len(along)]) for first in group]
        for group in firsts[:: len(along)].reshape(n_groups, -1)
    ]
    columns = np.concatenate([np.arange(run.start, run.stop) for run in runs])
    return Slices(columns[varies], groups, along.kind)


def _in_days(
    encoder: FormulaEncoder, where: Mapping[str, Any]
) -> tuple[FormulaEncoder, Mapping[str, Any]]:
    """Let the columns that spell times as 201203 does take days, in which their curves are cut."""
    scope, codes = encoder.scope, [*map(encoder.scope.compile, encoder.coders)]
    labelled = {name for each in codes if each.gives_own_levels for name in each.columns}
    spelt = {name: scope.spellings.get(name) for name in encoder.times.keys() - labelled}
    spelt = {name: spelling for name, spelling in spelt.items() if spelling in PACKED}
    scope = replace(scope, spellings=scope.spellings | dict.fromkeys(spelt, IN_DAYS))
    days = {k: clock(np.atleast_1d(v), spelt[k]) for k, v in where.items() if k in spelt}
    return replace(encoder, scope=scope), {**where, **days}


def _chosen(encoder: FormulaEncoder, name: str, slots: list[Slot], values: Any) -> pd.Index:
    """Read the values in ``where=``, with times in days where the terms read them so."""
    codes = (encoder.scope.compile(slot.factor) for slot in slots)
    timed = name in encoder.times and all(reads_as_clock(each, name) for each in codes)
    return pd.Index(clock(values) if timed else values)


def _design(encoder: FormulaEncoder, runs: list[Run], frames: list[Frame]) -> sparse.csr_array:
    """Give the columns of some runs at every combination of control points, the last fastest."""
    sizes = [len(frame) for frame in frames]
    if prod(sizes) > _MOST_POINTS:
        raise DistregError(
            f"It would order {prod(sizes):,} points, and at most {_MOST_POINTS:,} can be. Use a "
            "curve such as s(x, by=g) in place of steps, merge levels, or choose some with where=."
        )
    grid = np.indices(sizes).reshape(len(sizes), -1)
    values = {
        slot: own[rows]
        for frame, rows in zip(frames, grid, strict=True)
        for slot, own in frame.values.items()
    }
    coders, encoded = dict(encoder.coders), {}
    for factor in {slot.factor for slot in values}:
        parts = [values[slot] for slot in slots_of(encoder, factor)]
        encoded[factor] = parts[0]
        if isinstance(coder := coders[factor], SmoothColumns):
            basis = reduce(cross_sparse, map(sparse.csr_array, parts))
            encoded[factor] = basis @ coder.smooth.controls
            coders[factor] = Columns(coder.name, (coder.width(False),))
    return assemble(side_by_side(runs), coders, encoded, prod(sizes)).tosparse()
