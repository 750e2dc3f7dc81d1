"""Draw the effects of one variable against a reference."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from distreg.design.encoders.variables import (
    Variable,
)
from distreg.design.formulas.calendar import clock
from distreg.inference.curves import (
    UNDETERMINED,
    Curve,
    centre_of,
    columns_of,
    main_effect,
    read_values,
)
from distreg.inference.effects import curves_of, effects_of
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Method
from distreg.report.curve_drawing import (
    Picture,
    group_label,
    kind_of,
    own_ends,
    quantity,
    rug,
    style_of,
    values_to_draw,
    variable_to_draw,
)
from distreg.report.plots import (
    axes,
    plain,
    some_names,
)


def plot_effects(
    fit: Fitted, name: Any, at: Any, reference: Any, method: Method, ax: Any, *, ratios: bool
) -> Any:
    """Draw a variable's levels, steps or curve; one for each value of those it interacts with."""
    variable = variable_to_draw(fit, name, at, reference)
    at = at if isinstance(at, Mapping) else {} if at is None else {variable.name: at}
    reference = reference.get(variable.name) if isinstance(reference, Mapping) else reference
    picture, given = Picture(fit, variable, [], []), at.get(variable.name)
    kind, curves = kind_of(fit, variable), curves_of(fit, variable, at)
    if given is None and (empty := [each for each in curves if _is_empty(each)]):
        names = some_names([group_label(each.setting) for each in empty])
        picture.notes.append(f"No rows, and no curve: {names}.")
        curves = [each for each in curves if each not in empty]
    centred = reference is None and not at and _is_centred(fit, variable)
    origins, meaning = _references(curves, reference)
    for curve, origin in zip(curves, origins, strict=True):
        values = given
        if given is None:
            values = values_to_draw(curve, own_ends(curve, picture.notes), picture.notes)
            values = values if kind == "levels" else _with_reference(variable, values, origin)
        setting = {each.name: [value] for each, value in curve.setting.items()}
        setting[variable.name] = values
        table = effects_of(fit, variable, setting, origin, 0.05, method, centred=centred)
        if kind != "levels" and table["status"].isin(UNDETERMINED).sum() == len(table) - 1 > 0:
            table["estimate"] = np.nan
        picture.curves.append((group_label(curve.setting), table))
    ax = axes(ax)
    ax.axhline(float(ratios), color="0.8", linewidth=0.8)
    picture.draw(ax, 0.0, ratios=ratios)
    if kind != "levels":
        _mark_references(ax, picture, float(ratios))
    if kind == "curve":
        rug(ax, fit, variable)
    ax.set_ylabel(quantity(fit, ratios=ratios))
    against = {table.attrs.get("reference") for _, table in picture.curves}
    heading = plain(variable.name)
    if len(against) > 1:
        heading += f", against each group's {meaning}"
    elif not centred:
        heading += f", against {plain(*against)}" + (f" (the {meaning})" if meaning else "")
    picture.finish(ax, heading)
    return ax.figure


def _is_empty(curve: Curve) -> bool:
    ends = own_ends(curve, [])
    return ends is not None and bool(np.isnan(ends[0]))


def _is_centred(fit: Fitted, variable: Variable) -> bool:
    """Tell whether a variable is a factor alone, whose coding has no reference level."""
    term = main_effect(fit, variable)
    if term is None or term.effects is None or len(variable.terms) > 1:
        return False
    matrix = term.effects.matrix
    return bool(np.diff(matrix.indptr).all()) and matrix.shape[0] > len(term.columns)


def _references(curves: list[Curve], asked: Any) -> tuple[list[Any], str]:
    """Give each curve's reference, and the words for it if it was not given as a value."""
    if not curves:
        return [], ""
    fit, variable = curves[0].fit, curves[0].variable
    if curves[0].names_point(asked):
        words = {"min": "lowest point", "max": "highest point"}
        return [each.point(asked) for each in curves], words.get(asked, asked)
    if asked is not None:
        return [asked] * len(curves), ""
    shared = variable.levels is not None and all(c.grid[0] == variable.levels[0] for c in curves)
    if kind_of(fit, variable) == "levels" or shared:
        return [_determined_level(fit, variable, curves[0])] * len(curves), ""
    if variable.levels is not None:
        return [each.grid[0] for each in curves], "start"
    median = centre_of(fit, variable, dense=False)
    if median is None:
        middle = variable.grid(3)[1] if variable.span else None
        return [middle] * len(curves), "middle of the range" if variable.span else ""
    dense = centre_of(fit, variable, dense=True)
    own = np.array([each.own_range for each in curves if each.own_range is not None]).reshape(-1, 3)
    place = clock([dense])[0]
    if len(own) < len(curves) or not np.any((own[:, 0] > place) | (own[:, 2] < place)):
        meaning = "median" if dense == median else "densest part"
        if variable.time_kind and np.ptp(variable.span or 0) > 100:
            dense = dense.floor("D")
        return [dense] * len(curves), meaning
    return list(variable.values_at(np.where(np.isnan(own[:, 1]), place, own[:, 1]))), "centre"


def _determined_level(fit: Fitted, variable: Variable, curve: Curve) -> Any:
    """Give the reference level, or another if that leaves fewer effects undetermined."""
    if not (variable.terms and fit.identification.undetermined[columns_of(fit, variable)].any()):
        return None
    assert variable.levels is not None
    setting = {each.name: [value] for each, value in curve.setting.items()}
    heights = curve.rows(variable.levels) @ fit.params
    middle = variable.levels[np.argsort(heights)[len(heights) // 2]]

    def n_open(level: Any) -> int:
        table = effects_of(fit, variable, setting, level, 0.05, Method("wald"))
        return int(table["status"].isin(UNDETERMINED).sum())

    return min((variable.reference, middle), key=n_open)


def _with_reference(variable: Variable, values: pd.Index, reference: Any) -> pd.Index:
    """Add the reference to the values of a curve that passes it, so that its band closes there."""
    if reference is None:
        return values
    own = read_values(variable, [reference], 1)
    if variable.levels is not None:
        inside = own.dtype == values.dtype and own[0] in variable.levels
    else:
        inside = own.dtype.kind in "iufmM" and not getattr(own, "tz", None)
    return values.union(own) if inside and values[0] < own[0] < values[-1] else values


def _mark_references(ax: Any, picture: Picture, height: float) -> None:
    for number, (_, table) in enumerate(picture.curves):
        places = picture.places(ax, number)[table["status"] == "reference"]
        look = {"marker": "D", "facecolors": "white", "edgecolors": style_of(number)["color"]}
        ax.scatter(places, np.full(len(places), height), 30, zorder=3, **look)
