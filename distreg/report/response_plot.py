"""Draw the mean along one variable, over the observed points."""

from collections import Counter
from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.variables import (
    Variable,
    factors_of_variable,
    level_positions,
    own_values,
)
from distreg.design.support import MOST_GROUPS, fitted_rows
from distreg.errors import DistregError
from distreg.inference.curves import (
    Curve,
    all_variables,
    groups_of,
    read_values,
    require_centre,
    require_line,
    smooth_variables,
)
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Method, named
from distreg.inference.means import MeanCurve
from distreg.likelihood.mean import MeanModel
from distreg.report.curve_drawing import (
    Picture,
    group_label,
    in_group,
    kind_of,
    outcome_name,
    own_ends,
    style_of,
    time_axis,
    values_to_draw,
    variable_to_draw,
)
from distreg.report.plots import axes, plain, some_names

# Above this many rows, or the second with an exposure, only their averages are drawn.
_MOST_POINTS, _MOST_RATES, _N_BINS = 10_000, 500, 30
# Points are in view up to this many times the spread of the curves and of most points.
_REACH = 2.0
# The places of some points, their heights and their look.
Cloud = tuple[Floats, Floats, dict[str, Any]]


def plot_response(fit: Fitted, name: Any, at: Any, method: Method, ax: Any) -> Any:
    """Draw the mean for each group, with the other variables at typical values."""
    if len(pair := smooth_variables(fit, name)) == 2:
        raise DistregError(
            f"scale='response' draws the mean along one variable. Name {pair[0].name!r} or "
            f"{pair[1].name!r}, and set the other in at=."
        )
    variable, dataset = variable_to_draw(fit, name, at, None), fit.specification.dataset
    require_line(fit, variable, "scale='response'")
    model = fit.specification.likelihood.require_mean_model("scale='response'")
    dataset.encoder.refuse_absorbed("The error of a predicted mean")
    at = at if isinstance(at, Mapping) else {} if at is None else {variable.name: at}
    partners, (groups, held) = groups_of(fit, variable), _settings(fit, variable, at)
    picture, points = Picture(fit, variable, [], []), []
    for group in groups:
        setting = {each.name: value for each, value in (group | held).items()}
        curve = Curve(fit, variable, {each: setting[each.name] for each in partners})
        own = _observations(fit, variable, group)
        ends = own_ends(curve, picture.notes)
        if own is not None and variable.levels is None:
            ends = np.array([own["place"].min(), own["place"].max()])
        values = at.get(variable.name)
        if values is None and ends is not None and np.isnan(ends[0]):
            picture.notes.append(f"No rows, and no curve: {plain(group_label(group))}.")
            continue
        values = values_to_draw(curve, ends, picture.notes) if values is None else values
        mean = MeanCurve(fit, variable, fit.support.offset, group | held)
        table = _means(mean, read_values(variable, values, 0), model, method)
        picture.curves.append((group_label(group), table))
        points.append((tuple(at for v, at in group.items() if v.levels is not None), own))
    ax = axes(ax)
    # Curves at several values of a number share their rows, which then take no curve's colour.
    sharing = Counter(key for key, _ in points)
    clouds, seen = [], set()
    for number, (key, own) in enumerate(points):
        alone = len(points) > 1 and sharing[key] == 1
        if key not in seen:
            clouds += _clouds(
                ax, picture, number, own, style_of(number)["color"] if alone else "0.3"
            )
        seen.add(key)
    picture.draw(ax, _scatter(ax, picture, clouds, bounded=bool(np.isfinite(model.means).all())))
    fixed = [plain(group_label({each: value})) for each, value in held.items()]
    if "offset" in dataset.encoder.shifts:
        fixed.append(f"offset = {fit.support.offset:.6g}")
    if fixed:
        picture.notes.insert(0, f"The mean is at {some_names(fixed)}; see at=.")
    ax.set_ylabel(_quantity(fit, model))
    picture.finish(ax, f"mean by {plain(variable.name)}")
    return ax.figure


def _settings(
    fit: Fitted, variable: Variable, at: Mapping[str, Any]
) -> tuple[list[dict[Variable, Any]], dict[Variable, Any]]:
    """Give the values that make each curve, and those at which the other variables are held."""
    encoder = fit.specification.dataset.encoder
    assert isinstance(encoder, FormulaEncoder)
    own, partners = factors_of_variable(encoder, variable), groups_of(fit, variable)
    grids, held = {}, {}
    for each in all_variables(fit).values():
        if each.name == variable.name or each.factor in own:
            continue
        is_factor, given = each.levels is not None, at.get(each.name)
        if given is None and not (is_factor and any(v.name == each.name for v in partners)):
            remedy = f"Give a value, as in at={{{each.name!r}: ...}}."
            held[each] = require_centre(fit, each, remedy, dense=is_factor)
        elif len(values := read_values(each, given, 0)) > 1 or is_factor:
            grids[each] = values
        else:
            held[each] = values[0]
    if (count := prod(map(len, grids.values()))) > MOST_GROUPS:
        raise DistregError(f"That makes {count:,} curves. Choose some with a dict in at=.")
    return [dict(zip(grids, values, strict=True)) for values in product(*grids.values())], held


def _means(curve: MeanCurve, values: pd.Index, model: MeanModel, method: Method) -> pd.DataFrame:
    """Tabulate the mean and its limits; NaN where the link gives no valid one."""
    heights, limits, status = curve.band(values, 0.05, method)
    inside = np.clip(heights, *model.domain)
    with np.errstate(all="ignore"):
        means = model.mean(np.where(np.isclose(heights, inside), inside, np.nan))
        ends = np.sort(model.mean(np.clip(limits, *model.domain)), axis=1)
    # The inverse link has a pole, past which the limits change places.
    ends[(means < ends[:, 0]) | (means > ends[:, 1])] = model.means
    columns = {"value": values, "estimate": means, "lower": ends[:, 0], "upper": ends[:, 1]}
    return named(pd.DataFrame(columns | {"status": status}), curve.method(method))


def _has_rates(fit: Fitted) -> bool:
    specification = fit.specification
    return (
        specification.dataset.has_exposure and specification.likelihood.link_name.lower() == "log"
    )


def _observations(fit: Fitted, variable: Variable, group: Mapping[Variable, Any]) -> Any:
    """Tabulate the places or level positions of a group's rows; None if the rows are gone."""
    dataset = fit.specification.dataset
    if not ((found := fitted_rows(dataset)) and isinstance(dataset.encoder, FormulaEncoder)):
        return None
    table, sample = found
    locate = own_values if variable.levels is None else level_positions
    exposure = sample.exposure if _has_rates(fit) and sample.exposure is not None else 1.0
    columns = {"response": sample.response / exposure, "weight": sample.weights * exposure}
    rows = pd.DataFrame(columns | {"place": locate(dataset.encoder, variable, table)})
    return rows[in_group(fit, table, group)]


def _averages(rows: pd.DataFrame, *, binned: bool) -> pd.DataFrame:
    """Average the rows at each place, or if those are many or thin, in bins of equally many."""
    keys = rows["place"]
    if binned and keys.nunique() > min(3 * _N_BINS, max(len(keys) // 10, 10)):
        keys = np.ceil(keys.rank(pct=True) * min(_N_BINS, max(len(keys) // 20, 3)))
    totals = rows.mul(rows["weight"], axis=0).assign(weight=rows["weight"]).groupby(keys).sum()
    return totals.div(totals["weight"], axis=0)


def _clouds(
    ax: Any, picture: Picture, number: int, rows: pd.DataFrame | None, colour: str
) -> list[Cloud]:
    """Place one group's rows, or where they would say little, their averages."""
    if rows is None:
        picture.notes.append("The model does not have its rows, so they are not drawn.")
        return []
    variable, n_rows = picture.variable, picture.fit.specification.totals.n_rows
    levels = variable.levels

    def add(points: pd.DataFrame, **look: Any) -> Cloud:
        places, heights = points["place"].to_numpy(), points["response"].to_numpy()
        if levels is None:
            places = time_axis(ax, variable.values_at(places).rename(variable.name))
        elif kind_of(picture.fit, variable) == "steps":
            places = time_axis(ax, levels[np.rint(places).astype(np.intp)].rename(variable.name))
        else:
            known = pd.Series(picture.places(ax, number), picture.curves[number][1]["value"])
            places = known[~known.index.duplicated()].reindex(
                levels[np.rint(places).astype(np.intp)]
            )
        return np.asarray(places), heights, look | {"color": colour, "linewidths": 0}

    clouds, crowded = [], n_rows > (_MOST_RATES if _has_rates(picture.fit) else _MOST_POINTS)
    if not crowded:
        size, alpha = (22, 0.8) if n_rows <= 50 else (10, 0.5) if n_rows <= 500 else (5, 0.25)
        clouds.append(add(rows, s=size, alpha=alpha))
    if crowded or (n_rows > 50 and rows["response"].isin((0, 1)).all()):
        binned = kind_of(picture.fit, variable) != "levels"
        clouds.append(add(_averages(rows, binned=binned), s=18, marker="s", alpha=0.8))
        picture.notes.append(f"Squares: averages of the {n_rows:,} rows.")
    return clouds


def _bounds(picture: Picture, heights: Floats) -> tuple[float, float]:
    """Give the heights beyond which a few points would flatten the curves and the other points."""
    ordered = np.sort(heights[np.isfinite(heights)])
    n_outer = (len(ordered) + 10) // 20
    means = (table["estimate"].dropna() for _, table in picture.curves)
    bulk = np.concatenate([ordered[n_outer : len(ordered) - n_outer], *means])
    if not (len(bulk) and (reach := _REACH * np.ptp(bulk))):
        return -np.inf, np.inf
    return bulk.min() - reach, bulk.max() + reach


def _scatter(ax: Any, picture: Picture, clouds: list[Cloud], *, bounded: bool) -> Floats:
    """Draw the points, the far ones as triangles at the edge. Give the heights of the others."""
    every = np.concatenate([[], *(heights for _, heights, _ in clouds)])
    low, high = (-np.inf, np.inf) if bounded else _bounds(picture, every)
    edge = {"transform": ax.get_xaxis_transform(), "clip_on": False, "linestyle": ""}
    for places, heights, look in clouds:
        near = (heights >= low) & (heights <= high)
        ax.scatter(places[near], heights[near], **look)
        for far, side, marker in ((heights < low, 0, "v"), (heights > high, 1, "^")):
            if far.any():
                sides = np.full(far.sum(), side)
                ax.plot(places[far], sides, marker=marker, color=look["color"], ms=5, **edge)
    for far, words in ((every < low, "below the axis, down"), (every > high, "above the axis, up")):
        if far.any():
            furthest = every[far][np.abs(every[far] - low).argmax()]
            picture.notes.append(f"Triangles: {far.sum():,} point(s) {words} to {furthest:.4g}.")
    return every[(every >= low) & (every <= high)]


def _quantity(fit: Fitted, model: MeanModel) -> str:
    """Name the mean."""
    name = plain(outcome_name(fit))
    if outcome_name(fit) != fit.specification.dataset.response_name and model.means == (0, 1):
        return f"share of {name}"
    return f"{name} per unit of exposure" if _has_rates(fit) else name
